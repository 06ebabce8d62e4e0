"""An iterate's plans, in each of the three forms that they take, and their rounding."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bench_ot._solvers.core.iterate import GibbsMean, GibbsTerm
from bench_ot._solvers.core.task import Sweep, Task
from bench_ot._support.arrays import Floats, entropy_sum, safe_log, weighted_sum


def round_plan(plan: Floats, rows: Floats, columns: Floats) -> Floats:
    """A feasible plan (Altschuler et al., 2017), within twice the marginal error."""

    def shrink(sums: Floats, limits: Floats) -> Floats:
        return np.divide(limits, sums, out=np.ones_like(sums), where=sums > limits)

    rounded = plan * shrink(plan.sum(axis=1), rows)[:, None]
    rounded *= shrink(rounded.sum(axis=0), columns)
    missing_rows = np.maximum(rows - rounded.sum(axis=1), 0.0)
    missing_columns = np.maximum(columns - rounded.sum(axis=0), 0.0)
    if missing_rows.sum() > 0:
        rounded += np.outer(missing_rows / missing_rows.sum(), missing_columns)
    return rounded


def _x_ln_x(x: float) -> float:
    return x * math.log(x) if x > 0 else 0.0


class Plans(ABC):
    """One plan for each input, with row sums `rows` and column sums `columns`."""

    def __init__(self, task: Task, rows: Floats, columns: Floats) -> None:
        self.task, self.rows, self.columns = task, rows, columns
        self.eta = task.problem.eta  # the objective's; at 0 the task works at another
        mean = task.weights @ columns
        self.target = mean / (mean.sum() or 1.0) if task.beta is None else task.beta

    @property
    def residual(self) -> float:
        errors = np.abs(self.rows - self.task.mu).sum(1) + np.abs(self.columns - self.target).sum(1)
        return float(self.task.weights @ errors)

    @abstractmethod
    def value(self) -> float:
        """An upper bound on the objective of the plans as they are."""

    @abstractmethod
    def rounded_value(self) -> float:
        """An upper bound on the objective of the rounded, feasible plans."""

    @abstractmethod
    def transport_cost(self) -> float: ...

    @abstractmethod
    def dense(self, index: int) -> Floats: ...

    @abstractmethod
    def apply(self, index: int, values: Floats) -> Floats:
        """plan @ values, for (k, channels) values that are not negative."""

    def rounded(self, index: int) -> Floats:
        return round_plan(self.dense(index), self.task.mu[index], self.target)


class ArrayPlans(Plans):
    def __init__(self, task: Task, arrays: Sequence[Floats]) -> None:
        self._arrays = arrays
        rows, columns = ([array.sum(axis=axis) for array in arrays] for axis in (1, 0))
        super().__init__(task, np.array(rows), np.array(columns))

    def _objective(self, arrays: Sequence[Floats], eta: float) -> float:
        total = 0.0
        for index, (weight, plan) in enumerate(zip(self.task.weights, arrays, strict=True)):
            for rows, block in self.task.cost._blocks(index):
                entropy = entropy_sum(plan[rows]) if eta else 0.0
                total += weight * (weighted_sum(plan[rows], block).sum() + eta * entropy)
        return float(total)

    def value(self) -> float:
        return self._objective(self._arrays, self.eta)

    def rounded_value(self) -> float:
        return self._objective([self.rounded(a) for a in range(self.task.m)], self.eta)

    def transport_cost(self) -> float:
        return self._objective(self._arrays, 0.0)

    def dense(self, index: int) -> Floats:
        return self._arrays[index].copy()

    def apply(self, index: int, values: Floats) -> Floats:
        return self._arrays[index] @ values


class _Gibbs:
    """exp(u_i + v_j - C_ij / eta) for each input, with its marginals."""

    def __init__(self, task: Task, u: Floats, v: Floats, rows: Floats, columns: Floats) -> None:
        self.task, self.u, self.v, self.rows, self.columns = task, u, v, rows, columns

    @classmethod
    def of_sweep(cls, task: Task, point: Sweep) -> "_Gibbs":
        return cls(task, task.row_potentials(point), point.v, task.mu, point.q)

    @classmethod
    def of_term(cls, task: Task, term: GibbsTerm) -> "_Gibbs":
        task = task.at(term.eta)
        if term.u is None:
            return cls.of_sweep(task, task.sweep(term.v))
        return cls(task, term.u, term.v, *map(np.exp, task.marginals(term.u, term.v)))

    def costs(self) -> Floats:
        return self.task.cost._transport_cost(self.rows, self.v, self.task.eta)

    def objectives(self, eta: float) -> Floats:
        """<C, X> + eta <X, ln X>. At the plan's own eta that needs only its marginals."""
        pairing = weighted_sum(self.rows, self.u) + weighted_sum(self.columns, self.v)
        own = self.task.eta
        return eta * pairing + (0.0 if eta == own else (1 - eta / own) * self.costs())

    def dense(self, index: int) -> Floats:
        plan = np.empty((self.task.n, self.task.k))
        for rows, block in self.task.cost._blocks(index):
            plan[rows] = np.exp(self.u[index, rows, None] + (self.v[index] - block / self.task.eta))
        return plan

    def apply(self, index: int, values: Floats) -> Floats:
        task = self.task
        own_cost = task.cost._select(np.array([index]), None, None)
        kernel = own_cost._kernel(task.meter, task.threads, store=False)
        lse = kernel.row_lse(np.ascontiguousarray(self.v[index] + safe_log(values.T)), task.eta)
        return np.exp(self.u[index] + lse).T


