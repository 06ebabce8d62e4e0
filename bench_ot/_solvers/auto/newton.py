"""Newton steps on a Hessian built from the plans' large entries alone."""

import numpy as np

from bench_ot._geometry.protocols import HasRows
from bench_ot._kernels.newton import Hessian
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, SparseRows

THRESHOLD = 1e-4  # of a row's mass
ROW_ENTRIES = 100  # with more, conjugate gradients cost as much as the sweeps that they save
MOST_ENTRIES = 8_000_000
CG_TOLERANCE = 0.1
CG_LIMIT = 1000
LONGEST_STEP = 30.0


def applies(task: Task) -> bool:
    return isinstance(task.formulation, Balanced) and isinstance(task.geometry, HasRows)


def _stacked(plans: list[SparseRows], width: int) -> SparseRows:
    """One block-diagonal matrix from each input's."""
    if len(plans) == 1:
        return plans[0]
    pointers = np.r_[0, np.cumsum(np.concatenate([np.diff(plan[0]) for plan in plans]))]
    columns = np.concatenate([plan[1] + a * width for a, plan in enumerate(plans)])
    return pointers, columns, np.concatenate([plan[2] for plan in plans])


class Newton:
    """Sits out `wait` steps at first, and ever more of them each time that it is of no use."""

    def __init__(self, task: Task, wait: int) -> None:
        self._task = task
        self._wait, self._next_wait = wait, max(wait, 15)
        self._row_entries = ROW_ENTRIES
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
        limit = min(min(self._row_entries, task.k) * task.n, MOST_ENTRIES // task.m)
        plans = task.operator.large_entries(point.v, task.mu, task.eta, THRESHOLD, limit)
        if plans is None:
            # If the other steps are still going after the rest, a denser Hessian is worth it.
            self._row_entries *= 3
            self._rest()
            return None
        plan = _stacked(plans, task.k)
        weights, shortfall = task.weights[:, None], point.target - point.q
        # The entries left out stay on the diagonal, which errs on the side of a short step. A
        # column far below its target gets the curvature that makes this step the plain one.
        secant = shortfall / np.maximum(np.log(point.target + 1e-300) - point.log_q, 1e-3)
        diagonal = np.maximum(point.q, secant) + self._damping * point.residual * point.target
        constraint = task.balanced.constraint
        hessian = Hessian(
            plan, (weights * task.mu).ravel(), weights * diagonal + 1e-100, constraint
        )
        step, products = hessian.solve(weights * shortfall, CG_TOLERANCE, CG_LIMIT, task.meter.poll)
        task.meter.charge(products * len(plan[2]) / (task.m * task.n * task.k))
        return task.centre(np.clip(np.nan_to_num(step, copy=False), -LONGEST_STEP, LONGEST_STEP))
