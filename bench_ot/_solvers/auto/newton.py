"""Newton steps on a Hessian built from the plans' large entries alone."""

from collections import deque

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.hessian import NewtonSystem
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class Newton:
    """Takes over once the other steps are slow enough to be worth the plans' entries.

    It sits out ever more steps each time that it is of no use.
    """

    def __init__(self, task: Task, *, corrects: bool, mixes: bool) -> None:
        self._task, self._damping = task, policy.FIRST_DAMPING
        self._wait = policy.newton_wait(task, corrects=corrects, mixes=mixes)
        self._first_wait, self._next_wait = self._wait, max(self._wait, policy.NEWTON_REST)
        self._mixes, self._recent = mixes, deque[float]()
        self._row_entries = self._too_few = 0

    def _rest(self) -> None:
        self._wait, self._next_wait = self._next_wait, 2 * self._next_wait

    def _follow(self, residual: float) -> None:
        """Counts the steps since the residual was four times as large."""
        self._recent.append(residual)
        while self._recent[0] > 4 * residual:
            self._recent.popleft()
        worth = policy.newton_row_entries(self._task, len(self._recent), mixes=self._mixes)
        self._row_entries = max(self._row_entries, worth)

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
        if self._row_entries < 2 * self._too_few:
            return None
        sparsity = policy.NEWTON_THRESHOLD, self._row_entries
        if (system := NewtonSystem.at(self._task, state, *sparsity, self._damping)) is None:
            self._too_few, self._wait = self._row_entries, self._first_wait
            return None
        longest = policy.NEWTON_LONGEST_STEP
        return system.constrained(system.solve(policy.NEWTON_CG_TOL).clip(-longest, longest))
