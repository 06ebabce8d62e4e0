"""Newton steps on a Hessian built from the plans' large entries alone."""

from bench_ot._geometry.protocols import HasRows
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto.hessian import NewtonSystem
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

THRESHOLD = 1e-4  # of a row's mass
ROW_ENTRIES = 100  # with more, conjugate gradients cost as much as the sweeps that they save
ROW_SHARE, LEAST_ROW_ENTRIES = 0.1, 4  # with more of a short row, mixed steps are the cheaper
CG_TOLERANCE = 0.1
LONGEST_STEP = 30.0


def applies(task: Task) -> bool:
    return isinstance(task.formulation, SemiDual) and isinstance(task.geometry, HasRows)


class Newton:
    """Sits out `wait` steps at first, and ever more of them each time that it is of no use."""

    def __init__(self, task: Task, wait: int, *, beside_mixing: bool = False) -> None:
        self._task = task
        self._wait, self._next_wait = wait, max(wait, 15)
        share = max(int(ROW_SHARE * task.k), LEAST_ROW_ENTRIES)
        self._row_entries = min(ROW_ENTRIES, share) if beside_mixing else ROW_ENTRIES
        self._damping = 0.01

    def _rest(self) -> None:
        self._wait, self._next_wait = self._next_wait, 2 * self._next_wait

    def succeeded(self, backtracks: int) -> None:
        change = 4.0**backtracks if backtracks else 0.5
        self._damping = min(max(self._damping * change, 1e-4), 100.0)

    def failed(self) -> None:
        self._damping = min(64 * self._damping, 100.0)
        if self._damping == 100.0:
            self._rest()

    def direction(self, point: Sweep) -> Floats | None:
        """`point` must be the task's latest sweep."""
        task = self._task
        if self._wait > 0:
            self._wait -= 1
            return None
        system = NewtonSystem.at(task, point, THRESHOLD, self._row_entries, self._damping)
        if system is None:
            # If the other steps are still going after the rest, a denser Hessian is worth it.
            self._row_entries *= 3
            self._rest()
            return None
        step = system.by_conjugate_gradients(CG_TOLERANCE)
        return system.constrained(step.clip(-LONGEST_STEP, LONGEST_STEP))
