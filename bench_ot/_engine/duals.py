"""Extends the column potentials of the reduced problem to both sides of the full problem."""

from bench_ot._engine.score import Score
from bench_ot._support.arrays import Floats


def full_potentials(score: Score, index: int) -> Floats:
    """An input's potentials at all columns, including the best shift if the sweep has one."""
    assert score.iterate.potentials is not None
    g = score.iterate.potentials
    if score.swept and not score.formulation.is_exact:
        g = score.eta * (score.swept.state.v + score.swept.state.shift)
    return score.formulation.reduced.full_potentials(g)[index]


def of_input(score: Score, index: int) -> tuple[Floats, Floats]:
    return score.formulation.duals(full_potentials(score, index), index, score.barycenter)
