"""A barycenter's linear programme restricted to some pairs. HiGHS keeps its basis throughout."""

from typing import Any

import numpy as np

from bench_ot._solvers.exact.transport_lp import ROUNDOFF, ROUNDOFF_SHARE
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs
from bench_ot._support.waiting import interruptible

# HiGHS's tolerances are absolute, so a point's mass and a pair's reduced cost are scaled to suit.
POINT_MASS, TYPICAL_COST = 100.0, 100.0
LIGHTEST_WEIGHT = 1e-12
OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # it calls feasible problems with light tails infeasible
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}
# The first solve is by the dual simplex up to so many constraints, and else by interior points.
FEW_CONSTRAINTS = 6000
# New pairs and penalties leave the basis feasible, so later solves use the primal simplex.
WARM_OPTIONS = {"solver": "simplex", "simplex_strategy": 4}
BYTES_PER_PAIR = 2000.0


class Programme:
    """The variables are the barycenter, each row's unmoved mass, any slacks, and then the pairs.

    The costs are reduced by the potentials `f` and `g`, and `scale` is their typical size. With
    `levels`, which bound each input's f, the masses `mu` are only caps and each row has a slack.
    """

    def __init__(
        self, mu: Floats, weights: Floats, f: Floats, g: Floats, scale: float, levels: Floats | None
    ) -> None:
        import highspy

        self._mu, self._f, self._g, self._highs = mu, f, g, highspy.Highs()
        self._factors = (
            np.maximum(weights / weights.max(), LIGHTEST_WEIGHT)[:, None] * TYPICAL_COST / scale
        )
        self._highs.HandleUserInterrupt = True
        (m, k), self._has_mass = g.shape, mu > 0
        self._constraints = np.cumsum(self._has_mass).reshape(mu.shape) - 1
        self._rows = int(self._has_mass.sum())
        self._mass = 2.0 ** np.round(np.log2(POINT_MASS * max(self._rows / m, k)))
        sums = np.r_[self._mass * mu[self._has_mass], np.zeros(m * k)]
        if levels is not None:
            sums = np.r_[sums, self._mass * np.maximum(mu.sum(axis=1) - 1, 0.0)]
        self._set(OPTIONS | {"solver": "simplex" if len(sums) <= FEW_CONSTRAINTS else "ipx"})
        nothing = np.empty(0, dtype=np.int32)
        self._highs.addRows(len(sums), sums, sums, 0, nothing, nothing, np.empty(0))
        by_column = self._rows + np.arange(m * k).reshape(m, k).T
        self._add_variables((self._factors * g).sum(axis=0), by_column, -1.0)
        self._add_variables(np.zeros(self._rows), np.arange(self._rows)[:, None], 1.0)
        if levels is not None:
            ends = np.c_[np.arange(self._rows), self._rows + m * k + self._has_mass.nonzero()[0]]
            self._add_variables((self._factors * (levels - f))[self._has_mass], ends, 1.0)
        self._first_pair = self._highs.getNumCol()
        self._pairs, self._inputs = Pairs.none(), np.empty(0, dtype=np.intp)
        self._known = [np.empty(0, dtype=np.intp)] * m

    def _set(self, options: dict[str, Any]) -> None:
        for option, value in options.items():
            self._highs.setOptionValue(option, value)

    def _add_variables(self, costs: Floats, constraints: Indices, coefficient: float) -> None:
        count, each = constraints.shape
        bounds = np.zeros(count), np.full(count, np.inf)
        starts, places = (np.int32(x) for x in (each * np.arange(count), constraints.ravel()))
        values = np.full(constraints.size, coefficient)
        self._highs.addCols(count, costs, *bounds, constraints.size, starts, places, values)

    def price_unmoved_mass(self, prices: Floats) -> None:
        variables = np.int32(self._g.shape[1] + np.arange(self._rows))
        costs = (self._factors * (prices - self._f))[self._has_mass]
        self._highs.changeColsCost(self._rows, variables, costs)

    def add(self, offers: list[Pairs]) -> int:
        """Adds each input's pairs, given with their costs, and returns how many are new."""
        fresh = []
        for a, pairs in enumerate(offers):
            keys, firsts = np.unique(pairs.keys(), return_index=True)
            fresh.append(pairs.where(firsts[~np.isin(keys, self._known[a], assume_unique=True)]))
            self._known[a] = np.concatenate([self._known[a], fresh[-1].keys()])
        inputs = np.repeat(np.arange(len(fresh)), [len(pairs.values) for pairs in fresh])
        self._pairs = Pairs.joined([self._pairs, added := Pairs.joined(fresh)])
        self._inputs, (i, j, costs) = np.concatenate([self._inputs, inputs]), added
        memory.require(BYTES_PER_PAIR * len(costs), "the exact barycenter", "use eta > 0")
        reduced = self._factors[inputs, 0] * (costs - self._f[inputs, i] - self._g[inputs, j])
        ends = np.c_[self._constraints[inputs, i], self._rows + inputs * self._g.shape[1] + j]
        self._add_variables(reduced, ends, 1.0)
        return len(costs)

    def _run(self) -> bool:
        import highspy

        interruptible(self._highs.run, self._highs.cancelSolve)
        self._set(WARM_OPTIONS)
        return bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    def solve(self) -> None:
        """An answer that misses HiGHS's tolerances may still be good; the referee will tell."""
        highs = self._highs
        if not self._run():
            highs.clearSolver()
            if not (self._run() or highs.getSolution().dual_valid):
                status = highs.modelStatusToString(highs.getModelStatus())
                raise RuntimeError(f"HiGHS ended with the status {status!r}")
        solution, k = highs.getSolution(), self._g.shape[1]
        masses = np.maximum(np.array(solution.col_value) / self._mass, 0.0)
        self.barycenter, self._masses = masses[:k], masses[self._first_pair :]
        self.unmoved = float(masses[k : k + self._rows].sum()) / len(self._mu)
        gains = np.zeros(self._mu.shape)
        gains[self._has_mass] = solution.row_dual[: self._rows]
        self.row_potentials = self._f + gains / self._factors

    def plans(self) -> list[Pairs]:
        """Returns the plans of the last solve, without the entries that are only rounding error."""
        solved = slice(len(self._masses))
        inputs, i, j = self._inputs[solved], self._pairs.rows[solved], self._pairs.columns[solved]
        is_real = self._masses > np.minimum(ROUNDOFF_SHARE * self._mu[inputs, i], ROUNDOFF)
        entries = Pairs(i, j, self._masses)
        return [entries.where(is_real & (inputs == a)) for a in range(len(self._mu))]
