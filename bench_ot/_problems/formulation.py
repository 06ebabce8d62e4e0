"""All that differs between kinds of problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import OnGrid, Separable
from bench_ot._geometry.transforms import transform
from bench_ot._plans.base import Plans
from bench_ot._plans.gibbs import GibbsPlans
from bench_ot._plans.mean import GibbsTerm
from bench_ot._plans.sparse import SparsePlans
from bench_ot._problems.outer import OuterVariable
from bench_ot._problems.reduction import Reduced
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, number, safe_log, shaved, weighted_sum
from bench_ot._support.files import digest_of
from bench_ot._support.front import behind


def checked_eta(given: float) -> float:
    if 0 < (eta := number(given, "eta", allow_zero=True)) < 1e-300:
        raise ValueError(f"eta must be 0 or at least 1e-300, not {given}")
    return eta


class Formulation(ABC):
    """A problem's data and its mathematics. It never changes, and holds no operator.

    Its operations work on the `reduced` problem. Potentials `v` are in units of eta, and `g` in
    the cost's. A subclass's constructor takes the arguments of its public class, checks them,
    and ends with `_hold`.
    """

    kind: ClassVar[str]  # its name in stored files, in studies and in a solver's `kinds`
    plural: ClassVar[str]  # in messages
    default_solver: ClassVar[str] = "auto"
    exact_solver: ClassVar[str] = "exact"  # may take the default's place at eta = 0
    usual_solvers: ClassVar[tuple[str, ...]] = ("auto",)  # in a comparison that names none
    # Its inputs share a free column marginal. Otherwise it has one source and one target.
    has_barycenter: ClassVar[bool] = False
    # If so, a dual value bounds the optimum from below, and a plain step never lowers it.
    has_concave_dual: ClassVar[bool] = True
    has_penalties: ClassVar[bool] = False  # on its marginals, as terms of its objective
    takes_cost: ClassVar[bool] = True  # otherwise it makes its own
    highest_potential: ClassVar[float] = math.inf  # that `centre` leaves
    outer: OuterVariable | None = None

    def __init__(self, cost: Any, eta: float) -> None:
        self.eta = checked_eta(eta)
        self.is_exact = self.eta == 0
        self.cost = as_cost(cost)

    # The problem as it was given.

    def _hold(
        self, measures: Sequence[Floats], weights: Floats, column_masses: Floats | None = None
    ) -> None:
        points = len(measures) * sum(self.geometry.shape)
        machine.require_memory(200.0 * points, "this problem", "use fewer inputs or points")
        for index, masses in enumerate(measures):
            self.geometry.check_support(masses, 0, index)
        self.geometry.check_support(column_masses, 1)
        self.measures, self.weights, self.column_masses = tuple(measures), weights, column_masses
        self._columns = self._usable_columns()

    @abstractmethod
    def _usable_columns(self) -> Indices:
        """The columns that can hold mass. Raises if some mass has nowhere to go."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments but for the cost and eta: arrays and JSON's types."""

    @property
    def geometry(self) -> Geometry:
        return behind(self.cost)

    @property
    def given_masses(self) -> tuple[Floats, ...]:
        return self.measures + (() if self.column_masses is None else (self.column_masses,))

    def describe(self) -> str:
        """What stands between the brackets of its repr."""
        return f"{self.cost!r}, eta={self.eta:.4g}"

    def fingerprint(self) -> str:
        return digest_of([self.kind, self.eta, self.geometry.stored(), self.arguments()])

    def _ordered(self, rows: Indices) -> Indices:
        return self.geometry.exact_row_order(rows) if self.is_exact else rows

    def adopt_order(self, rows: Indices | None, columns: Indices) -> None:
        """For loading: stored iterates have their points as they were solved."""
        if not np.array_equal(np.sort(columns), self._columns):
            raise ValueError("its columns do not match its problem")

        def stored(own: Indices) -> Indices:
            if rows is not None and not np.array_equal(np.sort(rows), own):
                raise ValueError("its rows do not match its problem")
            return own if rows is None else rows

        self.reduced = self._reduced(stored, columns)

    def _check_one_matrix(self) -> None:
        if self.geometry.matrices > 1:
            raise ValueError("transport takes one cost matrix, not a list of them")

    def _posed(self) -> tuple[Sequence[Floats], Floats, Floats | None]:
        """The reduced problem's measures, weights and column masses, at the full size."""
        return self.measures, self.weights, self.column_masses

    def _reduced(self, order_rows: Callable[[Indices], Indices], columns: Indices) -> Reduced:
        # The columns of a barycenter on a grid are all there, so a sweep visits every point anyway.
        keep = self.has_barycenter and isinstance(self.geometry, Separable)
        given = self.geometry, *self._posed(), columns
        return Reduced(*given, order_rows=order_rows, level=self._level, keep_empty_rows=keep)

    @cached_property
    def reduced(self) -> Reduced:
        return self._reduced(self._ordered, self.geometry.column_order(self._columns))

    def _level(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        """The reduced cost without those of its offsets that change no plan of this kind."""
        return None

    def offsets_value(self, offsets: Offsets | None) -> float:
        """What offsets of that sort add to the objective."""
        return 0.0

    @property
    def scale(self) -> float:
        """By which differences of the objective exceed the reduced problem's."""
        return 1.0

    @property
    def lifting_error(self) -> float:
        """The rounding in `lifted`, where it may be more than an offset's."""
        return 0.0

    def lifted(self, value: float) -> float:
        """The objective, from the reduced problem's."""
        return value + self.offsets_value(self.reduced.offsets)

    def lifted_plans(self, plans: Plans) -> Plans:
        """With the masses that they have in the problem as it was given."""
        return plans

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which may be as large as the cost."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def recentred(self, g: Floats) -> "Formulation | None":
        """A stand-in whose cost has g among its offsets, so that its own potentials are small.

        Large ones blur the heavy points' masses, and with them a light one that pays a huge cost.
        """
        return None

    def with_outer(self, value: Floats) -> "Formulation":
        """The same problem, with its outer variable at another value."""
        raise NotImplementedError(f"{self.plural} have no outer variable")

    # The dual, which solvers climb.

    @abstractmethod
    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        """The marginals, the plain step, the residual and the dual value at v."""

    @abstractmethod
    def row_potentials(self, point: Sweep, eta: float) -> Floats:
        """The best u for a sweep's v; -inf where there is no mass."""

    def dual_value(self, point: Sweep, eta: float, slack: float = 0.0) -> float:
        """The lower bound that a sweep proves, if its `dual` may be too high by `slack`."""
        return eta * (point.dual - slack)

    def row_shares(self, point: Sweep) -> Floats:
        """The rows' masses at a sweep, in the units of its columns'."""
        return self.reduced.mu

    def coupling(self, eta: float) -> float:
        """The share of a smooth error in the potentials that a plain step leaves."""
        return 1.0

    @property
    def least_imbalance(self) -> float:
        """Between the masses of any rows and any columns, unless they balance."""
        return 0.0

    def unshifted_residual(self, point: Sweep) -> float:
        """At v as it is, without the sweep's `shift`."""
        return point.residual

    def centre(self, v: Floats) -> Floats:
        """Moves potentials, in any units, to where the dual is defined."""
        return v

    def project(self, direction: Floats) -> Floats:
        """The orthogonal projection onto the directions that stay there."""
        return direction

    def gradient(self, point: Sweep) -> Floats:
        """The Euclidean gradient of -dual, among those directions."""
        return self.project(self.reduced.weights[:, None] * (point.q - point.target))

    def exact_dual(self, g: Floats) -> ExactDual:
        """The dual at eta = 0, for the kinds that allow it."""
        raise NotImplementedError(f"{self.plural} need a positive eta")

    def exact_error(self, plans: SparsePlans, dual: ExactDual) -> float:
        """How far rounding may have put the value of feasible plans below the optimum."""
        raise NotImplementedError(f"{self.plural} need a positive eta")

    # The plans, which the referee judges.

    @abstractmethod
    def plans_at(self, operator: GibbsOperator, point: Sweep, eta: float) -> Plans: ...

    def plans_of_term(self, operator: GibbsOperator, term: GibbsTerm) -> GibbsPlans:
        reduced = self.reduced
        v = reduced.checked(term.v, reduced.k)
        if term.u is None:
            point = self.sweep(operator, v, term.eta)
            if not isinstance(plans := self.plans_at(operator, point, term.eta), GibbsPlans):
                raise ValueError(f"plans cannot be averaged in {self.plural}")
            return plans
        return GibbsPlans.of_potentials(operator, reduced.checked(term.u, reduced.n), v, term.eta)

    @abstractmethod
    def residual(self, plans: Plans) -> float:
        """How far a solver's own plans are from feasible."""

    def mass_of(self, plans: Plans) -> float:
        """What residuals and noise are shares of."""
        return 1.0

    def value(self, plans: Plans) -> float:
        """An upper bound on the objective of the plans as they are."""
        return float(self.reduced.weights @ plans.objectives(self.eta))

    @abstractmethod
    def feasible(self, plans: Plans) -> Plans | None:
        """The plans once rounded, whose value is half of the certificate; None if there are none.

        Raises `Infeasible` if that is the problem's fault.
        """

    def transport_cost(self, plans: Plans) -> float:
        return self.scale * self.reduced_cost(plans)

    def reduced_cost(self, plans: Plans) -> float:
        """<C, X> with the cost's offsets, but with the plans' masses as they are."""
        costs, offsets = plans.costs(), self.reduced.offsets
        if offsets:
            costs = costs + weighted_sum(plans.rows, offsets.rows)
            costs += weighted_sum(plans.columns, offsets.columns)
        return float(self.reduced.weights @ costs)

    def barycenter(self, plans: Plans) -> Floats | None:
        return None

    def given_barycenter(self, masses: Floats) -> Floats:
        """A solver's own, which came without plans."""
        return masses / masses.sum()

    def misfit(self, plans: Plans, point: Sweep | None, place: int) -> float:
        """One input's own residual, which a small weight hides."""
        return float(np.abs(plans.columns[place] - self.barycenter(plans)).sum())

    # What a run may aim for, and what its result can give.

    def why_no_gap(self) -> str | None:
        """The reason that no gap can be certified, if there is one."""
        return None

    def why_no_error(self) -> str | None:
        """The reason that the distance to a reference barycenter cannot be a target."""
        if not self.has_barycenter:
            return f"the error is a barycenter's, and {self.plural} has none; use tol or gap"
        if self.is_exact:
            return "at eta = 0 the barycenter need not be unique, so it has no error; use gap"
        return None

    def why_no_gradient(self) -> str | None:
        return f"{self.plural} have no gradients here; transport has"

    def working_eta(self, gap: float | None) -> float:
        """At eta = 0, one whose bias, at most eta ln k, takes up half of the gap."""
        return self.eta or (gap or 1.0) / (2 * max(math.log(self.reduced.k), 1.0))

    def reference_tol(self, tol: float) -> float | None:
        """The residual of the solution that runs to `tol` are measured against.

        None if the problem is not convex, so that no solution is known to be the best.
        """
        return max(min(1e-4 * tol, 1e-8), 1e-10)

    # Answers, at the problem's full size.

    def whole_potentials(self, g: Floats) -> Floats:
        whole = self.reduced.whole_potentials(g)
        return whole if self.has_barycenter else whole[0]

    def whole_barycenter(self, masses: Floats) -> Floats:
        """In the grid's shape if the inputs were, else flat."""
        whole = np.zeros(self.geometry.shape[1])
        whole[self.reduced.columns] = self.scale * masses
        on_grid = isinstance(self.geometry, OnGrid)
        return whole.reshape(self.measures[0].shape) if on_grid else whole

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        """`Result.duals`: both potentials of an input at all its points, by c-transforms of its g.

        `barycenter` is the reduced problem's.
        """
        geometry, eta = self.geometry.of_input(index), self.eta
        a, b = self.measures[index].ravel(), self.column_masses
        if eta:
            f = transform(geometry, g, eta)
            g = transform(geometry.transposed(), f + eta * safe_log(a), eta)
        else:
            columns = self.reduced.columns
            masses = barycenter if b is None else b.ravel()[columns]
            g[columns] = g[columns] if masses is None else shaved(g[columns], masses)
            f = shaved(transform(geometry, g, eta), a)
            g = transform(geometry.transposed(), f, eta)
        if b is None:
            return f, g
        shift = (a @ f - b.ravel() @ g) / 2
        return f - shift, g + shift

    def for_one_input(self, index: int, barycenter: Floats) -> "Formulation":
        """The problem whose one plan is an input's, once the barycenter is known."""
        raise ValueError(f"input {index} has too little weight for its plan to be known")
