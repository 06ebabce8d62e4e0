"""Eta-scaling: solve roughly at larger etas first, since each solution is a start for the next."""

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

FIRST_ETA = 0.02  # of a row's range of costs; above it, plain steps are quick
FACTOR = 4.0
MOST_STAGES = 22  # further down, float64 has no digits left


def larger_etas(task: Task) -> list[float]:
    """The etas to pass through on the way to the task's, largest first."""
    largest = FIRST_ETA * task.geometry.typical_spread
    etas = (task.eta * FACTOR**stage for stage in range(MOST_STAGES, 0, -1))
    return [eta for eta in etas if eta <= largest]


class Continuation:
    """Predicts each stage's potentials from the last two: they are nearly linear in eta."""

    def __init__(self, task: Task) -> None:
        self._potentials = task.eta * task.v0
        self._solved: Floats | None = None

    def start(self, eta: float) -> Floats:
        return self._potentials / eta

    def record(self, eta: float, point: Sweep) -> None:
        older, self._solved = self._solved, eta * (point.v + point.step)
        self._potentials = self._solved
        if older is not None:
            self._potentials = self._solved + (self._solved - older) / FACTOR
