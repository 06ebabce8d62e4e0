"""The partial barycenter: each input sends a given mass to it, and keeps the rest.

The rows' step is that of partial transport, and the columns' step is that of the plain barycenter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.cost import Cost, cost_of
from bench_ot._kernels.core import algebra
from bench_ot._plans.base import Plans
from bench_ot._plans.rerouted import rerouted
from bench_ot._plans.rounded import RoundedPlans
from bench_ot._plans.sparse import FEASIBLE, SparsePlans, completed
from bench_ot._problems.balanced import MASS_ROUNDING
from bench_ot._problems.barycenter import listed_inputs
from bench_ot._problems.capped_rows import CappedRows
from bench_ot._problems.caps import caps_of, movable
from bench_ot._problems.equal_columns import EqualColumns
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.masses import LIGHTEST, input_weights
from bench_ot._problems.partial import PartialFormulation
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import partners, reached
from bench_ot._problems.semi_dual import Linearisation, SemiDual
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._problems.unequal_mass import Masses, UnequalMassSweep, as_unequal
from bench_ot._support.arrays import ROUNDING, Floats, Indices
from bench_ot._support.host import ignoring_float_errors


class PartialBarycenterFormulation(EqualColumns, CappedRows):
    kind, plural = "partial-barycenter", "partial barycenters"
    usual_solvers = ("pdasgd-bc", "ibp", "lbfgs", "auto")

    def __init__(
        self, measures: Any, cost: Any, eta: float, mass: float, weights: ArrayLike | None
    ) -> None:
        super().__init__(cost, eta, mass)
        inputs, points = listed_inputs(measures, self.geometry), self.geometry.shape[0]
        inputs = [Masses(x, f"measure {a}", points).given for a, x in enumerate(inputs)]
        for a, masses in enumerate(inputs):
            self.geometry.check_masses(masses, f"measure {a}", axis=0, index=a)
        self._set_masses(inputs, input_weights(weights, len(inputs), "measures"))

    def _usable_columns(self) -> Indices:
        geometry, inputs = self.geometry, [masses.ravel() for masses in self.measures]
        rows = [masses / self.mass > LIGHTEST for masses in inputs]
        columns = np.ones(geometry.shape[1], dtype=bool)
        if geometry.forbids:
            weighted = np.flatnonzero(self.weights).tolist()
            columns = np.all([reached(geometry, a, inputs[a]) for a in weighted], axis=0)
            for a in weighted:
                rows[a] &= partners(geometry, a, inputs[a], columns)[0][: len(inputs[a])]
        names = [f"measure {a}" for a in range(len(inputs))]
        self.mass = movable(self.mass, list(zip(names, inputs, rows, strict=True)))
        self._caps = [caps_of(*side, self.mass) for side in zip(inputs, rows, strict=True)]
        return np.flatnonzero(columns)

    def _reduced_masses(self) -> tuple[Sequence[Floats], Floats, None]:
        return self._caps, self.weights, None

    def arguments(self) -> dict[str, Any]:
        return {"measures": list(self.measures), "weights": self.weights, "mass": self.mass}

    def on_cost(self, cost: Cost, measures: Floats, column_masses: Floats | None) -> SemiDual:
        return PartialBarycenterFormulation(measures, cost, self.eta, 1.0, self.reduced.weights)

    def for_one_input(self, index: int, barycenter: Floats) -> Formulation:
        cost = cost_of(self.geometry.of_input(index))
        return PartialFormulation(self.measures[index], barycenter, cost, self.eta, self.mass)

    # The dual.

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        rows = self._filled(operator, v := self.centre(v), eta)
        q, target, step, residual, progress = algebra.balance(
            rows.log_q, self.reduced.weights, None, None, operator.threads
        )
        gain = self._gain(progress)
        return UnequalMassSweep(
            *(v, rows.row_lse, rows.log_q, q, target, step, residual, rows.dual, gain),
            eta=eta,
            find_rows=rows.marginals,
            next_q=target[None],
            next_dual=rows.dual + gain,
        )

    def best_columns(self, column_lse: Floats, eta: float) -> Floats:
        return self.column_step(column_lse)[0]

    def dual_value(self, state: Sweep, eta: float, slack: float = 0.0) -> float:
        return eta * (state.dual - slack - (slack and self._level_rounding(state, eta)))

    def linearised(self, state: Sweep) -> Linearisation:
        weights = np.broadcast_to(self.constraint[:, None], state.v.shape)
        rows = as_unequal(state).rows
        return Linearisation(rows, state.target, weights, pooled=self._pooled(state))

    def exact_dual(self, g: Floats) -> ExactDual:
        f, value, size = self.exact_rows(self.reduced.geometry.c_transform(g))
        size += (self.constraint @ np.abs(g)).max()  # the constraint holds only up to rounding
        return ExactDual(f, g, value, 4 * ROUNDING * size)

    def exact_error(self, plans: SparsePlans, dual: ExactDual) -> float:
        weights, wanted = self.reduced.weights, self.barycenter(plans)
        sides = zip(plans.columns, dual.g, strict=True)
        priced = [algebra.priced_error(q, wanted, g, MASS_ROUNDING) for q, g in sides]
        error, lost = weights @ np.array(priced)
        error += weights @ (self._priced_row_errors(plans, dual) + 4 * ROUNDING * plans.magnitudes)
        return float(error + (lost and lost * max(map(abs, plans.geometry.range))))

    def duals(self, g: Floats, index: int, barycenter: Floats | None) -> tuple[Floats, Floats]:
        return self._row_duals(g, index), g

    # The plans.

    def _errors(self, plans: Plans) -> Floats:
        columns, wanted = np.ascontiguousarray(plans.columns), self.barycenter(plans)
        return self._row_errors(plans) + algebra.distances(columns, wanted[None])

    def residual(self, plans: Plans) -> float:
        return float(self.reduced.weights @ self._errors(plans))

    def feasible(self, plans: Plans) -> Plans | None:
        if isinstance(plans, SparsePlans) and self._errors(plans).max() <= FEASIBLE:
            return plans
        columns = self.barycenter(plans)
        if plans.geometry.forbids:
            return rerouted(plans, self.reduced.mu, columns, columns_may_move=True)
        rows = self._feasible_rows(plans)
        if isinstance(plans, SparsePlans):
            parts = zip(plans.entries, rows, strict=True)
            return SparsePlans(plans.geometry, [completed(x, sent, columns) for x, sent in parts])
        return RoundedPlans(plans, rows, columns)


class PartialBarycenter(Problem, formulation=PartialBarycenterFormulation):
    r"""The barycenter of a given amount of each input's mass, which leaves the outliers out.

    Over the barycenter :math:`q` with the total `mass`, and the plans :math:`X_l \ge 0` with row
    sums of at most ``measures[l]`` and the column sums :math:`q`, minimise

    .. math:: \sum_l w_l (\langle C_l, X_l \rangle + \eta \langle X_l, \ln X_l \rangle).

    Parameters
    ----------
    measures : array_like or list of array_like
        The most that each point of each input can send, as in `Barycenter`. They are not
        normalised, and their totals may differ.
    cost : array_like, SciPy sparse matrix, Grid, PointCloud, or list
        The cost, or one for each input, as in `Barycenter`.
    eta : float
        The strength of the entropic regularisation, in the cost's units. 0 is exact.
    mass : float
        The positive amount that each input sends, in the units of `measures`. If it exceeds an
        input's total only by float32's rounding, it is lowered to that total.
    weights : array_like, optional
        The inputs' weights, as in `Barycenter`.

    Raises
    ------
    ValueError
        If an input has less than `mass` on its points that have an allowed pair, or if the
        arguments are malformed as in `Barycenter`.

    Examples
    --------
    The piles at 0 and 2 meet at 1, and the second input keeps its outlier at 6.

    >>> piles = [[4, 0, 0, 0, 0, 0, 0], [0, 0, 3, 0, 0, 0, 1]]
    >>> bo.solve(bo.PartialBarycenter(piles, bo.Grid(7), eta=0, mass=3)).barycenter.round(6)
    array([0., 3., 0., 0., 0., 0., 0.])
    """

    _inner: PartialBarycenterFormulation

    @ignoring_float_errors
    def __init__(
        self, measures: Any, cost: Any, *, eta: float, mass: float, weights: ArrayLike | None = None
    ) -> None:
        super().__init__(PartialBarycenterFormulation(measures, cost, eta, mass, weights))

    @property
    def measures(self) -> tuple[Floats, ...]:
        """The masses of each input, as given."""
        return self._inner.measures

    @property
    def weights(self) -> Floats:
        """The inputs' weights, (m,), with a total of 1."""
        return self._inner.weights

    @property
    def mass(self) -> float:
        """The amount of mass that each input sends."""
        return self._inner.mass