class GibbsPlans(Plans):
    """The plans of some potentials, with exact rows."""

    def __init__(self, task: Task, point: Sweep) -> None:
        super().__init__(task, task.mu, point.q)
        self._point = point

    @property
    def _plan(self) -> _Gibbs:
        return _Gibbs.of_sweep(self.task, self._point)

    def value(self) -> float:
        return float(self.task.weights @ self._plan.objectives(self.eta))

    def rounded_value(self) -> float:
        # Rounding scales the columns down, which leaves a Gibbs plan, and adds a product measure.
        task, point = self.task, self._point
        u = task.row_potentials(point)
        excess = np.where(point.q > self.target, point.log_q, -np.inf)
        v = point.v - np.maximum(excess - np.log(np.maximum(self.target, 1e-305)), 0.0)
        kept = _Gibbs(task, u, v, np.exp(u + task.row_lse(v)), np.minimum(point.q, self.target))
        missing_rows, missing_columns = (
            np.maximum(task.mu - kept.rows, 0),
            self.target - kept.columns,
        )
        values = kept.objectives(self.eta)
        costs = task.cost._bilinear(missing_rows, missing_columns)
        for a, (rows, columns) in enumerate(zip(missing_rows, missing_columns, strict=True)):
            if (missing := min(max(rows.sum(), columns.sum()), 1.0)) > 0:
                entropy = entropy_sum(rows) + entropy_sum(columns)
                entropy -= 2 * _x_ln_x(missing) + _x_ln_x(1 - missing)
                values[a] += costs[a] / missing + self.eta * entropy
        return float(task.weights @ values)

    def transport_cost(self) -> float:
        return float(self.task.weights @ self._plan.costs())

    def dense(self, index: int) -> Floats:
        return self._plan.dense(index)

    def apply(self, index: int, values: Floats) -> Floats:
        return self._plan.apply(index, values)


class MeanPlans(Plans):
    """A weighted mean of Gibbs plans. Only the terms that `earlier` lacks are swept."""

    def __init__(self, task: Task, mean: GibbsMean, earlier: "MeanPlans | None") -> None:
        self._mean = mean
        done, sums = 0, np.zeros((task.m, task.n + task.k + 1))
        if earlier and earlier._mean.terms is mean.terms and earlier._mean.count <= mean.count:
            done, sums = earlier._mean.count, earlier._sums.copy()
        for term in mean.terms[done : mean.count]:
            plan = _Gibbs.of_term(task, term)
            objectives = plan.objectives(task.problem.eta)[:, None]
            sums += term.weight * np.hstack([plan.rows, plan.columns, objectives])
        self._sums: Floats = sums
        self._total_weight = sum(term.weight for term in mean.terms[: mean.count])
        self._mass = sums[:, : task.n].sum(axis=1)
        scaled = sums / self._mass[:, None]
        super().__init__(task, scaled[:, : task.n], scaled[:, task.n : -1])

    def _terms(self) -> "Sequence[GibbsTerm]":
        return self._mean.terms[: self._mean.count]

    def value(self) -> float:
        # By convexity, the mean of the objectives bounds the objective of the mean.
        values = self._sums[:, -1] / self._mass - self.eta * np.log(self._mass / self._total_weight)
        return float(self.task.weights @ values)

    def rounded_value(self) -> float:
        # Rounding moves at most this much mass, and the objective is continuous in that.
        task = self.task
        if task.cost._forbids:
            return math.inf
        moved = np.maximum(self.rows - task.mu, 0).sum(1)
        moved += np.maximum(self.columns - self.target, 0).sum(1)
        slope = task.cost.range[1] - task.cost.range[0] + self.eta * math.log(task.n * task.k)
        mixing = [-_x_ln_x(share) - _x_ln_x(1 - share) for share in np.minimum(moved, 0.5)]
        return self.value() + float(task.weights @ (slope * moved + self.eta * np.array(mixing)))

    def transport_cost(self) -> float:
        costs = sum(t.weight * _Gibbs.of_term(self.task, t).costs() for t in self._terms())
        return float(self.task.weights @ (costs / self._mass))

    def dense(self, index: int) -> Floats:
        plans = (t.weight * _Gibbs.of_term(self.task, t).dense(index) for t in self._terms())
        return sum(plans) / self._mass[index]

    def apply(self, index: int, values: Floats) -> Floats:
        parts = (
            t.weight * _Gibbs.of_term(self.task, t).apply(index, values) for t in self._terms()
        )
        return sum(parts) / self._mass[index]
