"""Anderson mixing: the combination of recent steps whose weighted error is least."""

import numpy as np

from bench_ot._kernels.core import algebra
from bench_ot._solvers.auto import policy
from bench_ot._solvers.core.task import Task
from bench_ot._support import memory
from bench_ot._support.arrays import Floats

REGULARISATION = 1e-10


class Anderson:
    def __init__(self, task: Task) -> None:
        self._task = task
        each = 16 * task.v0.size  # bytes for a step and its error
        fitting = int(memory.room(each * (policy.ANDERSON_MEMORY + 1)) / each) - 1
        self._memory = max(2, fitting)
        self._history = np.empty((2, self._memory + 1, task.m, task.k))
        memory.hold(self, self._history.nbytes)
        self._gram = np.empty((self._memory, self._memory))
        self._seen = 0

    @property
    def is_mixing(self) -> bool:
        """Whether the last proposal combined several steps."""
        return self._seen > 1

    def forget(self) -> None:
        self._seen = 0

    def propose(self, v: Floats, step: Floats, masses: Floats) -> Floats:
        task = self._task
        if self._seen == 0:
            self._root = np.sqrt(masses)  # errors count where the mass is
        used, slot = min(self._seen, self._memory), (self._seen - 1) % self._memory
        products = algebra.record(
            v, step, self._root, task.weights, self._history, slot, used, task.threads
        )
        self._seen += 1
        if used == 0:
            return v + step
        self._gram[slot, :used] = self._gram[:used, slot] = products[:, 0]
        gram = self._gram[:used, :used].copy()
        gram.flat[:: used + 1] *= 1 + REGULARISATION
        gram.flat[:: used + 1] += 1e-300
        mix = np.linalg.solve(gram, products[:, 1]).astype(np.float64, copy=False)
        return algebra.extrapolate(self._history[0], mix, task.threads)
