"""The base of the formulations, which hold everything that differs between kinds of problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.c_transforms import c_transform
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import OnGrid, Separable
from bench_ot._plans.base import Plans
from bench_ot._plans.gibbs import GibbsPlans
from bench_ot._plans.mean import GibbsTerm
from bench_ot._plans.sparse import SparsePlans
from bench_ot._problems.mass_gradients import MassGradients
from bench_ot._problems.outer import OuterVariable
from bench_ot._problems.penalties import Penalties
from bench_ot._problems.reduction import Reduced
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, number, safe_log, shaved, weighted_sum
from bench_ot._support.files import digest_of
from bench_ot._support.front import behind

POINT_BYTES = 200.0  # the vectors of a solver and its referee, for each row and column of an input
COORDINATE_BYTES = 24.0  # points are copied into the order and the layout that kernels want


def checked_eta(given: float) -> float:
    if 0 < (eta := number(given, "eta", allow_zero=True)) < 1e-300:
        raise ValueError(f"eta must be 0 or at least 1e-300, not {given}")
    return eta


class Formulation(ABC):
    """A problem's data and its mathematics. It is immutable, and holds no operator.

    Its methods work on the `reduced` problem. Potentials `v` are in units of eta, and `g` in the
    cost's units. A subclass's constructor takes the arguments of its public class, checks them, and
    ends by calling `_set_masses`.
    """

    kind: ClassVar[str]  # its name in stored files, in studies and in a solver's `kinds`
    plural: ClassVar[str]  # its name in messages
    default_solver: ClassVar[str] = "auto"
    exact_solver: ClassVar[str] = "exact"  # may replace the default solver at eta = 0
    usual_solvers: ClassVar[tuple[str, ...]] = ("auto",)  # for a comparison that names none
    # Whether its inputs share an unknown column marginal. If not, it has one source and one target.
    has_barycenter: ClassVar[bool] = False
    # If so, a dual value bounds the optimum from below, and a Sinkhorn step never lowers it.
    has_concave_dual: ClassVar[bool] = True
    has_exact_rows: ClassVar[bool] = False  # whether every plan's rows have the given masses
    has_gradients: ClassVar[bool] = False
    takes_cost: ClassVar[bool] = True  # if not, it builds the cost from its other arguments
    highest_potential: ClassVar[float] = math.inf  # an upper bound on v, which `centre` enforces
    outer: OuterVariable | None = None
    rho: Penalties | None = None  # on the marginals, if its objective has such terms

    def __init__(self, cost: Any, eta: float) -> None:
        self.eta = checked_eta(eta)
        self.is_exact = self.eta == 0
        self.cost = as_cost(cost)

    @property
    def is_solved_by_sorting(self) -> bool:
        """Whether its plans at eta = 0 match given masses in their order along a line."""
        return self.has_exact_rows and self.reduced.is_on_a_line

    @property
    def has_exact_optimum(self) -> bool:
        """Whether eta is 0 and a gap can prove an answer optimal, so that `tol` has no use."""
        return self.is_exact and self.has_concave_dual

    # The problem as it was given.

    def _set_masses(
        self, measures: Sequence[Floats], weights: Floats, column_masses: Floats | None = None
    ) -> None:
        self.measures = tuple(measures)
        machine.require_memory(self.vector_bytes, "this problem", "use fewer inputs or points")
        for index, masses in enumerate(measures):
            self.geometry.check_support(masses, 0, index)
        self.geometry.check_support(column_masses, 1)
        self.weights, self.column_masses = weights, column_masses
        self._columns = self._usable_columns()

    @property
    def vector_bytes(self) -> float:
        """About how much memory a run cannot do without."""
        geometry = self.geometry
        coordinates = COORDINATE_BYTES * geometry.dimension * geometry.matrices
        vectors = (POINT_BYTES * len(self.measures) + coordinates) * sum(geometry.shape)
        return vectors + geometry.working_bytes

    @abstractmethod
    def _usable_columns(self) -> Indices:
        """The columns that can hold mass. Raises if some mass has no allowed pair."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments other than the cost and eta, as arrays and JSON types."""

    @property
    def geometry(self) -> Geometry:
        return behind(self.cost).at(self.eta)

    @property
    def given_masses(self) -> tuple[Floats, ...]:
        return self.measures + (() if self.column_masses is None else (self.column_masses,))

    def describe(self) -> str:
        """The text between the brackets of the problem's repr."""
        inputs = f"{len(self.measures)} inputs, " if self.has_barycenter else ""
        return f"{inputs}{self.cost!r}, eta={self.eta:.4g}"

    def fingerprint(self) -> str:
        return digest_of([self.kind, self.eta, self.geometry.identity(), self.arguments()])

    def adopt_order(self, rows: Indices | None, columns: Indices) -> None:
        """Orders the reduced problem's points as they were when stored iterates were computed."""
        if not np.array_equal(np.sort(columns), self._columns):
            raise ValueError("its columns do not match its problem")

        def stored_order(kept: Indices) -> Indices:
            if rows is not None and not np.array_equal(np.sort(rows), kept):
                raise ValueError("its rows do not match its problem")
            return kept if rows is None else rows

        self.reduced = self._reduced(stored_order, columns)

    def _check_two_measures(self, a: Floats, b: Floats) -> None:
        if self.geometry.matrices > 1:
            raise ValueError("transport takes one cost matrix, not a list of them")
        self.geometry.check_masses(a, "a", axis=0)
        self.geometry.check_masses(b, "b", axis=1)

    def _reduced_masses(self) -> tuple[Sequence[Floats], Floats, Floats | None]:
        """The reduced problem's measures, weights and column masses, before any are dropped."""
        return self.measures, self.weights, self.column_masses

    def _reduced(self, order_rows: Callable[[Indices], Indices], columns: Indices) -> Reduced:
        # A barycenter on a grid keeps all its columns, so a sweep visits every point anyway.
        keep = self.has_barycenter and isinstance(self.geometry, Separable)
        given = self.geometry, *self._reduced_masses(), columns
        return Reduced(*given, order_rows, self._without_offsets, keep_empty_rows=keep)

    @cached_property
    def reduced(self) -> Reduced:
        order_rows = self.geometry.exact_row_order if self.is_exact else lambda rows: rows
        return self._reduced(order_rows, self.geometry.column_order(self._columns))

    def _without_offsets(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        """Splits the cost into a remainder and offsets that do not change the optimal plans."""
        return None

    def offsets_value(self, offsets: Offsets | None) -> float:
        """The amount that such offsets add to the objective."""
        return 0.0

    @property
    def scale(self) -> float:
        """The factor by which `lifted` multiplies the reduced problem's objective."""
        return 1.0

    @property
    def lifting_error(self) -> float:
        """The rounding error of `lifted`, beyond that of the offsets."""
        return 0.0

    def lifted(self, value: float) -> float:
        """The objective of the user's problem, from that of the reduced problem."""
        return value + self.offsets_value(self.reduced.offsets)

    def lifted_plans(self, plans: Plans) -> Plans:
        """The reduced problem's plans, scaled to the masses of the user's problem."""
        return plans

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles leave out the cached members, which may be as large as the cost."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def recentred(self, g: Floats) -> "Formulation | None":
        """A copy on the reduced cost C - f - g, whose optimal potentials are small.

        Rounding of large potentials perturbs the heavy masses, and can hide a light one that pays a
        huge cost.
        """
        return None

    def with_outer(self, value: Floats) -> "Formulation":
        """The same problem at another value of its outer variable. Its points keep their order."""
        raise NotImplementedError(f"{self.plural} have no outer variable")

    # The dual, which solvers maximise.

    @abstractmethod
    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        """The marginals, the Sinkhorn step, the residual and the dual value at v."""

    @abstractmethod
    def row_potentials(self, state: Sweep, eta: float) -> Floats:
        """The best u for a sweep's v; -inf where there is no mass."""

    def dual_value(self, state: Sweep, eta: float, slack: float = 0.0) -> float:
        """The lower bound that a sweep proves, if its `dual` may be too high by `slack`."""
        return eta * (state.dual - slack)

    def row_marginals(self, state: Sweep) -> Floats:
        """The row marginals at a sweep, on the same scale as its q."""
        return self.reduced.mu

    def coupling(self, eta: float) -> float:
        """The factor by which a Sinkhorn step multiplies a smooth error in v."""
        return 1.0

    @property
    def least_imbalance(self) -> float:
        """A lower bound on a nonzero difference in mass between a set of rows and of columns."""
        return 0.0

    def unshifted_residual(self, state: Sweep) -> float:
        """The residual at v itself, without the sweep's `shift`."""
        return state.residual

    def centre(self, v: Floats) -> Floats:
        """Moves potentials, in any units, into the domain of the dual."""
        return v

    def project(self, direction: Floats) -> Floats:
        """The orthogonal projection onto the directions that stay in that domain."""
        return direction

    def gradient(self, state: Sweep) -> Floats:
        """The Euclidean gradient of the negative dual, projected onto those directions."""
        return self.project(self.reduced.weights[:, None] * (state.q - state.target))

    def exact_dual(self, g: Floats) -> ExactDual:
        """The dual at eta = 0, for the kinds that allow it."""
        raise NotImplementedError(f"{self.plural} need a positive eta")

    def exact_error(self, plans: SparsePlans, dual: ExactDual) -> float:
        """How far rounding may have put the value of feasible plans below the optimum."""
        raise NotImplementedError(f"{self.plural} need a positive eta")

    # The plans, which the referee scores.

    def plans_at(self, operator: GibbsOperator, state: Sweep, eta: float) -> Plans:
        u = self.row_potentials(state, eta)
        return GibbsPlans(operator, u, state.v, eta, self.row_marginals(state), state.q)

    def plans_of_term(self, operator: GibbsOperator, term: GibbsTerm) -> GibbsPlans:
        reduced = self.reduced
        v = reduced.checked(term.v, reduced.k)
        if term.u is None:
            state = self.sweep(operator, v, term.eta)
            if not isinstance(plans := self.plans_at(operator, state, term.eta), GibbsPlans):
                raise ValueError(f"plans cannot be averaged in {self.plural}")
            return plans
        return GibbsPlans.of_potentials(operator, reduced.checked(term.u, reduced.n), v, term.eta)

    @abstractmethod
    def residual(self, plans: Plans) -> float:
        """The l1 error of the marginals of plans that a solver gave explicitly."""

    def mass_of(self, plans: Plans) -> float:
        """The mass to which residuals and rounding errors are relative."""
        return 1.0

    def value(self, plans: Plans) -> float:
        """An upper bound on the objective of the plans, without rounding them."""
        return float(self.reduced.weights @ plans.objectives(self.eta))

    @abstractmethod
    def feasible(self, plans: Plans) -> Plans | None:
        """The plans rounded to feasible ones, whose objective bounds the optimum from above.

        Returns None if rounding fails, and raises `Infeasible` if the problem has no feasible plan.
        """

    def transport_cost(self, plans: Plans) -> float:
        return self.scale * self.reduced_cost(plans)

    def reduced_cost(self, plans: Plans) -> float:
        """<C, X> with the cost's offsets included, at the masses of the reduced problem."""
        costs, offsets = plans.costs(), self.reduced.offsets
        if offsets:
            costs = costs + weighted_sum(plans.rows, offsets.rows)
            costs += weighted_sum(plans.columns, offsets.columns)
        return float(self.reduced.weights @ costs)

    def barycenter(self, plans: Plans) -> Floats | None:
        return None

    def given_barycenter(self, masses: Floats) -> Floats:
        """Normalises a barycenter that a solver gave without plans."""
        return masses / masses.sum()

    def input_residual(self, plans: Plans, state: Sweep | None, place: int) -> float:
        """The residual of one input, which a small weight hides in the total."""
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
        if self.has_gradients:
            return None
        return f"{self.plural} have no gradients; transport and other barycenters have"

    def working_eta(self, gap: float | None) -> float:
        """The eta to work at. At eta = 0, it is one whose bias, eta ln k, is half of the gap."""
        return self.eta or (gap or 1.0) / (2 * max(math.log(self.reduced.k), 1.0))

    def reference_tol(self, tol: float) -> float | None:
        """The residual to which the reference solution is solved, for runs to `tol`.

        It is None if the problem is not convex, since no solution is then known to be the best.
        """
        return max(min(1e-4 * tol, 1e-8), 1e-10)

    # Answers, at the problem's full size.

    def full_potentials(self, g: Floats) -> Floats:
        full = self.reduced.full_potentials(g)
        return full if self.has_barycenter else full[0]

    def full_barycenter(self, masses: Floats) -> Floats:
        """The barycenter on all the points, in the grid's shape if the inputs were."""
        full = np.zeros(self.geometry.shape[1])
        full[self.reduced.columns] = self.scale * masses
        on_grid = isinstance(self.geometry, OnGrid)
        return full.reshape(self.measures[0].shape) if on_grid else full

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        """Both potentials of an input at all its points, by c-transforms of its g.

        This is `Result.duals`. `barycenter` is that of the reduced problem.
        """
        geometry, eta = self.geometry.of_input(index), self.eta
        a, b = self.measures[index].ravel(), self.column_masses
        if eta:
            f = c_transform(geometry, g, eta)
            g = c_transform(geometry.transposed(), f + eta * safe_log(a), eta)
        else:
            columns = self.reduced.columns
            masses = barycenter if b is None else b.ravel()[columns]
            g[columns] = g[columns] if masses is None else shaved(g[columns], masses)
            f = shaved(c_transform(geometry, g, eta), a)
            g = c_transform(geometry.transposed(), f, eta)
        if b is None:
            return f, g
        shift = (a @ f - b.ravel() @ g) / 2
        return f - shift, g + shift

    def potentials(self, g: Floats) -> tuple[Floats, Floats]:
        """Both sides' potentials as `MassGradients` takes them, from the full column potentials."""
        return self.duals(g, 0, None)

    def mass_gradient(self, g: Floats, axis: int) -> Floats:
        """The optimum's gradient in one side's masses, from the same."""
        masses = [side.ravel() for side in self.given_masses]
        totals = [side.sum(keepdims=True) for side in masses]
        rules = MassGradients(masses, totals, self.eta, self.rho)
        gradient = rules.from_potentials(self.potentials(g)[axis], axis)
        return rules.before_normalising(rules.of_objective(gradient, axis), axis)

    def for_one_input(self, index: int, barycenter: Floats) -> "Formulation":
        """The transport problem from one input to the given barycenter."""
        raise ValueError(f"input {index} has too little weight for its plan to be known")
