"""The semi-dual's Hessian, from the plans' large entries alone, and Newton's system with it."""

from typing import Any

import numpy as np

from bench_ot._kernels.newton.hessian import Hessian
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Mask, SparseRows

MOST_ENTRIES = 8_000_000
CG_LIMIT = 1000
DEAREST_LOOK = 2000  # sweeps


def _stacked(plans: list[SparseRows], width: int) -> SparseRows:
    """One block-diagonal matrix from each input's."""
    if len(plans) == 1:
        return plans[0]
    pointers = np.r_[0, np.cumsum(np.concatenate([np.diff(plan[0]) for plan in plans]))]
    columns = np.concatenate([plan[1] + a * width for a, plan in enumerate(plans)])
    return pointers, columns, np.concatenate([plan[2] for plan in plans])


def _pooled(plan: SparseRows, masses: Floats, pooled: Mask, k: int) -> tuple[SparseRows, Floats]:
    """Rows that share a potential act as one, which comes last."""
    pointers, columns, values = plan
    lengths, total = np.diff(pointers), masses @ pooled + 1e-300
    is_own = np.repeat(~pooled, lengths)
    shares = np.bincount(columns, np.repeat(masses * pooled / total, lengths) * values, k)
    used = np.flatnonzero(shares).astype(np.intc)
    pointers = np.r_[0, np.cumsum(np.append(lengths * ~pooled, len(used)))]
    plan = pointers, np.r_[columns[is_own], used], np.r_[values[is_own], shares[used]]
    return plan, np.append(masses * ~pooled, total)


class NewtonSystem:
    """diag(diagonal) - P' diag(masses) P, where P holds the large entries of each row's softmax."""

    def __init__(self, task: Task, point: Sweep, plan: SparseRows, damping: float | Floats) -> None:
        self._task, self.plan = task, plan
        self._whole_plan: SparseRows | None = None
        response = self._response = task.row_wise.response(point)
        weights, goal, shortfall = task.weights[:, None], response.goal, response.goal - point.q
        # The entries left out stay on the diagonal, which errs on the side of a short step. A
        # column far below its target gets the curvature that makes this step the plain one.
        secant = shortfall / np.maximum(np.log(goal + 1e-300) - point.log_q, 1e-3)
        diagonal = np.maximum(point.q, secant) + damping * point.residual * goal
        self._diagonal, self._right_side = weights * diagonal + 1e-100, weights * shortfall
        self._masses = (response.coupling * weights * response.rows).ravel()
        if response.pooled is not None:
            self.plan, self._masses = _pooled(plan, self._masses, response.pooled[0], task.k)
        if response.held is not None:
            self._hold(response.held, np.where(response.held, point.step, 0.0))

    def _hold(self, held: Mask, moves: Floats) -> None:
        """Takes out the columns whose moves are known, which still pull on the others."""
        self._right_side = np.where(held, self._diagonal * moves, self._right_side)
        (pointers, columns, values), is_free = self.plan, ~held[0, self.plan[1]]
        pulls = np.repeat(self._masses * self._means(moves), np.diff(pointers)) * values
        self._right_side += np.bincount(columns, pulls * is_free, self._task.k)
        self._whole_plan, self.plan = self.plan, (pointers, columns, values * is_free)

    def constrained(self, step: Floats) -> Floats:
        """Within a linear constraint. A sweep sees to any other."""
        return self._task.centre(step) if isinstance(self._task.formulation, Balanced) else step

    @classmethod
    def at(
        cls, task: Task, point: Sweep, threshold: float, row_entries: int, damping: float | Floats
    ) -> "NewtonSystem | None":
        """None if rows have more entries above the threshold. `point` is the latest sweep."""
        if task.operator.entries_price(task.eta) > DEAREST_LOOK:
            return None
        limit = min(min(row_entries, task.k) * task.n, MOST_ENTRIES // task.m)
        plans = task.operator.large_entries(point.v, task.mu, task.eta, threshold, limit)
        return None if plans is None else cls(task, point, _stacked(plans, task.k), damping)

    def _charge(self, entries: int) -> None:
        self._task.meter.charge(entries / (self._task.m * self._task.n * self._task.k))

    def by_conjugate_gradients(self, tolerance: float) -> Floats:
        constraint = self._response.constraint
        constraint = None if constraint is None else np.ascontiguousarray(constraint)
        hessian = Hessian(self.plan, self._masses, self._diagonal, constraint)
        step, products = hessian.solve(self._right_side, tolerance, CG_LIMIT, deadline.poll)
        self._charge(products * len(self.plan[2]))
        return np.nan_to_num(step, copy=False)

    def _means(self, step: Floats) -> Floats:
        pointers, columns, values = self._whole_plan or self.plan
        rows = np.repeat(np.arange(len(self._masses)), np.diff(pointers))
        self._charge(len(values))
        sums = np.bincount(rows, values * step.ravel()[columns], len(self._masses))
        return sums.astype(np.float64, copy=False)

    def row_changes(self, step: Floats) -> Floats:
        """To first order, what a step does to the row potentials."""
        means, pooled = self._means(step), self._response.pooled
        if pooled is not None:
            means = np.where(pooled[0], means[-1], means[:-1])
        return (self._response.tilt - 1) * means.reshape(self._task.mu.shape)

    def by_elimination(self) -> Floats:
        """Exact at any conditioning. The rows stay as unknowns, which keeps the matrix sparse."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        task, (pointers, columns, values) = self._task, self.plan
        size, scales = self._diagonal.size, 1 / np.sqrt(self._diagonal)
        rows = np.repeat(np.arange(len(self._masses)), np.diff(pointers))
        below: list[tuple[Any, Any, Any]] = [
            (size + rows, columns, np.sqrt(self._masses)[rows] * values * scales.flat[columns])
        ]
        total = pivots = size + len(self._masses)
        if (constraint := self._response.constraint) is not None:
            shares, places = constraint * scales, np.arange(size)
            below.append((total + places % task.k, places, (shares / shares.max(axis=0)).ravel()))
            total += task.k
        i, j, entries = map(np.concatenate, zip(*below, strict=True))
        ends = np.r_[i, j, np.arange(pivots)], np.r_[j, i, np.arange(pivots)]
        # A little more than 1, since rounding could make the inputs' free constants singular.
        entries = np.r_[entries, entries, np.full(pivots, 1 + 1e-13)]
        matrix = sparse.csc_array((entries, ends), shape=(total, total))
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        self._charge(factors.L.nnz)
        solution = factors.solve(np.r_[(self._right_side * scales).ravel(), np.zeros(total - size)])
        return np.nan_to_num(solution[:size].reshape(scales.shape) * scales)
