"""Newton steps on a Hessian built from the plans' large entries alone."""

import math
from collections import deque

import numpy as np

from bench_ot._geometry.base import BLOCK_ENTRIES
from bench_ot._geometry.matrices.small_matrices import matrix_of
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.hessian import NewtonSystem
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, log_sum_exp


class Newton:
    """Takes over once the other steps are slow enough to be worth the plans' entries.

    It sits out ever more steps each time that it is of no use.
    """

    def __init__(self, task: Task, *, corrects: bool, mixes: bool) -> None:
        self._task, self._damping = task, policy.FIRST_DAMPING
        self._wait = policy.newton_wait(task, corrects=corrects, mixes=mixes)
        self._first_wait, self._next_wait = self._wait, max(self._wait, policy.NEWTON_REST)
        self._mixes, self._recent = mixes, deque[float]()
        # The entries in a row that a step is worth, and those that the next attempt must allow.
        self._row_entries, self._needed, self._has_listed = 0, 0.0, False

    def _rest(self) -> None:
        self._wait, self._next_wait = self._next_wait, 2 * self._next_wait

    def _follow(self, residual: float) -> None:
        """Counts the steps since the residual was four times as large."""
        self._recent.append(residual)
        while self._recent[0] > 4 * residual:
            self._recent.popleft()
        worth = policy.newton_row_entries(self._task, len(self._recent), mixes=self._mixes)
        self._row_entries = max(self._row_entries, worth)

    def _sampled_entries(self, state: Sweep) -> float:
        """Counts a few rows' large entries, since listing them all in vain can take many sweeps."""
        task, used = self._task, np.flatnonzero(self._task.mu[0])
        count = min(policy.NEWTON_SAMPLED_ROWS, 1 + BLOCK_ENTRIES // task.k)
        rows = used[len(used) // (2 * count) :: 1 + len(used) // count]
        costs = matrix_of(task.geometry.select(np.array([0]), rows, None), 0)
        exponents = state.v[0] - costs / task.eta
        least = log_sum_exp(exponents) + math.log(policy.NEWTON_THRESHOLD)
        return float((exponents > least).sum(axis=1).mean()) * len(used) / task.n

    def succeeded(self, backtracks: int) -> None:
        change = policy.SHRINK**backtracks if backtracks else 0.5
        self._damping = min(max(self._damping * change, policy.LEAST_DAMPING), policy.MOST_DAMPING)

    def failed(self) -> None:
        change = policy.SHRINK**policy.NEWTON_BACKTRACKS
        self._damping = min(change * self._damping, policy.MOST_DAMPING)
        if self._damping == policy.MOST_DAMPING:
            self._rest()

    def direction(self, state: Sweep) -> Floats | None:
        """`state` must be the task's latest sweep."""
        if state.residual > policy.NEWTON_BELOW:
            return None
        self._follow(state.residual)
        if self._wait > 0:
            self._wait -= 1
            return None
        if self._row_entries < self._needed:
            return None
        if not self._has_listed and (found := self._sampled_entries(state)) > self._row_entries:
            self._needed = min(found, 2 * self._row_entries)
            return None
        sparsity = policy.NEWTON_THRESHOLD, self._row_entries
        if (system := NewtonSystem.at(self._task, state, *sparsity, self._damping)) is None:
            self._needed, self._wait = 2 * self._row_entries, self._first_wait
            return None
        self._has_listed = True
        longest = policy.NEWTON_LONGEST_STEP
        return system.constrained(system.solve(policy.NEWTON_CG_TOL).clip(-longest, longest))
