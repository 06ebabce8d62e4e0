"""Both potentials of an input, at all its points, from the column potentials of those with mass."""

import numpy as np

from bench_ot._engine.score import Score
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.meter import Meter
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, safe_log, shaved


def transforms(geometry: Geometry, potentials: Floats, eta: float) -> Floats:
    """The best row potentials for each row of column potentials.

    A point with no allowed partner may have any potential, and gets 0.
    """
    if eta:
        operator = geometry.operator(Meter(), machine.resolve_threads(None), store=False)
        values = -eta * operator.row_lse(potentials / eta, eta)
    else:
        values = geometry.hard_min(potentials)
    return np.where(np.isfinite(values), values, 0.0)


def _transform(geometry: Geometry, potentials: Floats, eta: float) -> Floats:
    return transforms(geometry, potentials[None], eta)[0]


def of_input(score: Score, index: int) -> tuple[Floats, Floats]:
    formulation, eta = score.formulation, score.formulation.eta
    b = formulation.column_masses
    assert score.iterate.potentials is not None
    geometry, a = formulation.geometry.of_input(index), formulation.measures[index].ravel()
    g = formulation.reduced.whole_potentials(score.iterate.potentials)[index]
    if eta:
        f = _transform(geometry, g, eta)
        g = _transform(geometry.transposed(), f + eta * safe_log(a), eta)
    else:
        columns = formulation.reduced.columns
        masses = score.barycenter if b is None else b.ravel()[columns]
        g[columns] = g[columns] if masses is None else shaved(g[columns], masses)
        f = shaved(_transform(geometry, g, eta), a)
        g = _transform(geometry.transposed(), f, eta)
    if b is None:
        return f, g
    shift = (a @ f - b.ravel() @ g) / 2
    return f - shift, g + shift
