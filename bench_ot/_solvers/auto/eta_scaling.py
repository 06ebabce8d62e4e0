"""Eta-scaling: solve roughly at larger etas first, since each solution is a start for the next."""

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.clipping import without_constants
from bench_ot._solvers.auto.safeguard import sinkhorn_step
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class Continuation:
    """Predicts each stage's potentials from the last two: they are nearly linear in eta."""

    def __init__(self, potentials: Floats) -> None:
        self.predicted = potentials
        self._solved: Floats | None = None

    def start(self, task: Task, *, checked: bool = False) -> Sweep:
        """If `checked`, a poor prediction is compared with the last stage's solution."""
        state = task.sweep(self.predicted / task.eta)
        if not checked or self._solved is None or state.residual < policy.POOR_PREDICTION:
            return state
        # Where the dual is flat, solutions drift, and their trend may leave the flat region.
        kept = task.sweep(self._solved / task.eta)
        is_better = kept.dual + kept.gain > state.dual + state.gain
        return kept if is_better else sinkhorn_step(task, state)

    def record(self, task: Task, state: Sweep) -> None:
        # A constant that is harmless at this eta would be many ranges of the cost at the next.
        solved = task.eta * without_constants(task, state.v + state.step, state.target)
        older, self._solved = self._solved, solved
        self.predicted = solved if older is None else solved + (solved - older) / policy.ETA_FACTOR
