"""A problem as one run sees it: a formulation, an operator and a meter."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.cost import Cost, cost_of
from bench_ot._geometry.meter import Meter, ScaledMeter
from bench_ot._geometry.protocols import HasRows
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.steps.discrete_sampler import DiscreteSampler
from bench_ot._kernels.steps.metered_rows import MeteredRows
from bench_ot._plans.mean import GibbsMean, GibbsTerm
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import Problem, formulation_of, problem_of
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core import products
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, integer, number

BATCH_ENTRIES = 2**23  # the most cost entries that an uninterruptible kernel call may visit
DRAWS_AT_ONCE = 2**17

Pause = Callable[[], contextlib.AbstractContextManager[None]]


class Task:
    """The operations that solvers are written in; each charges its own work.

    Those in docs/adding-a-solver.md are public. Potentials `v` are (m, k) arrays in units of eta;
    transport has m = 1. `mu` (m, n) holds the inputs, `weights` their weights, and `beta` (k,)
    transport's target, or None. Start at `v0`.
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
        rounding: float = 0.0,
        off_the_clock: Pause = contextlib.nullcontext,
    ) -> None:
        self.off_the_clock = off_the_clock
        self.problem, self.formulation = problem, formulation_of(problem)
        self.eta, self.meter, self.threads = eta, meter, threads
        reduced = self._reduced = self.formulation.reduced
        self.geometry, self.weights = reduced.geometry, reduced.weights
        self.mu, self.beta = reduced.mu, reduced.beta
        self.m, self.n, self.k = reduced.m, reduced.n, reduced.k
        operators = CpuOperators(threads, rounding=rounding, inputs=self.m)
        self.operator = operators(self.geometry, meter, store=store)
        self.outer = None if self.formulation.outer is None else self.formulation.outer.value
        self.is_warm = init is not None
        self.v0 = np.zeros((self.m, self.k)) if init is None else self.centre(init / eta)

    @property
    def support(self) -> Floats | None:
        """The first points of a free-support barycenter: `outer`, by the manual's name for it."""
        return self.outer

    @property
    def log_mu(self) -> Floats:
        return self._reduced.log_mu

    @property
    def log_beta(self) -> Floats | None:
        return self._reduced.log_beta

    @property
    def cost(self) -> Cost:
        """The cost as users see it. Reading its entries is work that no pass counts."""
        return cost_of(self.geometry, self.meter)

    @property
    def rows(self) -> Rows:
        """The cost's rows, for a compiled kernel. The solver's `Needs` must ask for them."""
        if not isinstance(self.geometry, HasRows):
            raise ValueError(f"{self.geometry!r} gives no single rows on demand")
        return self.geometry.rows

    @property
    def balanced(self) -> Balanced:
        """The formulation, for a solver whose `Needs` name only balanced kinds."""
        if not isinstance(self.formulation, Balanced):
            raise ValueError(f"this operation does not apply to {self.formulation.plural}")
        return self.formulation

    @property
    def semi_dual(self) -> SemiDual:
        if not isinstance(self.formulation, SemiDual):
            raise ValueError(f"this operation does not apply to {self.formulation.plural}")
        return self.formulation

    def at(self, eta: float) -> "Task":
        """Returns the task at another eta. The operator and the meter are shared."""
        other = copy.copy(self)
        other.eta = number(eta, "eta")
        if self.is_warm:
            other.v0 = self.v0 * (self.eta / other.eta)
        vars(other).pop("row_operations", None)
        return other

    def starting_at(self, potentials: Floats) -> "Task":
        other = copy.copy(self)
        other.is_warm, other.v0 = True, self.centre(potentials / self.eta)
        return other

    def with_operator(self, operator: GibbsOperator) -> "Task":
        other = copy.copy(self)
        other.operator = operator
        return other

    def with_formulation(self, formulation: Formulation) -> "Task":
        """Returns the task for another formulation of the same reduced problem."""
        other = copy.copy(self)
        other.formulation = formulation
        return other

    def for_subproblem(self, formulation: Formulation, share: float, init: Floats | None) -> "Task":
        """Returns a subproblem's task. Each of its passes is charged here as `share` of a pass."""
        meter, rounding = ScaledMeter(self.meter, share), self.operator.factory.rounding
        part = Task(problem_of(formulation), self.eta, meter, self.threads, init, rounding=rounding)
        part.operator.allowing(self.operator.allowed_error)
        return part

    def charge(self, passes: float) -> None:
        """Records passes that the solver made over the cost itself. Its word is taken for them."""
        self.meter.is_self_reported = True
        self.meter.charge(number(passes, "the passes charged", allow_zero=True))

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
        u, v = self._reduced.checked(u, self.n), self._reduced.checked(v, self.k)
        row_lse, log_columns = self.operator.sweep(v, PowerRule.of_potentials(u), self.eta)
        return u + row_lse, log_columns

    def row_potentials(self, state: Sweep) -> Floats:
        """Returns the c-transform u of a sweep's v, which is -inf where there is no mass."""
        return self.formulation.row_potentials(state, self.eta)

    def centre(self, v: Floats) -> Floats:
        """Moves potentials onto their constraint: a barycenter's have a weighted sum of 0."""
        return self.formulation.centre(v)

    def project(self, v: Floats) -> Floats:
        """Projects orthogonally onto the potentials' constraint."""
        return self.formulation.project(v)

    def gradient(self, point: Sweep) -> Floats:
        """Returns the Euclidean gradient of -dual, projected onto the potentials' constraint."""
        return self.formulation.gradient(point)

    def plan_product(self, point: Sweep, x: Floats, *, transpose: bool = False) -> Floats:
        """One pass: each input's plan at a sweep, or its transpose, times its row of x."""
        x = self._reduced.checked(x, self.n if transpose else self.k)
        if transpose:
            u = self.row_potentials(point)
            return products.column_sums(self.operator, point, self.eta, u, x)
        return self.semi_dual.linearised(point).rows * self._row_means(point, x)

    def _row_means(self, state: Sweep, x: Floats) -> Floats:
        return products.row_means(self.operator, state, self.eta, self.mu > 0, x)

    def hessian_product(self, point: Sweep, x: Floats) -> Floats:
        """Two passes: the derivative of `gradient` along x, within the constraint."""
        x = self.balanced.project(self._reduced.checked(x, self.k))
        coupled = self.plan_product(point, self._row_means(point, x), transpose=True)
        return self.project(self.weights[:, None] * (point.q * x - coupled))

    def iterate(self, at: Sweep | Floats, mean: "RunningMean | None" = None) -> Iterate:
        """Wraps potentials for yielding. A sweep's residual becomes the iterate's estimate."""
        v = at if not isinstance(at, Sweep) else at.v + at.shift if at.shift else at.v
        potentials = self.eta * v
        if mean is not None and mean.terms:
            return Iterate(potentials=potentials, plans=GibbsMean(mean.terms, len(mean.terms)))
        estimate = at.residual if isinstance(at, Sweep) and mean is None else None
        return Iterate(potentials=potentials, estimate=estimate)

    @cached_property
    def components(self) -> int:
        """The number of rows, over all inputs, that have mass."""
        return int(np.count_nonzero(self.mu))

    @cached_property
    def _sampler(self) -> DiscreteSampler:
        rows = np.flatnonzero(self.mu)
        return DiscreteSampler(rows, (self.weights[:, None] * self.mu).ravel()[rows])

    def draw(self, rng: np.random.Generator, count: int) -> Indices:
        """Draws rows, as a * n + i, with probability w_a mu_ai. They are charged when used."""
        count = integer(count, "the number of draws", minimum=0)
        return drawn(self._sampler, rng, count, self.threads)

    def charged_draws(self, rng: np.random.Generator, count: int) -> Indices:
        """Draws rows and charges them at once, for the kernels that do not count their work."""
        self.meter.charge(count / self.components)
        return self.draw(rng, count)

    @cached_property
    def row_operations(self) -> MeteredRows:
        """The operations for solvers in Cython, which bench_ot/row_operations.pxd declares."""
        return MeteredRows(self.rows, self.mu, self.eta, self.threads, self.meter)

    def softmax_rows(self, v: Floats, draws: ArrayLike) -> Floats:
        """softmax(v_a - C_ai / eta) for each draw, (draws, k)."""
        return self.row_operations.softmaxes(self._shaped(v), _indices(draws))

    def sum_rows(
        self,
        v: Floats,
        draws: ArrayLike,
        snapshot: Floats | None = None,
        scales: ArrayLike | None = None,
    ) -> Floats:
        """Sums scales * (softmax at v - softmax at snapshot) over each input's draws, (m, k)."""
        reference, rows = None if snapshot is None else self._shaped(snapshot), _indices(draws)
        factors = None if scales is None else np.ascontiguousarray(scales, dtype=np.float64)
        if factors is not None and factors.shape != rows.shape:
            raise ValueError(f"there are {len(rows)} draws, but scales has shape {factors.shape}")
        return self.row_operations.sums_of(self._shaped(v), rows, reference, factors)

    def _shaped(self, v: Floats) -> Floats:
        """Checks only the shape, since the kernel checks that the values are finite."""
        values = np.ascontiguousarray(v, dtype=np.float64)
        return values if values.shape == self.v0.shape else self._reduced.checked(values, self.k)

    def batches(self, steps: int) -> Iterator[int]:
        """Splits sampled steps into calls short enough for Ctrl-C and the clock."""
        size = max(1, BATCH_ENTRIES // (self.rows.effort + self.n))
        return (min(size, steps - done) for done in range(0, steps, size))


def drawn(sampler: DiscreteSampler, rng: np.random.Generator, count: int, threads: int) -> Indices:
    draws = np.empty(count, dtype=np.intp)
    for start in range(0, count, DRAWS_AT_ONCE):
        deadline.poll()
        part = draws[start : start + DRAWS_AT_ONCE]
        sampler.fill(rng.random(len(part)), part, threads)
    return draws


def _indices(draws: ArrayLike) -> Indices:
    array = np.asarray(draws)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError("draws must be a flat array of whole numbers, as task.draw gives")
    return np.ascontiguousarray(array, dtype=np.intp)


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


def rounding_slack(value: float, *potentials: Floats) -> float:
    """Bounds the difference between two dual values that rounding alone can cause."""
    return 1e-15 * (1 + abs(value) + sum(float(np.abs(x).mean()) for x in potentials))
