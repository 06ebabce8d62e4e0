"""Gibbs plans, which are stored as potentials. Only `dense` builds an n x k array."""

from collections.abc import Iterator

import numpy as np

from bench_ot._geometry.base import USUAL_ERROR, GibbsOperator
from bench_ot._geometry.protocols import Embedded, HasRows
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._kernels.core import algebra
from bench_ot._plans.base import DROPPED, Plans, x_ln_x
from bench_ot._support import machine
from bench_ot._support.arrays import ROUNDING, Floats, entropy_sum, safe_log, weighted_sum
from bench_ot._support.pairs import Pairs


class GibbsPlans(Plans):
    """The plan exp(u_i + v_j - C_ij / eta) for each input."""

    def __init__(
        self,
        operator: GibbsOperator,
        u: Floats,
        v: Floats,
        eta: float,
        rows: Floats,
        columns: Floats,
    ) -> None:
        """`rows` and `columns` are the marginals that `operator` computed. It is not kept."""
        super().__init__(operator.geometry, rows, columns)
        self.u, self.v, self.eta = u, v, eta
        self._new_operator, self.sweep_error = operator.factory, 2 * operator.error
        self._mean_costs = operator.mean_costs_at(v, eta)

    @classmethod
    def of_potentials(
        cls, operator: GibbsOperator, u: Floats, v: Floats, eta: float
    ) -> "GibbsPlans":
        row_lse, log_columns = operator.sweep(v, PowerRule.of_potentials(u), eta)
        return cls(operator, u, v, eta, np.exp(u + row_lse), np.exp(log_columns))

    def with_columns(self, log_columns: Floats) -> "GibbsPlans | None":
        """Scales the plans to these (k,) log column sums. Returns None if a column is empty."""
        operator = self._new_operator(self.geometry)
        current = operator.sweep(self.v, PowerRule.of_potentials(self.u), self.eta)[1]
        v = self.v + np.where(log_columns > -np.inf, log_columns - current, -np.inf)
        return GibbsPlans.of_potentials(operator, self.u, v, self.eta) if v.max() < np.inf else None

    def costs(self) -> Floats:
        if self._mean_costs is not None:
            return weighted_sum(self.rows, self._mean_costs)
        operators = self._new_operator.allowing(USUAL_ERROR)
        return self.geometry.transport_cost(self.rows, self.v, self.eta, operators)

    def objectives(self, eta: float) -> Floats:
        # At the plan's own eta this needs only its marginals.
        pairing = weighted_sum(self.rows, self.u) + weighted_sum(self.columns, self.v)
        return eta * pairing + (0.0 if eta == self.eta else (1 - eta / self.eta) * self.costs())

    def _blocks(self, index: int) -> Iterator[tuple[slice, Floats]]:
        for rows, block in self.geometry.blocks(index):
            yield rows, np.exp(self.u[index, rows, None] + (self.v[index] - block / self.eta))

    def dense(self, index: int) -> Floats:
        plan = np.empty(self.geometry.shape)
        for rows, block in self._blocks(index):
            plan[rows] = block
        return plan

    def sparse_chunks(self, index: int) -> Iterator[Pairs]:
        for rows, block in self._blocks(index):
            least = ROUNDING / block.shape[1] * self.rows[index, rows, None]
            yield Pairs.of_array(block, block > least, rows.start)

    def sparse(self, index: int) -> Pairs:
        if not isinstance(self.geometry, HasRows | Embedded):
            least = DROPPED / self.geometry.shape[1] * self.rows[index, :, None]
            blocks = self._blocks(index)
            return Pairs.joined(Pairs.of_array(x, x > least[at], at.start) for at, x in blocks)
        (n, k), v, rows = self.geometry.shape, self.v[[index]], self.rows[[index]]
        limit = min(n * k, machine.available_memory() // 100)
        operator = self._new_operator(self.geometry.select(np.array([index]), None, None))
        found = operator.large_entries(v, rows, self.eta, DROPPED / k, limit)
        if found is None:
            raise ValueError(
                f"this plan has over {limit:,} entries that matter, which is more than memory "
                "holds; apply() needs no such array, and a smaller eta gives a sparser plan"
            )
        [(pointers, columns, softmax)] = found
        i = np.repeat(np.arange(n), np.diff(pointers))
        return Pairs(i, columns.astype(np.intp), rows[0, i] * softmax)

    def at(self, index: int, costs: Pairs) -> Floats:
        i, j, values = costs
        return np.exp(self.u[index, i] + (self.v[index, j] - values / self.eta))

    def apply(self, index: int, values: Floats, *, transpose: bool = False) -> Floats:
        cost = self.geometry.select(np.array([index]), None, None)
        masses, v = (self.columns, self.u) if transpose else (self.rows, self.v)
        operator = self._new_operator(cost.transposed() if transpose else cost)
        return masses[index, :, None] * operator.row_means(v[index], values, self.eta)[1]

    def noise(self, weights: Floats) -> float:
        # An exponent is a small difference of u, v and C / eta, so its error scales with those.
        exponents = algebra.expectation(weights, self.rows, np.abs(self.u))
        exponents += algebra.expectation(weights, self.columns, np.abs(self.v))
        return ROUNDING * (4 + 2 * exponents + self.geometry.exponent_offset / self.eta)

    def rounded_bound(self, rows: Floats, columns: Floats, eta: float) -> Floats:
        """The plans' row sums must be exact already."""
        # Rounding scales the columns down, which leaves a Gibbs plan, and adds a product measure.
        excess = safe_log(self.columns) - np.log(np.maximum(columns, 1e-305))
        v = self.v - np.maximum(excess, 0.0)
        operator = self._new_operator(self.geometry)
        kept_rows = np.exp(self.u + operator.row_lse(v, self.eta))
        kept_columns = np.minimum(self.columns, columns)
        values = GibbsPlans(operator, self.u, v, self.eta, kept_rows, kept_columns).objectives(eta)
        missing_rows, missing_columns = np.maximum(rows - kept_rows, 0), columns - kept_columns
        costs = self.geometry.bilinear(missing_rows, missing_columns)
        for a, (left, right) in enumerate(zip(missing_rows, missing_columns, strict=True)):
            if (missing := min(max(left.sum(), right.sum()), 1.0)) > 0:
                entropy = entropy_sum(left) + entropy_sum(right)
                entropy -= 2 * x_ln_x(missing) + x_ln_x(1 - missing)
                values[a] += costs[a] / missing + eta * entropy
        return values
