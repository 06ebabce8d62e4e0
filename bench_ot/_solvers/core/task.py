"""A problem as one run sees it: a formulation, an operator and a meter."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bench_ot._geometry.cost import COSTS, Cost
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.protocols import HasRows
from bench_ot._kernels.rows import Rows
from bench_ot._plans.mean import GibbsMean, GibbsTerm
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.front import front_for

BATCH_ENTRIES = 2**23  # how much a kernel that cannot be interrupted does in one call
DRAWS_AT_ONCE = 2**17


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
        self.problem, self.formulation = problem, formulation_of(problem)
        self.eta, self.meter, self.threads = eta, meter, threads
        reduced = self._reduced = self.formulation.reduced
        self.geometry, self.weights = reduced.geometry, reduced.weights
        self.mu, self.log_mu = reduced.mu, reduced.log_mu
        self.beta, self.log_beta = reduced.beta, reduced.log_beta
        self.m, self.n, self.k = reduced.m, reduced.n, reduced.k
        self.operator = self.geometry.operator(meter, threads, store=store)
        self.is_warm = init is not None
        self.v0 = np.zeros((self.m, self.k)) if init is None else self.centre(init / eta)

    @property
    def cost(self) -> Cost:
        """The public face of `geometry`."""
        return front_for(COSTS[self.geometry.kind], self.geometry)

    @property
    def rows(self) -> Rows:
        """The cost's rows for a compiled kernel, if the solver's `Needs` ask for them."""
        assert isinstance(self.geometry, HasRows)
        return self.geometry.rows

    @property
    def balanced(self) -> Balanced:
        """The formulation, if the solver's `Needs` name only balanced kinds."""
        assert isinstance(self.formulation, Balanced)
        return self.formulation

    def at(self, eta: float) -> "Task":
        """The same task, operator and meter at another eta."""
        other = copy.copy(self)
        other.eta = eta
        return other

    def posing(self, formulation: Formulation) -> "Task":
        """The same operator and meter, for another formulation of the same reduced problem."""
        other = copy.copy(self)
        other.formulation = formulation
        return other

    def sweep(self, v: Floats) -> Sweep:
        """One pass: the column marginals at v, and all that follows from them."""
        return self.formulation.sweep(self.operator, self._reduced.checked(v, self.k), self.eta)

    def row_lse(self, v: Floats) -> Floats:
        """One pass: ln sum_j exp(v_j - C_ij / eta)."""
        return self.operator.row_lse(self._reduced.checked(v, self.k), self.eta)

    def column_lse(self, u: Floats) -> Floats:
        """One pass: ln sum_i exp(u_i - C_ij / eta)."""
        return self.operator.transposed.row_lse(self._reduced.checked(u, self.n), self.eta)

    def marginals(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """One pass: the log row and column sums of exp(u_i + v_j - C_ij / eta)."""
        checked = self._reduced.checked
        return self.operator.marginals(checked(u, self.n), checked(v, self.k), self.eta)

    def row_potentials(self, point: Sweep) -> Floats:
        """The best u for a sweep's v; -inf where there is no mass."""
        return self.formulation.row_potentials(point, self.eta)

    def centre(self, v: Floats) -> Floats:
        """Moves potentials onto their constraint: a barycenter's have a weighted sum of 0."""
        return self.formulation.centre(v)

    def project(self, v: Floats) -> Floats:
        """The orthogonal projection onto that constraint."""
        return self.formulation.project(v)

    def gradient(self, point: Sweep) -> Floats:
        """The Euclidean gradient of -dual, within that constraint."""
        return self.formulation.gradient(point)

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
        draws = np.empty(count, dtype=np.intp)
        for start in range(0, count, DRAWS_AT_ONCE):
            deadline.poll()
            levels = rng.random(min(DRAWS_AT_ONCE, count - start)) * cumulative[-1]
            draws[start : start + len(levels)] = rows[cumulative[:-1].searchsorted(levels, "right")]
        return draws

    def batches(self, steps: int) -> Iterator[int]:
        """Splits sampled steps into calls short enough for Ctrl-C and the clock."""
        size = max(1, BATCH_ENTRIES // (self.rows.effort + self.n))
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
