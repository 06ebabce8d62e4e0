"""Both potentials of an input, at all its points, from the column potentials of those with mass."""

from bench_ot._engine.score import Score
from bench_ot._support.arrays import Floats


def whole(score: Score, index: int) -> Floats:
    """An input's column potentials, where the referee's sweep took them."""
    assert score.iterate.potentials is not None
    g = score.iterate.potentials
    if score.swept and not score.formulation.is_exact:
        g = score.eta * (score.swept.point.v + score.swept.point.shift)
    return score.formulation.reduced.whole_potentials(g)[index]


def of_input(score: Score, index: int) -> tuple[Floats, Floats]:
    return score.formulation.duals(whole(score, index), index, score.barycenter)
