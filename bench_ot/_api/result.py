"""The public result of a run, with the points and inputs that have no mass put back."""

import base64
import html
import io
import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._engine import barycenter_gradients, gradients, light_inputs, maps, matching
from bench_ot._engine.outcome import Checkpoint, Outcome
from bench_ot._engine.readings import OfGradient, OfPlans, OfPotentials, Reading, Readings
from bench_ot._engine.score import Score
from bench_ot._engine.small_barycenters import KernelFirst
from bench_ot._geometry.protocols import Embedded, HasSparseRows, OnGrid
from bench_ot._plans.base import Plans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import formulation_of
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, finite_copy, integer, is_sparse
from bench_ot._support.files import PathLike, plain
from bench_ot._support.front import Front
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.pairs import Pairs
from bench_ot._version import VERSION

FORMAT_VERSION = 1
USUAL = OfPlans()


class ConvergenceWarning(UserWarning):
    """A run missed its target, or float64 cannot resolve a value that was read from its result.

    Examples
    --------
    To turn the warning into an error:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=bo.ConvergenceWarning):
    ...     try:
    ...         bo.solve(bo.make_problem("gaussians"), "ibp", max_passes=2)
    ...     except bo.ConvergenceWarning:
    ...         print("two passes are too few")
    two passes are too few
    """


def warn(complaint: str) -> None:
    warnings.warn(complaint, ConvergenceWarning, stacklevel=2)


