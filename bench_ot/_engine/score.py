"""The metrics of an iterate, with allowances for rounding errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bench_ot._plans.base import Plans
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.sparse import FEASIBLE, SparsePlans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.masses import LOG_MASS_RANGE
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support.arrays import ROUNDING, Floats

SAFETY = 4.0  # a factor on first-order estimates of rounding errors; `make sweep` checks it
EXACT_GAP = 1e-8  # a gap below this share of the costs in use counts as optimal


@dataclass(frozen=True)
class Reference:
    """The lower bound and barycenter of a far more accurate solution of the reduced problem."""

    lower_bound: float
    barycenter: Floats | None


class Swept(NamedTuple):
    """The referee's sweep at an iterate's potentials, and the plans that they define."""

    state: Sweep
    plans: Plans

    def noise(self, weights: Floats) -> float:
        noise, errors = self.plans.noise(weights), 2 * ROUNDING * np.abs(self.state.v)
        if errors.max() < 0.01:
            return noise
        # A column may seem light only because its exponents have no digits left.
        most = np.exp(np.minimum(self.state.log_q + errors, 0.0))
        return noise + float(weights @ (most * (errors >= 0.01)).sum(axis=1))


@dataclass
class Score:
    """An iterate's metrics. One that does not apply is None, and the costly ones are lazy."""

    formulation: Formulation
    eta: float  # the eta at which the potentials define plans
    iterate: Iterate
    plans: Plans | None
    residual: float | None
    swept: Swept | None
    reference: Callable[[], Reference | None]
    is_at_floor: bool = False  # it was refined until only rounding error was left in every column
    recentred: "Score | None" = None  # a solve on the reduced cost, whose values replace this one's

    @cached_property
    def _rounding(self) -> float:
        measured = self.swept if self.iterate.plans is None else self.plans
        return measured.noise(self.formulation.reduced.weights) if measured else 0.0

    @property
    def sweep_error(self) -> float:
        return self.plans.sweep_error if self.plans else 0.0

    @property
    def floor(self) -> float:
        """The uncertainty of the residual, from rounding and from approximate sweeps."""
        return self._rounding + self.sweep_error

    @cached_property
    def _exact_dual(self) -> ExactDual | None:
        if self.iterate.potentials is None or not self.formulation.is_exact:
            return None
        return self.formulation.exact_dual(self.iterate.potentials)

    @cached_property
    def _dual(self) -> float | None:
        """The dual value of the reduced problem, where no large offset takes up its digits."""
        if self._exact_dual:
            return self._exact_dual.value
        return self.formulation.dual_value(self.swept.state, self.eta) if self.swept else None

    @cached_property
    def objective(self) -> float | None:
        """The dual value of the user's problem."""
        return None if self._dual is None else float(self.formulation.lifted(self._dual))

    @property
    def safe_dual(self) -> float | None:
        """The reduced problem's dual value minus its rounding error."""
        if self._exact_dual:
            return self._exact_dual.value - SAFETY * self._exact_dual.error
        if self.swept is None:
            return None
        noise = self.swept.noise(self.formulation.reduced.weights) + self.swept.plans.sweep_error
        return self.formulation.dual_value(self.swept.state, self.eta, SAFETY * noise)

    @property
    def _lower_bound(self) -> float | None:
        if not self.formulation.has_concave_dual:
            return None
        if self.iterate.potentials is not None:
            return self.safe_dual
        reference = self.reference()
        return None if reference is None else reference.lower_bound

    @cached_property
    def _rounded(self) -> Plans | Infeasible | None:
        try:
            return self.plans and self.formulation.feasible(self.plans)
        except Infeasible as error:
            return Infeasible(error.stranded)  # a new one, whose traceback holds no arrays

    @property
    def feasible(self) -> Plans | None:
        return self._rounded if isinstance(self._rounded, Plans) else None

    def require_feasibility(self) -> None:
        if isinstance(self._rounded, Infeasible) and self._rounded.stranded > FEASIBLE:
            raise Infeasible(self._rounded.stranded)

    def _error_of(self, feasible: Plans) -> float:
        reduced = self.formulation.reduced
        if self._exact_dual and isinstance(feasible, SparsePlans) and not self.swept:
            return self.formulation.exact_error(feasible, self._exact_dual)
        # Mass that rounding may have misplaced is priced at the largest cost plus the potentials.
        noise = max(self._rounding, feasible.noise(reduced.weights))
        if self.swept and feasible is self.swept.plans:  # no mass is put where there was none
            price = self.eta * LOG_MASS_RANGE
        else:
            price = max(map(abs, reduced.geometry.loose_range))
        if self.formulation.eta or self.swept:
            price += self.eta * (self._rounding / ROUNDING + math.log(reduced.n * reduced.k))
        # A sweep with the relative error e is exact for a cost that is off by eta * e.
        return (noise * price + self.eta * self.sweep_error) * self.formulation.mass_of(feasible)

    @property
    def _offsets_error(self) -> float:
        offsets = self.formulation.reduced.offsets
        return offsets.error if offsets else 0.0

    @cached_property
    def _upper_bound(self) -> float:
        if self.feasible is None:
            return math.inf
        error = self._error_of(self.feasible) + self._offsets_error
        return self.formulation.value(self.feasible) + SAFETY * error

    def _excess_over(self, lower: float) -> float:
        excess = self.formulation.scale * abs(self._upper_bound - lower)
        return float(excess + self.formulation.lifting_error)

    @property
    def gap(self) -> float | None:
        """The distance between the upper and lower bounds, with the rounding errors of both."""
        if self.plans is None or (lower := self._lower_bound) is None:
            return None
        return self._excess_over(lower)

    @property
    def suboptimality(self) -> float | None:
        """The gap, but from the reference's lower bound where that is higher."""
        if self.plans is None or not self.formulation.has_concave_dual:
            return None
        if (reference := self.reference()) is None:
            return None
        dual = self.safe_dual
        return self._excess_over(max(reference.lower_bound, -math.inf if dual is None else dual))

    @property
    def barycenter(self) -> Floats | None:
        if self.plans is not None:
            return self.formulation.barycenter(self.plans)
        assert self.iterate.barycenter is not None
        return self.formulation.given_barycenter(self.iterate.barycenter)

    @property
    def error(self) -> float | None:
        # An unregularised barycenter need not be unique.
        if (barycenter := self.barycenter) is None or self.formulation.is_exact:
            return None
        reference = self.reference()
        if reference is None or reference.barycenter is None:
            return None
        total = self.formulation.mass_of(self.plans) if self.plans else barycenter.sum()
        return float(np.abs(barycenter - reference.barycenter).sum() / (total or 1.0))

    def full_potentials(self, index: int = 0) -> Floats:
        """An input's potentials at all columns, including the best shift if the sweep has one."""
        g = self.iterate.potentials
        assert g is not None
        if self.swept and not self.formulation.is_exact:
            g = self.eta * (self.swept.state.v + self.swept.state.shift)
        return self.formulation.reduced.full_potentials(g)[index]

    @property
    def is_optimal(self) -> bool:
        """At eta = 0: whether the gap is negligible beside the costs that the plans use."""
        return self._is_negligible(self.gap)

    def _is_negligible(self, gap: float | None) -> bool:
        if not isinstance(self.plans, SparsePlans) or gap is None:
            return False
        reduced, gap = self.formulation.reduced, gap / self.formulation.scale
        mean = reduced.weights @ self.plans.magnitudes
        if gap <= EXACT_GAP * mean:
            return True
        scale = self.plans.cost_scale(reduced.weights)
        if not mean and self.feasible is self.plans:  # only a negative cost could do better
            minima = reduced.geometry.c_transform(np.zeros((reduced.m, reduced.k)))
            if (lowest := minima[reduced.mu > 0].min()) >= 0:
                return True
            scale = -lowest
        return bool(gap <= EXACT_GAP * scale + 2 * SAFETY * self._offsets_error)

    def is_nearly_optimal(self, tolerance: float) -> bool:
        """Plans that a solver gave can be feasible but poor, so their objective is checked too."""
        if self.formulation.is_exact:  # at the iterate's outer variable, they must be optimal
            dual = self.safe_dual if isinstance(self.plans, SparsePlans) else None
            return dual is not None and self._is_negligible(self._excess_over(dual))
        if self.iterate.plans is None:
            return True
        assert self.plans is not None
        lower, scale = self._lower_bound, self.plans.geometry.typical_spread + self.eta
        scale *= self.formulation.mass_of(self.plans)
        return lower is not None and self.formulation.value(self.plans) - lower <= tolerance * scale
