"""What the partial problems share: each plan has a given mass, and its rows have caps.

The reduced problem moves a mass of 1. Each input's row potentials are at most a common bound, the
water level, which each sweep finds. A row whose potential is below it is filled to its cap.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.c_transforms import c_transform
from bench_ot._kernels.core import water_filling
from bench_ot._plans.base import Plans
from bench_ot._problems.caps import marginal_price, within
from bench_ot._problems.masses import LIGHTEST
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._problems.unequal_mass import UnequalMass
from bench_ot._support.arrays import ROUNDING, Floats, Mask, number, safe_log


class FilledRows(NamedTuple):
    """The best rows for some column potentials."""

    row_lse: Floats
    log_q: Floats
    u: Floats
    dual: float  # the rows' term of the dual value

    def marginals(self) -> Floats:
        return np.exp(self.u + self.row_lse)


class CappedRows(UnequalMass):
    is_finite_sum = False  # the level couples the rows
    _caps: list[Floats]  # of each input, at all its points

    def __init__(self, cost: Any, eta: float, mass: float) -> None:
        super().__init__(cost, eta)
        self.mass = number(mass, "mass")

    def describe(self) -> str:
        return f"{super().describe()}, mass={self.mass:.6g}"

    def working_eta(self, gap: float | None) -> float:
        """Neither marginal is fixed, so the entropy's bias is up to eta ln(n k)."""
        entropy = max(math.log(self.reduced.n * self.reduced.k), 1.0)
        return self.eta or (gap / self.mass if gap else 1.0) / (2 * entropy)

    @property
    def scale(self) -> float:
        return self.mass

    def lifted(self, value: float) -> float:
        return self.mass * (value + self.reduced.constant + self.eta * math.log(self.mass))

    # The dual.

    def _filled(self, operator: GibbsOperator, v: Floats, eta: float) -> FilledRows:
        reduced, found = self.reduced, list[tuple[Floats, Floats]]()

        def row_rule(row_lse: Floats) -> Floats:
            found.append(water_filling.fill(reduced.mu, reduced.log_mu, row_lse))
            return found[-1][0]

        (row_lse, log_q), (u, duals) = operator.sweep(v, row_rule, eta), found[-1]
        return FilledRows(row_lse, log_q, u, float(reduced.weights @ duals))

    def row_potentials(self, state: Sweep, eta: float) -> Floats:
        return water_filling.fill(self.reduced.mu, self.reduced.log_mu, state.row_lse)[0]

    def fills(self, state: Sweep) -> Floats:
        """ln of the mass that each row would send at its level, over its cap."""
        levels = self.row_potentials(state, self.eta).max(axis=1, keepdims=True)
        return levels + state.row_lse - self.reduced.log_mu

    def _pooled(self, state: Sweep) -> Mask:
        """The rows that are at their input's level."""
        u = self.row_potentials(state, self.eta)
        return u >= u.max(axis=1, keepdims=True)

    def _level_rounding(self, state: Sweep, eta: float) -> float:
        """The rounding of the water levels counts in full, whatever mass is at them."""
        levels = self.row_potentials(state, eta).max(axis=1)
        return 8 * ROUNDING * float(self.reduced.weights @ np.abs(levels))

    def exact_levels(self, f: Floats) -> Floats:
        """Each input's water level at eta = 0, as a column, for the rows' least prices f."""
        return np.array([[marginal_price(*x)] for x in zip(self.reduced.mu, f, strict=True)])

    def exact_rows(self, f: Floats) -> tuple[Floats, float, float]:
        """Those prices cut off at the levels, their term of the dual value, and its size."""
        reduced, levels = self.reduced, self.exact_levels(f)
        f = np.where(reduced.mu > 0, np.minimum(f, levels), levels)
        terms = np.c_[levels, (reduced.mu * (f - levels)).sum(axis=1)]
        value, size = (reduced.weights @ x.sum(axis=1) for x in (terms, np.abs(terms)))
        return f, float(value), float(size)

    def _row_duals(self, g: Floats, index: int) -> Floats:
        """An input's potentials at all its points, for the problem as it was given."""
        eta, caps = self.eta, self._caps[index]
        masses = eta * safe_log(np.maximum(self.measures[index].ravel(), LIGHTEST))
        prices = c_transform(self.geometry.of_input(index), g, eta, np.inf)
        if eta:
            level = water_filling.level(caps, safe_log(caps) + prices / eta)
            return np.minimum(masses + prices, eta * (level + math.log(self.mass)))
        return np.minimum(prices, marginal_price(caps, prices))

    # The plans.

    def _row_excess(self, plans: Plans) -> Floats:
        return np.maximum(plans.rows - self.reduced.mu, 0.0)

    def _row_errors(self, plans: Plans) -> Floats:
        return self._row_excess(plans).sum(axis=1) + np.abs(plans.rows.sum(axis=1) - 1)

    def _priced_row_errors(self, plans: Plans, dual: ExactDual) -> Floats:
        """Prices mass beyond a cap at its potential, and missing mass at the water level."""
        levels = dual.f.max(axis=1)
        priced = (self._row_excess(plans) * (levels[:, None] - dual.f)).sum(axis=1)
        return priced + np.abs((plans.rows.sum(axis=1) - 1) * levels)

    def _feasible_rows(self, plans: Plans) -> Floats:
        return np.array([within(*x) for x in zip(plans.rows, self.reduced.mu, strict=True)])
