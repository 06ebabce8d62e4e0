"""A problem as one run sees it: reduced, with its own kernel and its own meter."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench_ot._geometry.kernel import Kernel
from bench_ot._geometry.meter import Meter
from bench_ot._kernels import algebra
from bench_ot._problems.problem import Problem
from bench_ot._solvers.core.iterate import GibbsMean, GibbsTerm, Iterate
from bench_ot._support.arrays import Floats, Indices

BATCH_ENTRIES = 2**23  # how much a kernel that cannot be interrupted does in one call


@dataclass(frozen=True)
class Sweep:
    """What one pass tells about the potentials v."""

    v: Floats
    row_lse: Floats
    log_q: Floats
    q: Floats  # each input's column marginal
    target: Floats  # what they should all equal: beta, or their mean
    step: Floats  # the Sinkhorn or IBP step
    residual: float
    dual: float  # the dual value over eta; solvers maximise it
    gain: float  # the least by which `step` raises `dual`


class Task:
    """The operations that solvers are written in; each charges its own work. Provisional.

    Potentials `v` are (m, k) arrays in units of eta; transport has m = 1. `mu` (m, n) holds the
    inputs, `weights` their weights, and `beta` (k,) transport's target, or None. Start at `v0`.
    """

    def __init__(
        self,
        problem: Problem,
        eta: float,
        meter: Meter,
        threads: int,
        init: Floats | None = None,
        *,
        store: bool = True,
    ) -> None:
        reduced = problem._reduced
        self.problem, self.eta, self.threads = problem, eta, threads
        self.cost, self.mu, self.weights = reduced.cost, reduced.mu, reduced.weights
        self.beta = reduced.beta
        self.log_mu, self.log_beta = reduced.log_mu, reduced.log_beta
        self.m, self.n, self.k = len(self.mu), *self.cost._shape
        self.meter = meter
        self.kernel: Kernel = self.cost._kernel(meter, threads, store=store)
        self.is_warm = init is not None
        self.v0 = np.zeros((self.m, self.k)) if init is None else self.centre(init / eta)
        self._negentropy = algebra.expectation(self.weights, self.mu, self.log_mu, threads)

    def at(self, eta: float) -> "Task":
        """The same task, kernel and meter at another eta."""
        other = copy.copy(self)
        other.eta = eta
        return other

    def sweep(self, v: Floats) -> Sweep:
        """One pass: the column marginals at v, and all that follows from them."""
        v = self._checked(v, self.k)
        row_lse, log_q = self.kernel.sweep(v, self.mu, self.log_mu, self.eta)
        q, mean, step, residual, progress = algebra.balance(
            log_q, self.weights, self.beta, self.log_beta, self.threads
        )
        dual = self._negentropy - algebra.expectation(self.weights, self.mu, row_lse, self.threads)
        if self.beta is None:
            gain = -float(np.log(max(progress, 1e-300)))
            return Sweep(v, row_lse, log_q, q, mean, step, residual, dual, gain)
        dual += float(v[0] @ self.beta)
        return Sweep(v, row_lse, log_q, q, self.beta, step, residual, dual, progress)

    def row_lse(self, v: Floats) -> Floats:
        """One pass: ln sum_j exp(v_j - C_ij / eta)."""
        return self.kernel.row_lse(self._checked(v, self.k), self.eta)

    def column_lse(self, u: Floats) -> Floats:
        """One pass: ln sum_i exp(u_i - C_ij / eta)."""
        return self.kernel.transposed.row_lse(self._checked(u, self.n), self.eta)

    def marginals(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """One pass: the log row and column sums of exp(u_i + v_j - C_ij / eta)."""
        return self.kernel.marginals(self._checked(u, self.n), self._checked(v, self.k), self.eta)

    def _checked(self, values: Floats, length: int) -> Floats:
        # The kernels trust their arguments, and users' solvers call these operations too.
        values = np.ascontiguousarray(values, dtype=np.float64)
        if values.shape != (self.m, length):
            raise ValueError(f"expected an array of shape {(self.m, length)}, not {values.shape}")
        if not values.max() < 1e290:
            raise FloatingPointError("the potentials are no longer finite")
        return values

    def row_potentials(self, point: Sweep) -> Floats:
        """The u that makes the rows exact at a sweep's v; -inf where there is no mass."""
        return self.log_mu - np.where(self.mu > 0, point.row_lse, 0.0)

    def centre(self, v: Floats) -> Floats:
        """Moves a barycenter's potentials to a weighted sum of 0. Others are left alone."""
        return v - self.weights @ v if self.problem._kind == "barycenter" else v

    def gradient(self, point: Sweep) -> Floats:
        """The Euclidean gradient of -dual, within the constraint on a barycenter's potentials."""
        if self.beta is not None:
            return point.q - self.beta
        return self.project(self.weights[:, None] * (point.q - point.target))

    def project(self, v: Floats) -> Floats:
        """The orthogonal projection onto that constraint."""
        return v - np.outer(self.weights / (self.weights @ self.weights), self.weights @ v)

    def iterate(self, at: Sweep | Floats, mean: "RunningMean | None" = None) -> Iterate:
        """What to yield for some potentials; a sweep brings its residual along as an estimate."""
        potentials = self.eta * (at.v if isinstance(at, Sweep) else at)
        if mean is not None and mean.terms:
            return Iterate(potentials=potentials, plans=GibbsMean(mean.terms, len(mean.terms)))
        estimate = at.residual if isinstance(at, Sweep) and mean is None else None
        return Iterate(potentials=potentials, estimate=estimate)

    @cached_property
    def components(self) -> int:
        """The number of rows, over all inputs, that have mass."""
        return int(np.count_nonzero(self.mu))

    @cached_property
    def _sampling(self) -> tuple[Indices, Floats]:
        rows = np.flatnonzero(self.mu)
        return rows, np.cumsum((self.weights[:, None] * self.mu).ravel()[rows])

    def draw(self, rng: np.random.Generator, count: int) -> Indices:
        """Draws and charges rows, as a * n + i, with probability w_a mu_ai."""
        self.meter.charge(count / self.components)
        rows, cumulative = self._sampling
        return rows[np.searchsorted(cumulative[:-1], rng.random(count) * cumulative[-1], "right")]

    def batches(self, steps: int) -> Iterator[int]:
        """Splits sampled steps into calls short enough for Ctrl-C and the clock."""
        size = max(1, BATCH_ENTRIES // (self.cost._rows.effort + self.n))
        return (min(size, steps - done) for done in range(0, steps, size))


class RunningMean:
    """A weighted mean of Gibbs plans, kept as their potentials instead of an n x k array."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.terms: list[GibbsTerm] = []

    @classmethod
    def if_wanted(cls, task: Task, output: str) -> "RunningMean | None":
        return cls(task) if output == "averaged" else None

    def add(self, weight: float, v: Floats, u: Floats | None = None) -> None:
        self._task.meter.charge(1)
        row_potentials = None if u is None else np.array(u, order="C")
        self.terms.append(GibbsTerm(weight, row_potentials, np.array(v, order="C"), self._task.eta))


def rounding_slack(point_value: float, *potentials: Floats) -> float:
    """How far two dual values can differ by rounding alone."""
    return 1e-15 * (1 + abs(point_value) + sum(float(np.abs(x).mean()) for x in potentials))
