"""The barycenter of several measures, on a fixed support."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import Cost, cost_of
from bench_ot._geometry.offsets import Offsets
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.differentiable import DifferentiableBarycenter
from bench_ot._problems.equal_columns import EqualColumns
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.masses import input_weights, normalised
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Reduced, reached, refuse_stranded
from bench_ot._problems.transport import TransportFormulation
from bench_ot._support.arrays import Floats, Indices, as_numbers, is_sparse
from bench_ot._support.host import ignoring_float_errors


def listed_inputs(measures: Any, geometry: Geometry) -> list[Any]:
    is_foreign = hasattr(measures, "__array__") and not isinstance(measures, np.ndarray)
    if is_foreign or is_sparse(measures):
        measures = as_numbers(measures, "measures")  # a DataFrame would give its column names
    if not np.iterable(measures) or not (inputs := list(measures)):
        raise ValueError("measures is empty: a barycenter needs at least one input")
    if np.isscalar(inputs[0]):
        raise ValueError("measures must hold one input a row, not a single flat list")
    if geometry.matrices not in (1, len(inputs)):
        raise ValueError(f"there are {len(inputs)} measures but {geometry.matrices} costs")
    return inputs


class BarycenterFormulation(EqualColumns, Balanced, DifferentiableBarycenter):
    kind, plural = "barycenter", "barycenters"
    usual_solvers: ClassVar[tuple[str, ...]] = ("pdasgd-bc", "ibp", "apgd-bc", "sgd-bc", "auto")

    def __init__(self, measures: Any, cost: Any, eta: float, weights: ArrayLike | None) -> None:
        super().__init__(cost, eta)
        inputs = listed_inputs(measures, self.geometry)
        inputs = [normalised(measure, f"measure {a}")[0] for a, measure in enumerate(inputs)]
        for a, measure in enumerate(inputs):
            self.geometry.check_masses(measure, f"measure {a}", axis=0, index=a)
        self._set_masses(inputs, input_weights(weights, len(inputs), "measures"))

    def on_cost(self, cost: Cost, measures: Floats, column_masses: Floats | None) -> Balanced:
        return BarycenterFormulation(measures, cost, self.eta, self.reduced.weights)

    def _usable_columns(self) -> Indices:
        geometry = self.geometry
        if not geometry.forbids:
            return np.arange(geometry.shape[1])
        inputs = {a: self.measures[a] for a in np.flatnonzero(self.weights).tolist()}
        usable = np.all([reached(geometry, a, masses) for a, masses in inputs.items()], axis=0)
        for a, masses in inputs.items():
            refuse_stranded(geometry, a, masses, f"measure {a}", usable)
        return np.flatnonzero(usable)

    def arguments(self) -> dict[str, Any]:
        return {"measures": list(self.measures), "weights": self.weights}

    def _without_offsets(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        if self.is_exact and reduced.is_on_a_line:  # the rest of the cost may not be on one
            return None
        return reduced.geometry.without_offsets(reduced.mu > 0, self.eta, reduced.weights)

    def linear_term(self, v: Floats) -> float:
        return 0.0

    def for_one_input(self, index: int, barycenter: Floats) -> Formulation:
        cost = cost_of(self.geometry.of_input(index))
        return TransportFormulation(self.measures[index], barycenter, cost, self.eta)


class Barycenter(Problem, formulation=BarycenterFormulation):
    r"""The Wasserstein barycenter of several measures, on a fixed support.

    Over the barycenter :math:`q`, and the plans :math:`X_l \ge 0` with row sums ``measures[l]``
    and column sums :math:`q`, minimise

    .. math:: \sum_l w_l (\langle C_l, X_l \rangle + \eta \langle X_l, \ln X_l \rangle).

    At eta = 0, a barycenter on a line takes only a merge of the sorted inputs.

    Parameters
    ----------
    measures : array_like or list of array_like
        The masses of the m inputs, one for each row, flat or in a grid's shape. Each is divided by
        its total.
    cost : array_like, SciPy sparse matrix, Grid, PointCloud, or list
        The cost from an input's n points to the barycenter's k points, as in `Transport`. A list
        has one cost for each input: all arrays, all sparse matrices, or all clouds with one `y`.
    eta : float
        The strength of the entropic regularisation, in the cost's units. It blurs q. 0 is exact.
    weights : array_like, optional
        The m weights w, which are divided by their total. They are equal by default.

    Raises
    ------
    ValueError
        If `Transport` would refuse the masses, the cost or eta, except that totals may differ. Also
        if the weights are negative, all zero, or not one for each input.

    Examples
    --------
    The barycenter of a point mass at 0 and one at 4, with weights 1 and 3, is a point mass at 3.

    >>> piles = [[1, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
    >>> problem = bo.Barycenter(piles, bo.Grid(5), eta=0, weights=[1, 3])
    >>> bo.solve(problem).barycenter.round(6)
    array([0., 0., 0., 1., 0.])
    """

    @ignoring_float_errors
    def __init__(
        self, measures: Any, cost: Any, *, eta: float, weights: ArrayLike | None = None
    ) -> None:
        super().__init__(BarycenterFormulation(measures, cost, eta, weights))

    @property
    def measures(self) -> tuple[Floats, ...]:
        """The masses of each input, with a total of 1."""
        return self._inner.measures

    @property
    def weights(self) -> Floats:
        """The inputs' weights, (m,), with a total of 1."""
        return self._inner.weights
