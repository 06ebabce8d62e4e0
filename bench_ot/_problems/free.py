"""The barycenter of point clouds, on a free support."""

import copy
import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry, GibbsOperator
from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.clouds.point_cloud import PointCloud, PointClouds
from bench_ot._geometry.clouds.points import checked_points, points_and_masses
from bench_ot._geometry.cost import cost_of
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._geometry.offsets import Offsets
from bench_ot._plans.base import Plans
from bench_ot._plans.rounded import RoundedPlans
from bench_ot._problems.balanced import ExactMarginals, ExactRows
from bench_ot._problems.formulation import Formulation, checked_eta
from bench_ot._problems.free_support import FreeSupport, mean_quantiles, spread_of, starting_points
from bench_ot._problems.masses import input_weights, normalised
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Reduced
from bench_ot._problems.sweep import ExactDual, Sweep
from bench_ot._problems.transport import TransportFormulation
from bench_ot._support import machine
from bench_ot._support.arrays import (
    ROUNDING,
    Floats,
    Indices,
    as_numbers,
    frozen,
    integer,
    is_sparse,
    weighted_sum,
)
from bench_ot._support.host import ignoring_float_errors


def _clouds(clouds: Any) -> tuple[list[Floats], Sequence[Any]]:
    """Checks the clouds. Returns each one's points, and the masses paired with them or None."""
    if is_sparse(clouds):
        raise ValueError("clouds must be a list of arrays of points, not one sparse matrix")
    if not np.iterable(clouds) or not (given := list(clouds)):
        raise ValueError("clouds is empty: a barycenter needs at least one input")
    if np.isscalar(given[0]):
        raise ValueError("clouds must be a list of arrays of points, not a single flat list")
    points, masses = zip(*map(points_and_masses, given), strict=True)
    checked = [frozen(checked_points(x, f"cloud {a}")) for a, x in enumerate(points)]
    for a, x in enumerate(checked):
        if x.shape[1] != checked[0].shape[1]:
            raise ValueError(
                f"cloud {a} has dimension {x.shape[1]} and cloud 0 has {checked[0].shape[1]}"
            )
    return checked, masses


def _masses(masses: Any, clouds: Sequence[Floats], paired: Sequence[Any]) -> list[Floats]:
    if masses is not None and any(each is not None for each in paired):
        raise ValueError("give masses either in (points, masses) pairs or as masses=, not both")
    masses = as_numbers(masses, "masses") if is_sparse(masses) else masses
    given = paired if masses is None else masses
    if not np.iterable(given) or len(given := list(given)) != len(clouds) or np.isscalar(given[0]):
        raise ValueError(f"masses must hold one array, or None, for each of {len(clouds)} clouds")
    measures = []
    for a, (each, x) in enumerate(zip(given, clouds, strict=True)):
        measures.append(normalised(np.ones(len(x)) if each is None else each, f"masses {a}")[0])
        if (shape := measures[a].shape) != (len(x),):
            raise ValueError(f"cloud {a} has {len(x)} points but masses of shape {shape}")
    return measures


def _mean(masses: Floats, points: Floats) -> Floats:
    anchor = points[masses.argmax()]
    return anchor + masses @ (points - anchor)