class Result(Front[Outcome]):
    """What `solve` returns: the best iterate of a run, its accuracy, and how the run ended.

    An attribute that does not apply is None, and a costly one is computed when you first read it.
    Plans, maps and duals may be refined at that moment; see docs/accuracy.md. In the shapes below,
    a problem has m inputs (1 for transport) of n points each, and k target points.

    Attributes
    ----------
    problem : problem
        The problem that was solved.

    Examples
    --------
    The optimum of this problem is ``-eta ln(2 + 2 exp(-1 / eta))``.

    >>> result = bo.solve(bo.Transport(None, None, [[0, 1], [1, 0]], eta=0.5))
    >>> result.solver, result.status, result.barycenter
    ('auto', 'converged', None)
    >>> print(f"{result.objective:.4f} {-0.5 * np.log(2 + 2 * np.exp(-2)):.4f}")
    -0.4100 -0.4100
    >>> print(result.residual <= 1e-6, result.gap <= 1e-6)
    True True
    """

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.problem = outcome.problem

    @cached_property
    def solver(self) -> str:
        """The solver's name, with the options that differ from their defaults."""
        return self._inner.info.solver

    @cached_property
    def options(self) -> dict[str, Any]:
        """The solver's options, by name."""
        return self._inner.info.options

    @cached_property
    def status(self) -> str:
        """How the run ended.

        It is one of "converged", "max_passes", "max_seconds", "stalled", "interrupted", "failed"
        and "declined". See docs/guide.md#solving for their meanings.
        """
        return self._inner.info.status

    @cached_property
    def message(self) -> str:
        """Why the run failed or was declined, or how float64 limits it. It is usually empty."""
        return self._inner.info.message

    @cached_property
    def passes(self) -> float | None:
        """The work done, in passes over the cost, or None if the solver's work is not counted."""
        return self._inner.info.passes

    @cached_property
    def seconds(self) -> float:
        """The solver's time, without the referee's and without `setup_seconds`."""
        return self._inner.info.seconds

    @cached_property
    def setup_seconds(self) -> float:
        """The time spent on importing and compiling, which `seconds` leaves out."""
        return self._inner.info.setup_seconds

    @cached_property
    def trace(self) -> tuple[Checkpoint, ...]:
        """The run's checkpoints, in order.

        Each has `passes`, `seconds` and the solver's own `estimate` of the residual. It also has
        `residual`, `objective`, `gap`, `error` and `suboptimality`, which are None unless the
        referee computed them at that checkpoint.
        """
        return self._inner.info.trace

    @cached_property
    def _readings(self) -> Readings:
        return Readings(self._inner, warn)

    @property
    def _score(self) -> Score | None:
        return self._inner.score

    @property
    def _formulation(self) -> Formulation:
        """The problem's formulation, with any outer variable at the value that was found."""
        stated = formulation_of(self.problem)
        return self._score.formulation if stated.outer and self._score else stated

    @property
    def converged(self) -> bool:
        """Whether the run met its target, as judged by the referee."""
        return self._inner.converged

    @property
    @ignoring_float_errors
    def objective(self) -> float | None:
        """The problem's objective, including the entropic term.

        It is computed as the dual value of the potentials. It is therefore a lower bound on the
        optimum, except for a debiased or a free-support barycenter.
        """
        return metrics.objective if (metrics := self._inner.metrics) else None

    @property
    @ignoring_float_errors
    def residual(self) -> float | None:
        """The l1 error of the plans' marginals, relative to their total mass."""
        return self._inner.residual

    @cached_property
    @ignoring_float_errors
    def gap(self) -> float | None:
        """A certified bound on how far the rounded plans' objective is above the optimum."""
        return self._score.gap if self._score else None

    @cached_property
    @ignoring_float_errors
    def error(self) -> float | None:
        """The l1 distance to a reference barycenter, which is computed first if necessary."""
        return self._score.error if self._score else None

    @cached_property
    @ignoring_float_errors
    def suboptimality(self) -> float | None:
        """How far the rounded plans' objective is above that of a reference solution."""
        return self._score.suboptimality if self._score else None

    @cached_property
    def transport_cost(self) -> float | None:
        """The cost ``<C, X>`` of the plan, without the entropic term.

        For a barycenter it is the weighted sum over the inputs. At eta = 0 the plans are rounded
        first.
        """
        summary = self._inner.summary
        return summary.transport_cost if summary else self._priced()

    @ignoring_float_errors
    def _priced(self) -> float | None:
        if self._score is None:
            return None
        plans = self._score.feasible if self._formulation.is_exact else self._score.plans
        return None if plans is None else self._formulation.transport_cost(plans)

    @cached_property
    @ignoring_float_errors
    def barycenter(self) -> Floats | None:
        """The barycenter's masses, of shape (k,), or in the grid's shape if the inputs had it."""
        return self._inner.barycenter

    @cached_property
    @ignoring_float_errors
    def support(self) -> Floats | None:
        """A `FreeBarycenter`'s points, of shape (size, d). `barycenter` has their masses."""
        outer = self._score and self._formulation.outer
        return outer.as_given if outer and outer.name == "support" else None

    @cached_property
    @ignoring_float_errors
    def potentials(self) -> Floats | None:
        """The column potentials in the cost's units, of shape (k,) or (m, k).

        They are ``-inf`` where a column has no mass. `solve` takes them as ``init``.
        """
        if self._score is None or self._score.iterate.potentials is None:
            return None
        g = self._readings.score(OfPotentials()).iterate.potentials
        return None if g is None else self._formulation.full_potentials(g)

    def _input(self, index: int | None) -> int:
        inputs = len(self._formulation.measures)
        if index is None and inputs > 1:
            raise ValueError("a barycenter has one plan for each input: say which, as in plan(0)")
        index = integer(0 if index is None else index, "the input's index", minimum=0)
        if index >= inputs:
            raise ValueError(f"there is no input {index}: there are {inputs}")
        return index

    def _score_of(
        self, index: int | None, reading: Reading | None = USUAL
    ) -> tuple[Score, Plans, int, int]:
        """For one input: its score, the set of plans, its index in that set, and its size."""
        formulation, score = self._formulation, self._score
        if score is None or score.plans is None:
            raise ValueError(f"this result has no plan: {self.message or 'the solver gave none'}")
        index = self._input(index)
        points = formulation.measures[index].size
        score, is_separate = self._readings.of_input(index, reading)
        assert score.plans is not None
        if is_separate:
            return score, score.formulation.lifted_plans(score.plans), 0, points
        place = int(np.searchsorted(formulation.reduced.inputs, index))
        return score, formulation.lifted_plans(score.plans), place, points

    @ignoring_float_errors
    def marginals(self, index: int | None = None) -> tuple[Floats, Floats]:
        """The row sums and the column sums of `plan`, computed without building it.

        Where they differ from the given masses, mass was created, destroyed or left in place.

        Parameters
        ----------
        index : int, optional
            As for `plan`.

        Returns
        -------
        sent, received : ndarray
            The row sums and the column sums, in the shapes of the given masses.

        Examples
        --------
        >>> problem = bo.PartialTransport([2, 2], [5], [[1], [4]], eta=0, mass=3)
        >>> sent, received = bo.solve(problem).marginals()
        >>> sent.round(6), received.round(6)
        (array([2., 1.]), array([3.]))
        """
        score, plans, place, points = self._score_of(index)
        formulation, given = score.formulation, self._formulation
        if formulation.is_exact and score.feasible:
            plans = formulation.lifted_plans(score.feasible)
        rows, columns = map(np.zeros, formulation.geometry.shape)
        rows[formulation.reduced.rows] = plans.rows[place]
        columns[formulation.reduced.columns] = plans.columns[place]
        like = self.barycenter if given.column_masses is None else given.column_masses
        assert like is not None
        shape = given.measures[self._input(index)].shape
        return rows[:points].reshape(shape), columns.reshape(like.shape)

    @ignoring_float_errors
    def plan(
        self, index: int | None = None, *, rounded: bool | None = None, sparse: bool = False
    ) -> Any:
        """The plan: how much mass goes from each source to each target.

        Parameters
        ----------
        index : int, optional
            Which input's plan to return. It is required for a barycenter of several inputs.
        rounded : bool, optional
            Whether to round the plan so that it is exactly feasible. The default is True at eta = 0
            and False otherwise. The marginals of an unrounded plan are off by the residual.
        sparse : bool, default False
            Whether to return a sparse array. It holds all of an exact plan, and all but 1e-9 of
            each row's mass in any other plan.

        Returns
        -------
        ndarray or scipy.sparse.csr_array
            Of shape (n, k).

        Raises
        ------
        ValueError
            If the result has no plan or no such input, there is no feasible plan to round to, or
            the array would not fit in memory.

        Examples
        --------
        A quarter of the mass has to cross over.

        >>> result = bo.solve(bo.Transport([3, 1], [2, 2], [[0, 1], [1, 0]], eta=0))
        >>> result.plan().round(6)
        array([[0.5 , 0.25],
               [0.  , 0.25]])
        >>> result.plan(sparse=True).nnz
        3
        """
        score, plans, place, points = self._score_of(index, None if rounded else USUAL)
        formulation = score.formulation
        reduced, (n, k) = formulation.reduced, formulation.geometry.shape
        if not sparse:
            advice = "plan(sparse=True) and apply() need no such array"
            machine.require_memory(24.0 * n * k, f"a {n} x {k} plan", advice)
        rounded = formulation.is_exact if rounded is None else rounded
        if rounded:
            if score.feasible is None:
                raise ValueError("the forbidden pairs leave no feasible plan to round to")
            plans = formulation.lifted_plans(score.feasible)
        if sparse:
            i, j, masses = plans.sparse(place)
            return Pairs(reduced.rows[i], reduced.columns[j], masses).as_scipy((points, k))
        full = np.zeros((n, k))
        full[np.ix_(reduced.rows, reduced.columns)] = plans.dense(place)
        if rounded and self._score and score is not self._score:
            return light_inputs.certified(self._score, index or 0, full[:points])
        return full[:points]

    def matching(self) -> tuple[Indices, Indices]:
        """The pairs of points that an exact plan joins, if no point has two partners.

        That is so at eta = 0 between equal numbers of equal masses, even if costs tie, and in
        partial transport of a whole number of equal masses. Points that move no mass are left out.
        The pairs of a run that has not `converged` need not be the best ones.

        Returns
        -------
        rows, columns : ndarray of int
            Source ``rows[e]`` goes to target ``columns[e]``, and the rows ascend, as in SciPy's
            ``linear_sum_assignment``. On a grid they are indices into the flattened masses.

        Raises
        ------
        ValueError
            If eta is positive, the problem is a barycenter, the result has no plan, or the plan
            splits a point's mass. The message gives the cause.

        Examples
        --------
        >>> cost = np.array([[4, 1, 3], [2, 0, 5], [3, 2, 2]])
        >>> rows, columns = bo.solve(bo.Transport(None, None, cost, eta=0)).matching()
        >>> print(rows, columns, cost[rows, columns].sum())
        [0 1 2] [1 0 2] 5

        Between sets of different sizes, partial transport leaves some points unmatched.

        >>> problem = bo.PartialTransport([1, 1, 1], [1, 1], cost[:, 1:], eta=0, mass=2)
        >>> print(*bo.solve(problem).matching())
        [1 2] [0 1]
        """
        return matching.pairs_of(self._inner)

    def _with_potentials(self, index: int | None) -> tuple[Score, bool]:
        if self._score is None or self._score.iterate.potentials is None:
            reason = self.message or "the solver gave none"
            raise ValueError(f"this result has no potentials: {reason}")
        return self._readings.of_input(self._input(index), OfPotentials())

    @ignoring_float_errors
    def duals(self, index: int | None = None) -> tuple[Floats, Floats]:
        """The potentials of the rows and of the columns, in the cost's units.

        At eta = 0, ``f_i + g_j <= C_ij``, with equality where an optimal plan has mass. Otherwise
        the plan is ``a_i b_j exp((f_i + g_j - C_ij) / eta)``, for its marginals a and b. For
        transport, ``<a, f> = <b, g>``. For unequal masses, see docs/unbalanced.md.

        Parameters
        ----------
        index : int, optional
            As for `plan`.

        Returns
        -------
        f, g : ndarray
            Of shapes (n,) and (k,). They are finite at points without mass too.

        Raises
        ------
        ValueError
            If the solver gave no potentials, or there is no such input.

        Examples
        --------
        The potentials add up to the cost on the three pairs that the plan uses, and to less on the
        fourth.

        >>> f, g = bo.solve(bo.Transport([3, 1], [2, 2], [[1, 2], [5, 1]], eta=0)).duals()
        >>> (f[:, None] + g).round(6) + 0.0
        array([[1., 2.],
               [0., 1.]])
        """
        (score, is_separate), index = self._with_potentials(index), self._input(index)
        # An input that was solved separately had a different entropy term there.
        if is_separate and self._formulation.rho:
            return self._formulation.duals(score.full_potentials(), index, None)
        index = 0 if is_separate else index
        return score.formulation.duals(score.full_potentials(index), index, score.barycenter)

    @ignoring_float_errors
    def gradient(self, name: str, *, of: ArrayLike | None = None) -> Any:
        """The gradient of the optimal objective, or of a linear function of the barycenter.

        At eta = 0 the optimum may have a kink, and then this is a subgradient.

        Parameters
        ----------
        name : {"a", "b", "x", "y", "measures", "weights", "cost"}
            The variable. Transport has the source or target masses, and the source or target
            points. A barycenter has its measures and its weights. Both have the entries of the
            cost. The gradient in masses or weights that the problem normalises is that at the
            normalised ones, and is orthogonal to them.
        of : array_like, optional
            In the barycenter's shape. It makes this the gradient of ``<of, barycenter>``, so pass
            a loss's gradient in the barycenter to get that in the variable. All the variables
            share one linear solve.

        Returns
        -------
        ndarray, scipy.sparse.csr_array or list
            It has the variable's shape, and is sparse for a sparse cost. It is a list if each input
            has a size, or a sparse cost, of its own. For transport's cost it is the plan.

        Raises
        ------
        ValueError
            If the kind of problem has no gradients, the name is unknown, or it names points and the
            cost is a matrix, or a function without a gradient. Also if `of` is given for transport
            or at eta = 0, is not finite, or has another shape.

        Examples
        --------
        Each point has half the mass and goes 3 to the right, so its gradient is ``0.5 * 2 * -3``.

        >>> problem = bo.Transport(None, None, bo.PointCloud([0, 1], [3, 4]), eta=0)
        >>> bo.solve(problem).gradient("x").round(6)
        array([[-3.],
               [-3.]])

        The barycenter of point masses at 2 and 8 has the mean ``(2 w0 + 8 w1) / (w0 + w1)``.

        >>> problem = bo.Barycenter(np.eye(11)[[2, 8]], bo.Grid(11, spacing=1), eta=2)
        >>> bo.solve(problem).gradient("weights", of=np.arange(11)).round(3)
        array([-3.,  3.])
        """
        formulation = self._formulation
        if reason := formulation.why_no_gradient():
            raise ValueError(reason)
        if formulation.has_barycenter:
            return self._of_barycenter(name, of)
        if of is not None:
            raise ValueError(f"of= weighs a barycenter's masses, and {formulation.plural} has none")
        axis = gradients.axis_of(name, formulation.geometry, others=["cost"])
        if name == "cost":
            return self.plan(sparse=isinstance(formulation.geometry, HasSparseRows))
        if name in gradients.POINTS:
            return self._in_points(axis)
        gradient = formulation.mass_gradient(self._with_potentials(0)[0].full_potentials(), axis)
        return gradient.reshape(formulation.given_masses[axis].shape)

    @cached_property
    def _barycenter_gradients(self) -> KernelFirst:
        return KernelFirst(self._inner, self._readings, warn)

    def _of_barycenter(self, name: str, of: ArrayLike | None) -> Any:
        barycenter_gradients.check_name(name)
        if of is not None and self._formulation.is_exact:
            raise ValueError(
                "at eta = 0 the barycenter need not be unique or continuous, so it has no "
                "gradient; leave out of= for the objective's, or use a positive eta"
            )
        if self._score is None or self._score.iterate.potentials is None:
            reason = self.message or "the solver gave none"
            raise ValueError(f"a gradient needs potentials, and this result has none: {reason}")
        if self._formulation.is_exact:
            return barycenter_gradients.at_eta_zero(name, self._inner, self._readings, self.plan)
        if of is None:
            return self._barycenter_gradients.of_objective(name)
        assert self.barycenter is not None
        values, shape = finite_copy(of, "of"), self.barycenter.shape
        if values.shape not in (shape, (math.prod(shape),)):
            raise ValueError(f"of must have the barycenter's shape {shape}, not {values.shape}")
        return self._barycenter_gradients.of_barycenter(name, values.ravel())

    def _in_points(self, axis: int) -> Floats:
        score, plans, _, _ = self._score_of(0, None)
        found = gradients.in_points(score, axis)
        unit = gradients.gradient_scale(self._embedded(0), axis) * plans.rows.sum()
        better = self._score_of(0, OfGradient.varying_by(np.abs(found).max() / unit))[0]
        return found if better is score else gradients.in_points(better, axis)

    def _product(
        self, values: Floats, index: int | None, reading: Reading, *, transpose: bool = False
    ) -> Floats:
        """Multiplies values of shape (points, channels) by the plan or by its transpose."""
        score, plans, place, points = self._score_of(index, reading)
        reduced, (n, k) = score.formulation.reduced, score.formulation.geometry.shape
        if transpose:
            full, padded = (
                np.zeros((k, values.shape[1])),
                np.pad(values, ((0, n - points), (0, 0))),
            )
            full[reduced.columns] = plans.apply(place, padded[reduced.rows], transpose=True)
            return full
        full = np.zeros((n, values.shape[1]))
        full[reduced.rows] = plans.apply(place, values[reduced.columns])
        return full[:points]

    @ignoring_float_errors
    def apply(
        self, values: ArrayLike, index: int | None = None, *, transpose: bool = False
    ) -> Floats:
        """Computes ``plan(index, rounded=False) @ values`` without building the plan.

        Parameters
        ----------
        values : array_like
            Of shape (k, ...), or (n, ...) with `transpose`. The grid's shape may replace the first
            axis. A SciPy sparse matrix is converted to a dense one.
        index : int, optional
            As for `plan`.
        transpose : bool, default False
            Whether to multiply by the plan's transpose instead.

        Returns
        -------
        ndarray
            Of shape (n, ...), or (k, ...) with `transpose`. It has the grid's shape if `values`
            has that shape.

        Raises
        ------
        ValueError
            If the result has no plan, or `values` has another shape or is not finite.

        Examples
        --------
        Applied to ones, a plan gives its marginals.

        >>> result = bo.solve(bo.Transport([3, 1], [2, 2], bo.Grid(2), eta=1))
        >>> result.apply([1, 1]).round(4), result.apply([1, 1], transpose=True).round(4)
        (array([0.75, 0.25]), array([0.5, 0.5]))
        """
        score, _, _, points = self._score_of(index)
        if is_sparse(values):
            needed = 40.0 * np.prod(np.shape(values), dtype=float)
            machine.require_memory(needed, "making values dense", "use plan(sparse=True) @ values")
        geometry, array = score.formulation.geometry, finite_copy(values, "values")
        given, made = (points, geometry.shape[1]) if transpose else (geometry.shape[1], points)
        shape = (made, *array.shape[1:])
        if isinstance(geometry, OnGrid) and array.shape[: len(geometry.sides)] == geometry.sides:
            shape = array.shape
        elif array.shape[:1] != (given,):
            raise ValueError(
                f"values must have one row for each of {given} points, not {array.shape}"
            )
        if not array.size:
            return np.zeros(shape)
        reading, flat = OfPlans(columns=transpose), array.reshape(given, -1)
        return self._product(flat, index, reading, transpose=transpose).reshape(shape)

    def _embedded(self, index: int | None) -> Embedded:
        geometry = self._formulation.geometry.of_input(self._input(index))
        if not isinstance(geometry, Embedded):
            raise ValueError("a matrix has no points to map to; use apply(points) / masses")
        return geometry

    @ignoring_float_errors
    def barycentric_map(self, index: int | None = None) -> Floats:
        """Where each source point goes, on average. A point that sends no mass maps to itself.

        Along a periodic axis the average is the circular mean, and under "haversine" it is the
        direction of the mean unit vector. For a function it is the mean of the coordinates.

        Parameters
        ----------
        index : int, optional
            As for `plan`.

        Returns
        -------
        ndarray
            Of shape (n, d).

        Raises
        ------
        ValueError
            If the result has no plan, or the cost is a matrix, which has no points.

        Examples
        --------
        The first point is shared between 2 and 4, and the second between 6 and 8.

        >>> problem = bo.Transport(None, None, bo.PointCloud([0, 1], [2, 4, 6, 8]), eta=0)
        >>> bo.solve(problem).barycentric_map().round(6)
        array([[3.],
               [7.]])
        """
        mapped, reading = self._mapped(index, USUAL)
        is_same = self._score_of(index, reading)[0] is self._score_of(index)[0]
        return mapped if is_same else self._mapped(index, reading)[0]

    def _mapped(self, index: int | None, reading: Reading) -> tuple[Floats, Reading]:
        """The map, and the accuracy that its plan needs, given how much the map varies."""
        geometry = self._embedded(index)
        score, plans, place, points = self._score_of(index, reading)
        space, masses = geometry.metric.space, np.zeros((score.formulation.geometry.shape[0], 1))
        targets = space.lifted(geometry.targets)
        masses[score.formulation.reduced.rows, 0] = plans.rows[place]
        centre, masses = maps.centre_of(targets), masses[:points]
        means = centre + self._product(targets - centre, index, reading) / masses
        mapped = space.projected(means, geometry.sources, geometry.targets)
        variation = maps.variation(means[masses[:, 0] > 0], targets)
        return np.where(masses > 0, mapped, geometry.sources), OfPlans.varying_by(variation)

    @ignoring_float_errors
    def transform(self, points: ArrayLike, index: int | None = None) -> Floats:
        """Extends `barycentric_map` to points that are not among the sources.

        At a positive eta the potentials define the map everywhere. At eta = 0 each point gets the
        same displacement as the nearest source that has mass, or on a sphere the same rotation.

        Parameters
        ----------
        points : array_like
            Of shape (..., d).
        index : int, optional
            As for `plan`.

        Returns
        -------
        ndarray
            In the shape of `points`.

        Raises
        ------
        ValueError
            In the same cases as `barycentric_map`, or if the points have another dimension.

        Examples
        --------
        For transport from the points -1 and 1 to themselves, the map is ``tanh(2 x / eta)``.

        >>> result = bo.solve(bo.Transport(None, None, bo.PointCloud([-1, 1]), eta=2))
        >>> print(f"{result.transform([[0.5]])[0, 0]:.4f} {np.tanh(0.5):.4f}")
        0.4621 0.4621
        """
        geometry, (score, _, place, _) = self._embedded(index), self._score_of(index)
        array = maps.as_points(points, geometry.targets.shape[1])
        if not array.size:
            return array.reshape(np.shape(points))
        if score.swept:
            mapped = maps.by_potentials(geometry, score, place, array)
        else:
            masses = self._formulation.measures[self._input(index)].ravel()
            mapped = maps.by_nearest(geometry, masses, self.barycentric_map(index), array)
        return mapped.reshape(np.shape(points))

    def to_dict(self) -> dict[str, Any]:
        """The run's settings, metrics, barycenter and potentials, ready for strict JSON.

        Returns
        -------
        dict
            Arrays become lists, and a number that is not finite becomes None. It holds neither the
            plan nor the problem's data.

        Examples
        --------
        >>> stored = bo.solve(bo.Transport([1], [1], [[7]], eta=0)).to_dict()
        >>> stored["kind"], stored["status"], stored["transport_cost"]
        ('transport', 'converged', 7.0)
        """
        targeted = self._inner.info.target.bounds
        measures = ("converged", "objective", "transport_cost", "residual", "gap", *targeted)
        return plain(
            {
                "format": "bench_ot.result",
                "format_version": FORMAT_VERSION,
                "package_version": VERSION,
                "kind": self._formulation.kind,
                "eta": self.problem.eta,
                **self._inner.info.stored(),
                **{name: getattr(self, name) for name in (*measures, "barycenter", "potentials")},
                **({} if self.support is None else {"support": self.support}),
            }
        )

    @ignoring_float_errors
    def save(self, path: PathLike) -> None:
        """Writes the result and its problem to one file, which `load` reads in any later release.

        Parameters
        ----------
        path : str or os.PathLike
            The file, in NumPy's ``.npz`` format and without pickles. It is written atomically.

        Raises
        ------
        ValueError
            If the metric is a function, since the file never holds code.

        Examples
        --------
        >>> result = bo.solve(bo.make_problem("gaussians"))
        >>> result.save("result.npz")
        >>> np.allclose(bo.load("result.npz").barycenter, result.barycenter)
        True
        """
        from bench_ot._io import archive

        archive.save(path, self.problem, [self._inner])

    @ignoring_float_errors
    def __reduce__(self) -> tuple[Any, ...]:
        from bench_ot._io import archive

        return unpickled, (archive.as_document(self.problem, [self._inner], False),)

    @ignoring_float_errors
    def _summary(self) -> dict[str, str]:
        known = self._inner.summary or self._inner.ready_score
        numbers = {"objective": known.objective, "residual": self.residual} if known else {}
        if self._inner.info.target.error is not None and self.converged:
            numbers["error"] = self.error
        numbers["passes"] = self.passes
        status = f"{self.status} ({self.message})" if self.message else self.status
        rows = {"problem": repr(self.problem), "solver": self.solver, "status": status}
        rows |= {
            name: f"{value:.9g}" if name == "objective" else f"{value:.4g}"
            for name, value in numbers.items()
            if value is not None
        }
        return rows | {"seconds": f"{self.seconds:.3g}"}

    def __repr__(self) -> str:
        return "Result\n" + "\n".join(f"  {k:<10} {v}" for k, v in self._summary().items())

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{k}</th><td>{html.escape(v)}</td></tr>" for k, v in self._summary().items()
        )
        picture = _thumbnail(self.barycenter) if self._inner.ready_score else ""
        return f"<table>{''.join(rows)}</table>{picture}"


@ignoring_float_errors
def unpickled(document: dict[str, Any]) -> Result:
    from bench_ot._io import archive

    return Result(archive.restore(document)[1][0])


@ignoring_float_errors
def _thumbnail(masses: Floats | None) -> str:
    if masses is None or masses.ndim != 2:
        return ""
    from bench_ot._io import images

    picture, png = images.picture(masses, invert=True), io.BytesIO()
    picture.thumbnail((256, 256))
    picture.save(png, "PNG")
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return (
        f'<img alt="the barycenter" width="192" style="image-rendering: pixelated" src="{source}">'
    )
