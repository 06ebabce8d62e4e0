"""For clouds that are too large for a pass over their pairs: what a sample's model tells of them.

Few rows split their mass between two clusters, so other steps are slow to move mass there. A sample
gives a start that has moved it, and its coarse Hessian corrects what error is left in those modes.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bench_ot._kernels.core import algebra
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import multilevel, policy
from bench_ot._solvers.auto.progress import until_stuck
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class SlowModes:
    """Serves one problem at its real eta. It does nothing until the other steps stall."""

    def __init__(self, task: Task) -> None:
        self._task, self._has_stalled = task, False
        self._sample: multilevel.SolvedSample | None = None

    def serves(self, task: Task) -> bool:
        return task.formulation is self._task.formulation and task.eta == self._task.eta

    def corrected(self, state: Sweep, step: Floats) -> Floats:
        """Two solves with different damping differ only in the modes that lie between the two."""
        if self._sample is None:
            return step
        _, labels, (weak, strong) = self._sample
        shortfalls = self._task.weights[:, None] * (state.wanted_q - state.q)
        totals = np.array([algebra.sums_by(labels, x, weak.size) for x in shortfalls])
        moves = weak.moves(totals) - strong.moves(totals)
        moves *= min(policy.SLOW_LONGEST_STEP / (np.abs(moves).max() or 1.0), 1.0)
        return step + moves.take(labels, axis=1)

    def steps(
        self, task: Task, others: Callable[[Sweep], Iterator[Sweep]], state: Sweep
    ) -> Iterator[Sweep]:
        """The steps of `others`, which start afresh when the sample has been solved."""
        if not self._has_stalled:
            state = yield from until_stuck(others(state), policy.SLOW_PATIENCE)
            self._has_stalled, self._sample = True, multilevel.solved_sample(task)
            if self._sample and state.residual > policy.SAMPLE_NOISE:
                state = task.sweep(self._sample.v)
        yield from others(state)