class FreeFormulation(ExactRows):
    """The transports from each cloud onto one `support`, whose points have equal masses.

    In the reduced problem, each cloud is translated to have its mean at 0, and the support by the
    weighted mean of those translations.
    """

    kind, plural = "free", "free-support barycenters"
    usual_solvers: ClassVar[tuple[str, ...]] = ("fixed-point", "auto")
    has_barycenter, has_concave_dual, takes_cost = True, False, False
    outer: FreeSupport

    def __init__(
        self,
        clouds: list[Floats],
        size: int,
        eta: float,
        measures: list[Floats],
        weights: ArrayLike | None,
    ) -> None:
        """It takes the clouds and their masses as `_clouds` and `_masses` have checked them."""
        self.clouds, self.size = clouds, integer(size, "size")
        shares = input_weights(weights, len(measures), "clouds")
        needed = 100.0 * self.size * (self.clouds[0].shape[1] + 2 * len(measures))
        machine.require_memory(needed, "this barycenter", "use a smaller size")
        self._means = np.array([_mean(*pair) for pair in zip(measures, self.clouds, strict=True)])
        self.mean = _mean(shares, self._means)
        self.centred = [x - mean for x, mean in zip(self.clouds, self._means, strict=True)]
        spread = spread_of(self.centred, measures, shares, eta)
        self.outer = FreeSupport(self._start(measures, shares, spread), self.mean, spread, eta)
        points = self.outer.as_given
        super().__init__(PointClouds.of([PointCloud(x, points) for x in self.clouds]), eta)
        self._set_masses(measures, shares, frozen(np.full(self.size, 1 / self.size)))

    def _start(self, measures: list[Floats], weights: Floats, spread: float) -> Floats:
        heaviest = int(weights.argmax())
        return starting_points(self.centred[heaviest], measures[heaviest], self.size, spread)

    @property
    def support(self) -> Floats:
        return self.outer.value

    def with_outer(self, value: Floats) -> "FreeFormulation":
        other = copy.copy(self)  # a copy has no cached `reduced`
        other.outer, geometry = dataclasses.replace(self.outer, value=value), self.geometry
        assert isinstance(geometry, CloudGeometry | CloudsGeometry)
        other.cost = cost_of(geometry.onto(other.outer.as_given))
        return other

    def _usable_columns(self) -> Indices:
        return np.arange(self.size)

    @cached_property
    def reduced(self) -> Reduced:
        return self._reduced(lambda rows: rows, self._columns)  # the support keeps its order

    def _without_offsets(self, reduced: Reduced) -> tuple[Geometry, Offsets]:
        geometry, means = reduced.geometry, self._means[reduced.inputs]
        given = [geometry.of_input(a) for a in range(reduced.m)]
        x = np.array([part.sources for part in given if isinstance(part, CloudGeometry)])
        x, moves = x - means[:, None], means - self.mean
        rows = np.einsum("ad,aid->ai", moves, 2 * x + moves[:, None])
        offsets = Offsets(rows, -2 * moves @ self.support.T)
        if reduced.m == 1:
            return CloudGeometry(x[0], self.support, SQEUCLIDEAN), offsets
        return CloudsGeometry(x, self.support[None], SQEUCLIDEAN), offsets

    def offsets_value(self, offsets: Offsets | None) -> float:
        if offsets is None:
            return 0.0
        by_rows = weighted_sum(self.reduced.mu, offsets.rows)
        return float(self.reduced.weights @ (by_rows + offsets.columns.mean(axis=1)))

    def arguments(self) -> dict[str, Any]:
        masses = {"masses": list(self.measures), "weights": self.weights}
        return {"clouds": list(self.clouds), "size": self.size, **masses}

    def describe(self) -> str:
        points = f"{self.size} points in {self.support.shape[1]}-D"
        return f"{len(self.clouds)} inputs, {points}, eta={self.eta:.4g}"

    def linear_term(self, v: Floats) -> float:
        return float(self.reduced.weights @ v.mean(axis=1))

    def _gain(self, progress: float) -> float:
        return 0.0

    def sweep(self, operator: GibbsOperator, v: Floats, eta: float) -> Sweep:
        """A second pass finds the mean of the mass sent to each point, for the support residual."""
        state = super().sweep(operator, v, eta)
        u, moves = self.row_potentials(state, eta), -self.support
        operator.meter.charge(1)
        for a, weight in enumerate(self.reduced.weights):
            back = self.reduced.geometry.of_input(a).transposed()
            assert isinstance(back, CloudGeometry)
            moves += weight * operator.factory(back).row_means(u[a], back.targets, eta)[1]
        return dataclasses.replace(state, residual=state.residual + self.outer.residual(moves))

    def residual(self, plans: Plans) -> float:
        raise ValueError(f"{self.plural} are judged by their potentials")

    def feasible(self, plans: Plans) -> Plans | None:
        return RoundedPlans(plans, self.reduced.mu, self.barycenter(plans))

    def barycenter(self, plans: Plans) -> Floats:
        assert self.column_masses is not None
        return self.column_masses

    def why_no_gap(self) -> str | None:
        return "a free support makes the problem non-convex, so it has no certified gap; use tol="

    def why_no_error(self) -> str | None:
        return "a free support has many local optima and no reference, so use tol and not error"

    def reference_tol(self, tol: float) -> float | None:
        return None

    def for_one_input(self, index: int, barycenter: Floats) -> Formulation:
        cost = cost_of(self.geometry.of_input(index))
        return TransportFormulation(self.measures[index], barycenter, cost, self.eta)


class FreeWithoutEntropy(ExactMarginals, FreeFormulation):
    """At eta = 0, where each transport onto the support is a linear programme of its own."""

    constraint = None

    def _feasible_columns(self, plans: Plans) -> Floats:
        return self.barycenter(plans)

    def residual(self, plans: Plans) -> float:
        moves = -self.support
        for a, weight in enumerate(self.reduced.weights):
            part = self.reduced.geometry.of_input(a)
            assert isinstance(part, CloudGeometry)
            moves += weight * self.size * plans.apply(a, part.sources, transpose=True)
        return super().residual(plans) + self.outer.residual(moves)


