"""Extends the column potentials of the reduced problem to both sides of the full problem."""

from bench_ot._engine.score import Score
from bench_ot._support.arrays import Floats


def whole(score: Score, index: int) -> Floats:
    """An input's potentials at all columns, including the best shift if the sweep has one."""
    assert score.iterate.potentials is not None
    g = score.iterate.potentials
    if score.swept and not score.formulation.is_exact:
        g = score.eta * (score.swept.point.v + score.swept.point.shift)
    return score.formulation.reduced.whole_potentials(g)[index]


def of_input(score: Score, index: int) -> tuple[Floats, Floats]:
    return score.formulation.duals(whole(score, index), index, score.barycenter)
