"""Eta-scaling: solve roughly at larger etas first, since each solution is a start for the next."""

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto.reach import levelled
from bench_ot._solvers.auto.safeguard import plain_step
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

FACTOR = 4.0
POOR_PREDICTION = 0.01
MOST_STAGES = 22  # further down, float64 has no digits left


def larger_etas(task: Task, largest: float) -> list[float]:
    """The etas to pass through on the way to the task's, largest first."""
    etas = (task.eta * FACTOR**stage for stage in range(MOST_STAGES, 0, -1))
    return [eta for eta in etas if eta <= largest]


class Continuation:
    """Predicts each stage's potentials from the last two: they are nearly linear in eta."""

    def __init__(self, potentials: Floats) -> None:
        self._potentials = potentials
        self._solved: Floats | None = None

    def start(self, task: Task, doubting: bool) -> Sweep:
        """With `doubting`, a poor prediction is held against the last solution as it stands."""
        point = task.sweep(self._potentials / task.eta)
        if not doubting or self._solved is None or point.residual < POOR_PREDICTION:
            return point
        # Where the dual is flat, solutions wander, and their trend may lead off its edge.
        kept = task.sweep(self._solved / task.eta)
        return kept if kept.dual + kept.gain > point.dual + point.gain else plain_step(task, point)

    def record(self, task: Task, point: Sweep) -> None:
        # A constant that is harmless at this eta would be many ranges of the cost at the next.
        solved = task.eta * levelled(task, point.v + point.step, point.target)
        older, self._solved = self._solved, solved
        self._potentials = self._solved
        if older is not None:
            self._potentials = self._solved + (self._solved - older) / FACTOR
