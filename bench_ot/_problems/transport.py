"""Transport between two measures."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.offsets import Offsets
from bench_ot._kernels.core import errors
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.masses import equal_masses, normalised
from bench_ot._problems.problem import Problem
from bench_ot._problems.reduction import Reduced, Stranded, reached, refuse_stranded
from bench_ot._problems.sweep import Sweep
from bench_ot._support.arrays import Floats, Indices, extremes, frozen, kl_divergence, reject
from bench_ot._support.host import ignoring_float_errors

MASS_TOLERANCE = 1e-5  # totals that differ by less than this share count as equal
ONE_WEIGHT = frozen(np.ones(1))


class TransportFormulation(Balanced):
    kind, plural = "transport", "two-marginal transport"
    usual_solvers = ("pdasgd", "sinkhorn", "apdagd", "aam", "auto")
    constraint, has_gradients = None, True

    def __init__(self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, eta: float) -> None:
        super().__init__(cost, eta)
        n, k = self.geometry.shape
        self.a, log_a = equal_masses(n) if a is None else normalised(a, "a")
        self.b, log_b = equal_masses(k) if b is None else normalised(b, "b")
        self._check_two_measures(self.a, self.b)
        if a is not None and b is not None and abs(log_a - log_b) > MASS_TOLERANCE:
            totals = np.exp(np.minimum([log_a, log_b], 709))
            raise ValueError(
                f"a and b have different total masses ({totals[0]:.7g} and {totals[1]:.7g}); "
                "divide each by its sum"
            )
        self._set_masses([self.a], ONE_WEIGHT, self.b)

    @property
    def sizes(self) -> tuple[int, int]:
        """How many points of each side have mass."""
        return int(np.count_nonzero(self.a)), len(self._columns)

    @property
    def shares(self) -> tuple[Floats, Floats]:
        return self.a.ravel(), self.b.ravel()

    def on_cost(self, cost: Cost, measures: Floats, column_masses: Floats | None) -> Balanced:
        return TransportFormulation(measures[0], column_masses, cost, self.eta)

    def _usable_columns(self) -> Indices:
        usable = self.b.ravel() > 0
        if self.geometry.forbids:
            unreached = usable & ~reached(self.geometry, 0, self.a)
            reject(unreached, "b has mass with no allowed pair (all costs are +inf)", Stranded)
            refuse_stranded(self.geometry, 0, self.a, "a", usable)
        return usable.nonzero()[0]

    def arguments(self) -> dict[str, Any]:
        return {"a": self.a, "b": self.b}

    def _without_offsets(self, reduced: Reduced) -> tuple[Geometry, Offsets] | None:
        if self.is_exact and (line := reduced.geometry.line) and line.power == 1:
            return None  # the rest of the cost may be a matrix, and sorting needs no digits
        return reduced.geometry.without_offsets(reduced.mu > 0, self.eta, None)

    @property
    def _beta(self) -> Floats:
        assert self.reduced.beta is not None
        return self.reduced.beta

    @property
    def least_imbalance(self) -> float:
        reduced = self.reduced
        are_equal = all(np.equal(*extremes(masses)) for masses in (reduced.mu, self._beta))
        return errors.least_imbalance(reduced.n, reduced.k) if are_equal else 0.0

    def linear_term(self, v: Floats) -> float:
        return float(v[0] @ self._beta)

    def column_target(self, columns: Floats) -> Floats:
        return self._beta

    def column_step(self, log_columns: Floats) -> tuple[Floats, float]:
        assert self.reduced.log_beta is not None
        step = self.reduced.log_beta - log_columns
        return step, float(kl_divergence(self._beta, -step)[0])

    def _gain(self, progress: float) -> float:
        return progress

    def gradient(self, state: Sweep) -> Floats:
        return state.q - state.target


class Transport(Problem, formulation=TransportFormulation):
    r"""Optimal transport between two measures, entropic or exact.

    Over the plans :math:`X \ge 0` with row sums `a` and column sums `b`, minimise

    .. math:: \langle C, X \rangle + \eta \langle X, \ln X \rangle.

    Parameters
    ----------
    a, b : array_like or None
        The masses of the n sources and the k targets, flat or in a grid's shape. Each is divided
        by its total. If both are given, their totals must agree to a relative 1e-5. None stands
        for equal masses.
    cost : array_like, SciPy sparse matrix, Grid or PointCloud
        The cost C, of shape (n, k). An entry that is ``+inf``, or absent from a sparse matrix,
        forbids a pair.
    eta : float
        The strength of the entropic regularisation, in the cost's units. 0 gives exact transport.

    Raises
    ------
    ValueError
        If an argument holds NaN, a cost is ``-inf``, a mass or eta is negative, a measure is empty,
        shapes or totals disagree, or some mass has no allowed pair.

    See Also
    --------
    UnbalancedTransport, PartialTransport : For totals that differ.

    Examples
    --------
    Between two equal masses at a cost of 1, the plan exchanges the share ``1 / (1 + exp(1/eta))``.

    >>> problem = bo.Transport([5, 5], [5, 5], [[0, 1], [1, 0]], eta=0.5)
    >>> problem.a
    array([0.5, 0.5])
    >>> print(f"{bo.solve(problem).transport_cost:.4f} {1 / (1 + np.exp(2)):.4f}")
    0.1192 0.1192
    """

    _inner: TransportFormulation

    @ignoring_float_errors
    def __init__(self, a: ArrayLike | None, b: ArrayLike | None, cost: Any, *, eta: float) -> None:
        super().__init__(TransportFormulation(a, b, cost, eta))

    @property
    def a(self) -> Floats:
        """The sources' masses, with a total of 1."""
        return self._inner.a

    @property
    def b(self) -> Floats:
        """The targets' masses, with a total of 1."""
        return self._inner.b
