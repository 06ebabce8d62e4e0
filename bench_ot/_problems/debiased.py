"""The debiased barycenter (Janati, Cuturi and Gramfort, 2020).

At the solution, the weighted mean d of the potentials is the potential of the transport from the
barycenter to itself. An iterate therefore needs no other variable than the potentials.
"""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.offsets import Offsets
from bench_ot._problems.barycenter import Barycenter, BarycenterFormulation
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Reduced, unless_all
from bench_ot._problems.sweep import Sweep
from bench_ot._support.arrays import Floats, number
from bench_ot._support.host import ignoring_float_errors


class DebiasedFormulation(BarycenterFormulation):
    kind, plural = "debiased", "debiased barycenters"
    usual_solvers = ("ibp", "auto")
    has_concave_dual = False  # its `dual` is the objective at a saddle point

    def __init__(self, measures: Any, cost: Any, eta: float, weights: ArrayLike | None) -> None:
        super().__init__(measures, cost, number(eta, "eta"), weights)
        if not self.geometry.is_symmetric():
            raise ValueError(
                "a debiased barycenter needs one finite, symmetric cost: "
                "the inputs and the barycenter must lie on the same points, "
                "and a graph must be undirected and have no separate components"
            )

    @cached_property
    def _symmetric(self) -> tuple[Geometry, Floats]:
        return self.geometry.symmetrised(self.eta)

    def _without_offsets(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        # An offset of the columns adds twice as much to OT(q, q) as to OT(mu, q), so it cancels.
        (symmetric, halves), size = self._symmetric, self.geometry.shape[0]
        if symmetric is self.geometry:
            return None
        rows, columns = (unless_all(kept, size) for kept in (reduced.rows, reduced.columns))
        offsets = Offsets(halves[None, reduced.rows], halves[None, reduced.columns])
        return symmetric.select(reduced.inputs, rows, columns), offsets

    @cached_property
    def self_geometry(self) -> Geometry:
        """The cost among the barycenter's points, in the order in which solvers see them."""
        columns = unless_all(self.reduced.columns, self.geometry.shape[1])
        return self._symmetric[0].select(np.array([0]), columns, columns)

    @cached_property
    def blurred(self) -> BarycenterFormulation:
        """The ordinary entropic barycenter, on the same reduced problem."""
        twin = object.__new__(BarycenterFormulation)
        vars(twin).update(self.__getstate__(), reduced=self.reduced)
        return twin

    def neighbour_cost(self) -> float:
        return self.self_geometry.neighbour_cost()

    def self_lse(self, operator: GibbsOperator, d: Floats, eta: float) -> Floats:
        """The log-sum-exp of each row of d - C / eta, among the barycenter's points."""
        operator.meter.charge(self.reduced.k / (self.reduced.m * self.reduced.n))
        return operator.operator_for(self.self_geometry).row_lse(d[None], eta)[0]

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        reduced = self.reduced
        d = reduced.weights @ v
        log_self_marginal = d + self.self_lse(operator, d, eta)
        state = super().sweep(operator, v, eta)
        self_marginal = np.exp(np.minimum(log_self_marginal, 300.0))
        return dataclasses.replace(
            state,
            step=state.step + (reduced.weights @ state.log_q - log_self_marginal) / 2,
            residual=state.residual + float(np.abs(self_marginal - state.target).sum()),
            dual=state.dual + (1 - float(self_marginal.sum())) / 2,
            gain=0.0,
        )

    def centre(self, v: Floats) -> Floats:
        return v

    def why_no_error(self) -> str:
        return "no reference pins a debiased barycenter's fine detail, so use tol and not error"

    def why_no_gap(self) -> str:
        return "a debiased barycenter has no certified gap; use tol="

    def reference_tol(self, tol: float) -> float:
        return 0.1 * tol  # it converges very slowly at high accuracy


class DebiasedBarycenter(Barycenter, formulation=DebiasedFormulation):
    r"""The barycenter without the entropic blur (Janati, Cuturi and Gramfort, 2020).

    With :math:`\mathrm{OT}` the optimal value of `Transport`, and :math:`\mu_l` the inputs,
    minimise over the barycenter :math:`q`

    .. math:: \sum_l w_l \mathrm{OT}(\mu_l, q) - \frac{1}{2} \mathrm{OT}(q, q).

    Its result has no gap, and `tol` does not bound the error in details that are finer than the
    blur. See docs/guide.md.

    Parameters
    ----------
    measures : array_like or list of array_like
        The masses of the inputs, as in `Barycenter`.
    cost : array_like, Grid or PointCloud
        One finite, symmetric cost: the inputs and the barycenter lie on the same points.
    eta : float
        The strength of the entropic regularisation, in the cost's units. It must be positive.
    weights : array_like, optional
        The inputs' weights, as in `Barycenter`.

    Raises
    ------
    ValueError
        If `Barycenter` would refuse the arguments, eta is 0, or the cost is not of that form.

    Examples
    --------
    For two Gaussians of variance 4, the result has variance 4, to which `Barycenter` adds eta / 2.

    >>> x = np.arange(41)
    >>> bumps = np.exp(-((x - [[15], [25]]) ** 2) / 8)
    >>> for kind in bo.DebiasedBarycenter, bo.Barycenter:
    ...     q = bo.solve(kind(bumps, bo.Grid(41, spacing=1), eta=6)).barycenter
    ...     print(f"mean {q @ x:.1f}, variance {q @ (x - 20) ** 2:.1f}")
    mean 20.0, variance 4.0
    mean 20.0, variance 7.0
    """

    @ignoring_float_errors
    def __init__(
        self, measures: Any, cost: Any, *, eta: float, weights: ArrayLike | None = None
    ) -> None:
        Problem.__init__(self, DebiasedFormulation(measures, cost, eta, weights))
