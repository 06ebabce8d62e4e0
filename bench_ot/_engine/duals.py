"""Both potentials of an input, at all its points, from the column potentials of those with mass."""

from bench_ot._engine.score import Score
from bench_ot._geometry.transforms import transform
from bench_ot._problems.unequal_mass import UnequalMass
from bench_ot._support.arrays import Floats, safe_log, shaved


def whole(score: Score, index: int) -> Floats:
    """An input's column potentials, where the referee's sweep took them."""
    assert score.iterate.potentials is not None
    g = score.iterate.potentials
    if score.swept and not score.formulation.is_exact:
        g = score.eta * (score.swept.point.v + score.swept.point.shift)
    return score.formulation.reduced.whole_potentials(g)[index]


def of_input(score: Score, index: int) -> tuple[Floats, Floats]:
    formulation, eta = score.formulation, score.formulation.eta
    if isinstance(formulation, UnequalMass):
        return formulation.duals(whole(score, index), index)
    b = formulation.column_masses
    assert score.iterate.potentials is not None
    geometry, a = formulation.geometry.of_input(index), formulation.measures[index].ravel()
    g = formulation.reduced.whole_potentials(score.iterate.potentials)[index]
    if eta:
        f = transform(geometry, g, eta)
        g = transform(geometry.transposed(), f + eta * safe_log(a), eta)
    else:
        columns = formulation.reduced.columns
        masses = score.barycenter if b is None else b.ravel()[columns]
        g[columns] = g[columns] if masses is None else shaved(g[columns], masses)
        f = shaved(transform(geometry, g, eta), a)
        g = transform(geometry.transposed(), f, eta)
    if b is None:
        return f, g
    shift = (a @ f - b.ravel() @ g) / 2
    return f - shift, g + shift
