"""The semi-dual's Hessian, from the plans' large entries alone, and Newton's system with it."""

import numpy as np

from bench_ot._kernels.newton.hessian import Hessian
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.semi_dual import Linearisation
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.core.task import Task
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats, Mask, SparseRows

MOST_ENTRIES = 8_000_000
ENTRY_BYTES = 48  # with the copies and the temporary arrays that an entry passes through
CG_LIMIT = 1000


def _stacked(plans: list[SparseRows], width: int) -> SparseRows:
    """One block-diagonal matrix from each input's."""
    if len(plans) == 1:
        return plans[0]
    pointers = np.r_[0, np.cumsum(np.concatenate([np.diff(plan[0]) for plan in plans]))]
    columns = np.concatenate([plan[1] + a * width for a, plan in enumerate(plans)])
    return pointers, columns, np.concatenate([plan[2] for plan in plans])


def _pooled(plan: SparseRows, masses: Floats, pooled: Mask, k: int) -> tuple[SparseRows, Floats]:
    """Each input's rows that share a potential are merged into one. Those come last."""
    (pointers, columns, values), masses = plan, masses.reshape(pooled.shape)
    lengths, totals = np.diff(pointers), (masses * pooled).sum(axis=1) + 1e-300
    is_separate, factors = np.repeat(~pooled, lengths), masses * pooled / totals[:, None]
    shares = np.bincount(columns, np.repeat(factors, lengths) * values, len(pooled) * k)
    used = np.flatnonzero(shares).astype(np.intc)
    merged_lengths = np.bincount(used // k, minlength=len(pooled))
    pointers = np.r_[0, np.cumsum(np.append(lengths * ~pooled.ravel(), merged_lengths))]
    plan = pointers, np.r_[columns[is_separate], used], np.r_[values[is_separate], shares[used]]
    return plan, np.append(masses * ~pooled, totals)


def damped_diagonal(
    task: Task, state: Sweep, linear: Linearisation, damping: float | Floats
) -> tuple[Floats, Floats]:
    """The diagonal and the right side of Newton's system."""
    weights, goal, shortfall = task.weights[:, None], linear.next_q, linear.next_q - state.q
    # Entries that are left out stay on the diagonal, which errs on the side of a short step. A
    # column far below its target gets the curvature that makes this a Sinkhorn step.
    secant = shortfall / np.maximum(np.log(goal + 1e-300) - state.log_q, 1e-3)
    diagonal = np.maximum(state.q, secant) + damping * state.residual * goal
    return weights * diagonal + 1e-100, weights * shortfall


class NewtonSystem:
    """diag(diagonal) - P' diag(masses) P, where P holds the large entries of each row's softmax."""

    def __init__(self, task: Task, state: Sweep, plan: SparseRows, damping: float | Floats) -> None:
        self._task, self._plan = task, plan
        self._full_plan: SparseRows | None = None
        linear = self._linear = task.semi_dual.linearised(state)
        self._diagonal, self._right_side = damped_diagonal(task, state, linear, damping)
        self._masses = (linear.coupling * task.weights[:, None] * linear.rows).ravel()
        if linear.pooled is not None:
            self._plan, self._masses = _pooled(plan, self._masses, linear.pooled, task.k)
        if linear.held is not None:
            self._hold(linear.held, np.where(linear.held, state.step, 0.0))

    def _hold(self, held: Mask, moves: Floats) -> None:
        """Takes out the columns whose moves are known, and puts them on the right side."""
        self._right_side = np.where(held, self._diagonal * moves, self._right_side)
        (pointers, columns, values), is_free = self._plan, ~held[0, self._plan[1]]
        terms = np.repeat(self._masses * self._means(moves), np.diff(pointers)) * values
        self._right_side += np.bincount(columns, terms * is_free, self._task.k)
        self._full_plan, self._plan = self._plan, (pointers, columns, values * is_free)

    def constrained(self, step: Floats) -> Floats:
        """Projects a step onto a linear constraint. A sweep enforces any other."""
        return self._task.centre(step) if isinstance(self._task.formulation, Balanced) else step

    @classmethod
    def at(
        cls, task: Task, state: Sweep, threshold: float, row_entries: int, damping: float | Floats
    ) -> "NewtonSystem | None":
        """None if rows have more entries above the threshold. `state` is the latest sweep."""
        if task.operator.large_entries_work(task.eta) > policy.NEWTON_PRICE:
            return None
        wanted = min(min(row_entries, task.k) * task.n * task.m, MOST_ENTRIES)
        limit = int(memory.room(ENTRY_BYTES * wanted)) // (ENTRY_BYTES * task.m)
        plans = task.operator.large_entries(state.v, task.mu, task.eta, threshold, limit)
        return None if plans is None else cls(task, state, _stacked(plans, task.k), damping)

    def _charge(self, entries: float) -> None:
        self._task.meter.charge(entries / (self._task.m * self._task.n * self._task.k))

    def solve(self, tolerance: float) -> Floats:
        """By conjugate gradients."""
        constraint = self._linear.constraint
        constraint = None if constraint is None else np.ascontiguousarray(constraint)
        hessian = Hessian(self._plan, self._masses, self._diagonal, constraint)
        step, _ = hessian.solve(self._right_side, tolerance, CG_LIMIT, deadline.poll)
        self._charge(hessian.entries_visited)
        return np.nan_to_num(step, copy=False)

    def _means(self, step: Floats) -> Floats:
        pointers, columns, values = self._full_plan or self._plan
        rows = np.repeat(np.arange(len(self._masses)), np.diff(pointers))
        self._charge(len(values))
        sums = np.bincount(rows, values * step.ravel()[columns], len(self._masses))
        return sums.astype(np.float64, copy=False)

    def row_changes(self, step: Floats) -> Floats:
        """To first order, what a step does to the row potentials."""
        means, pooled = self._means(step), self._linear.pooled
        if pooled is not None:
            separate, merged = np.split(means, [pooled.size])
            means = np.where(pooled, merged[:, None], separate.reshape(pooled.shape))
        return (self._linear.row_power - 1) * means.reshape(self._task.mu.shape)
