"""Newton steps on a Hessian built from the plans' large entries alone."""

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.hessian import NewtonSystem
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class Newton:
    """Sits out some steps at first, and ever more of them each time that it is of no use."""

    def __init__(self, task: Task, *, corrects: bool, mixes: bool) -> None:
        self._task, self._damping = task, policy.FIRST_DAMPING
        self._wait = policy.newton_wait(task, corrects=corrects, mixes=mixes)
        self._next_wait = max(self._wait, policy.NEWTON_REST)
        self._row_entries = policy.newton_row_entries(task, mixes=mixes)

    def _rest(self) -> None:
        self._wait, self._next_wait = self._next_wait, 2 * self._next_wait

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
        if self._wait > 0:
            self._wait -= 1
            return None
        sparsity = policy.NEWTON_THRESHOLD, self._row_entries
        if (system := NewtonSystem.at(self._task, state, *sparsity, self._damping)) is None:
            self._row_entries *= policy.NEWTON_ROW_GROWTH
            self._rest()
            return None
        longest = policy.NEWTON_LONGEST_STEP
        return system.constrained(system.solve(policy.NEWTON_CG_TOL).clip(-longest, longest))