class FreeOnALine(FreeWithoutEntropy):
    """At eta = 0 on a line, the plans onto a sorted support are the same wherever its points are.

    So the objective is a parabola in the points, and solvers start from its minimum.
    """

    usual_solvers = ("exact",)
    has_concave_dual = True
    why_no_gap, why_no_error = Formulation.why_no_gap, Formulation.why_no_error
    reference_tol = Formulation.reference_tol
    residual = ExactMarginals.residual  # the gap covers the support

    def _start(self, measures: list[Floats], weights: Floats, spread: float) -> Floats:
        self._best = mean_quantiles(self.centred, measures, weights, self.size)
        return self._best

    def exact_dual(self, g: Floats) -> ExactDual:
        """It bounds the objective at every support, since it takes off what the best one gains."""
        dual = super().exact_dual(g)
        gain = float(np.square(np.sort(self.support, axis=0) - self._best).mean())
        return ExactDual(dual.f, dual.g, dual.value - gain, dual.error + 4 * ROUNDING * gain)


class FreeBarycenter(Problem, formulation=FreeFormulation):
    r"""The Wasserstein barycenter of point clouds, on a free support.

    Over `size` points of equal mass, and the plans :math:`X_l` from each cloud onto them, minimise

    .. math:: \sum_l w_l (\langle C_l, X_l \rangle + \eta \langle X_l, \ln X_l \rangle).

    :math:`C_l` holds the squared distances from cloud :math:`l` to the points, which are returned
    as `Result.support`. The problem is not convex, so a converged result is only stationary: the
    plans are optimal for the points, and each point is the mean of the mass that is sent to it. The
    member `cost` is the cost to the points from which solvers start.

    At eta = 0 the plans are exact and sparse. On a line, the result is then the global optimum,
    with a certified gap: each point is the mean of the inputs' averaged quantile function over its
    share of the levels.

    Parameters
    ----------
    clouds : list of array_like
        Each input's points, of shape (n_l, d), or (n_l,) on a line. As in `distances`, an input may
        be a tuple ``(points, masses)`` with points of shape (n_l, d), in place of `masses`.
    size : int
        How many points the barycenter has.
    eta : float
        The entropic regularisation, a squared distance. It draws the points together, and may
        be 0.
    masses : list, optional
        For each cloud, its points' masses (n_l,), or None for equal ones. Each is divided by its
        total.
    weights : array_like, optional
        The inputs' weights, as in `Barycenter`.

    Raises
    ------
    ValueError
        If the clouds differ in dimension, a point is not finite, or `Barycenter` would refuse the
        masses or the weights.

    Examples
    --------
    On a line, the barycenter averages the inputs' sorted points.

    >>> problem = bo.FreeBarycenter([[0, 10], [16, 2]], size=2, eta=0)
    >>> bo.solve(problem).support.ravel()
    array([ 1., 13.])

    In the plane, with three times as much mass at the first cloud's first point:

    >>> clouds = [(np.array([[0, 0], [8, 0]]), [3, 1]), np.array([[0, 4]])]
    >>> sorted(bo.solve(bo.FreeBarycenter(clouds, size=4, eta=0)).support.round(9).tolist())
    [[0.0, 2.0], [0.0, 2.0], [0.0, 2.0], [4.0, 2.0]]
    """

    _inner: FreeFormulation

    @ignoring_float_errors
    def __init__(
        self,
        clouds: Any,
        *,
        size: int,
        eta: float,
        masses: Any = None,
        weights: ArrayLike | None = None,
    ) -> None:
        eta, (points, paired) = checked_eta(eta), _clouds(clouds)
        exact = FreeOnALine if points[0].shape[1] == 1 else FreeWithoutEntropy
        measures = _masses(masses, points, paired)
        super().__init__((FreeFormulation if eta else exact)(points, size, eta, measures, weights))

    @property
    def clouds(self) -> tuple[Floats, ...]:
        """Each input's points, (n_l, d)."""
        return tuple(self._inner.clouds)

    @property
    def size(self) -> int:
        """How many points the barycenter has."""
        return self._inner.size

    @property
    def masses(self) -> tuple[Floats, ...]:
        """The masses of each input's points, with a total of 1."""
        return self._inner.measures

    @property
    def weights(self) -> Floats:
        """The inputs' weights, (m,), with a total of 1."""
        return self._inner.weights
