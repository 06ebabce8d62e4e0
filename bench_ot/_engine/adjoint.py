"""A barycenter's optimality conditions, linearised at its solution. See docs/algorithms.md.

Let P be the softmax of each row of an input's plan, and Q that of each column. For a change z of
the potentials and y of the barycenter's logarithm, the conditions are

    (1 + s) z_a - Q P z_a / (1 + r) - y = b_a    for each input a,
    sum_a c_a z_a - t = p.

Here (r, s) is the softness, and c_a is the input's share of each of the barycenter's masses. In a
debiased barycenter (1 + S) t = y, for the softmax S of its transport to itself; otherwise t = 0.
Weighted by the plans' column marginals the system is symmetric, so it is its own adjoint.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bench_ot._engine import krylov
from bench_ot._geometry.protocols import Coarsenable, CoarseSpace
from bench_ot._kernels.newton.adjoint_algebra import blend, centre, from_logs, to_logs
from bench_ot._problems.differentiable import DifferentiableBarycenter
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import ROUNDING, Floats, log_sum_exp, safe_log

NO_MASS = -1e200  # a lower logarithm stands for -inf
BALANCED = 1e-8  # with less softness, a constant in an input's potentials is as good as free
COARSE_MASS = 1e6  # the coarse space ignores masses far below 1, so they are scaled by this
UNRESOLVED = 1e-6  # a larger residual, if it is also far from its aim, deserves a warning
ROUGH = "this gradient may be off: its linear system is too ill-conditioned to solve. Raise eta"
DAMPED = (
    "this gradient leaves out the debiased barycenter's details that are finer than the blur, "
    "since they cannot be resolved. Lower eta, or use a smoother loss"
)
# For a debiased barycenter:
LIGHT = 1e-12  # a lighter column counts as held at 0; the iteration could diverge there
SHRINKING = 1e-6  # so does one that steps shrink at this rate, and at more than its mass
RESOLVED, PATIENCE, MOST_STEPS = 1e-5, 500, 2500
DAMPING = 1e-3  # if it is not resolved, details that the kernel shrinks by more are left out


class SignedSums:
    """Applies a positive linear map to values of any sign, given the map between logarithms.

    The sums are `factors` times the map of `exp(logs) * values`. Each is accurate in relation to
    that for values of 1, however small it is.
    """

    def __init__(
        self,
        log_sums: Callable[[Floats], Floats],
        logs: Floats,
        log_factors: Floats,
        base: Floats | None = None,
    ) -> None:
        """`base` is the map of `logs`, if that is known."""
        self._log_sums, self._logs = log_sums, logs
        self._base = log_sums(logs) if base is None else base
        gains = np.exp(np.minimum(self._base + log_factors, 700.0))
        self._gains = np.where(self._base > NO_MASS, gains, 0.0)

    def __call__(self, values: Floats) -> Floats:
        logs, scales = to_logs(values, self._logs)
        sums = np.ascontiguousarray(self._log_sums(logs))
        from_logs(sums, self._base, self._gains, scales)
        return sums


class Solution(NamedTuple):
    """z, y and t, on the reduced problem, in units of exp(log_units)."""

    z: Floats
    y: Floats
    t: Floats
    log_units: Floats
    warning: str | None


def log_units(log_shares: Floats, mean: float, log_largest: float) -> Floats:
    """The size of the solution at each column, for a right side of this mean and largest size.

    The two differ for a loss such as the KL divergence, whose gradient is huge at light points.
    Such a point sways another by at most the ratio of their masses.
    """
    top = max(log_largest, math.log(mean))
    units = np.minimum(math.log(mean) - log_shares, top)
    return units if units.min() < top - 1 else np.full(units.shape, top)


class Linearised:
    """The system at a sweep. `log_shares` are those of the barycenter's masses in their total."""

    def __init__(self, task: Task, state: Sweep) -> None:
        formulation = task.formulation
        assert isinstance(formulation, DifferentiableBarycenter)
        self.task, self.state, self.softness = task, state, formulation.softness
        self.log_q = np.maximum(state.log_q, NO_MASS)
        logs = self.log_q + np.log(task.weights)[:, None]
        self.log_masses = log_sum_exp(logs.T)[:, 0]  # at the scale of the sweep
        self.log_total = float(log_sum_exp(self.log_masses)[0])
        self.log_shares = self.log_masses - self.log_total
        self.input_shares = np.exp(logs - self.log_masses)
        self.input_shares /= self.input_shares.sum(axis=0)
        self.coupling = formulation.coupling(task.eta)
        u = task.row_potentials(state)
        self._u = np.where(u > NO_MASS, u - state.row_lse, -np.inf)  # less the rows' lse
        geometry = formulation.self_geometry
        self.self_operator = None if geometry is None else task.operator.operator_for(geometry)
        self.space = None
        if policy.corrects_coarsely(task) and isinstance(task.geometry, Coarsenable):
            space = task.geometry.coarse_space(task.eta, task.m, task.threads)
            masses = COARSE_MASS * state.q.max(axis=0)
            ground = (1 / self.coupling - 1) * masses if self.coupling < 1 else None
            self.space = space if space.factorise(masses, ground) else None

    def round_trip(self, v: Floats) -> Floats:
        """At the sweep's v + ln x, the logarithm of Q P x, up to a term for each column."""
        sums = self.task.operator.sweep(
            v, lambda lse: np.fmax(self._u + lse, -np.inf), self.task.eta
        )[1]
        sums -= v
        return sums

    def self_lse(self, d: Floats) -> Floats:
        assert self.self_operator is not None
        return self.self_operator.row_lse(d, self.task.eta)

    def solve(self, p: Floats, flows: Floats | None, tol: float) -> Solution:
        """`flows` is b times the weighted column marginals, for a barycenter of total 1."""
        log_p = safe_log(np.abs(p))
        mean, kind = (
            float(np.exp(log_p + self.log_shares).sum()) + 1e-300,
            _Debiased if self.self_operator else _Plain,
        )
        if flows is None:
            units = log_units(self.log_shares, mean, log_p.max())
            b = np.zeros(self.log_q.shape)
        else:
            log_weighted = self.log_q + (np.log(self.task.weights) - self.log_total)[:, None]
            log_b = np.where(self.log_q > NO_MASS, safe_log(np.abs(flows)) - log_weighted, -np.inf)
            units = log_units(
                self.log_shares, mean + np.abs(flows).sum(), max(log_p.max(), log_b.max())
            )
            b = np.sign(flows) * np.exp(log_b - units)
        return kind(self, units).solve(np.sign(p) * np.exp(log_p - units), b, tol)


class _Plain(krylov.SelfAdjoint):
    """With z = p + x, the system for an x whose shares add up to 0."""

    def __init__(self, at: Linearised, units: Floats) -> None:
        self._at, self._units, v = at, units, at.state.v
        base = None if np.ptp(units) else at.log_q - v + units
        self._means = SignedSums(at.round_trip, v + units, v - at.log_q - units, base)
        weights = at.log_masses + 2 * units
        weights = np.exp(np.maximum(weights - weights.max(), -600.0))
        self.weights = at.input_shares * (weights / weights.sum())
        # Those two go to and from plain units. They are right wherever the barycenter has mass.
        relative = np.minimum(units - units.min(), 600.0)
        self._masses, self._inverse = np.exp(at.log_q + relative), np.exp(-relative)
        self._has_free_constants = at.coupling > 1 - BALANCED

    def _centre(self, x: Floats) -> Floats:
        """Subtracts the inputs' mixture in place, and returns it."""
        return centre(self._at.input_shares, x)

    def _stepped(self, x: Floats) -> Floats:
        means = self._means(x)
        blend(-self._at.coupling, means, 1.0, x)
        return means

    def _constants(self, x: Floats) -> Floats:
        """Each input's mean. Adding it removes the null space that free constants make."""
        return np.einsum("aj,aj->a", self._masses, x)[:, None] * self._inverse

    def product(self, x: Floats) -> Floats:
        image = self._stepped(x)
        if self._has_free_constants:
            image += self._constants(x)
        self._centre(image)
        return image

    def _correction(self, space: CoarseSpace, x: Floats) -> Floats:
        coarse = COARSE_MASS * space.restrict(self._masses * x)
        space.solve(coarse)
        correction = np.multiply(space.prolong(coarse), self._inverse, order="C")
        self._centre(correction)
        return correction

    def preconditioned(self, x: Floats) -> Floats:
        if self._at.space is None:
            return x
        correction = self._correction(self._at.space, x)
        correction += x
        return correction

    def _reachable(self, tol: float) -> float:
        """Rounding of the potentials limits the products."""
        at = self._at
        size = np.abs(at.state.v).max(where=at.log_q > NO_MASS, initial=1.0)
        return max(tol, 16 * ROUNDING * size + 4 * at.task.operator.error)

    def solve(self, p: Floats, b: Floats, tol: float) -> Solution:
        stiffness, z = 1 + self._at.softness[1], np.tile(p, (len(b), 1))
        right_side = b / stiffness - self._stepped(z)
        self._centre(right_side)
        x, error = krylov.at_every_point(self, right_side, self._reachable(tol))
        z += x
        y = self._centre(stiffness * self._stepped(z) - b)
        warning = None if error <= max(UNRESOLVED, 100 * tol) else ROUGH
        return Solution(z, y, np.zeros(p.shape), self._units, warning)


def is_decided(task: Task, state: Sweep) -> bool:
    """Whether it is clear of each of a debiased barycenter's masses if it tends to 0."""
    rates, masses = np.abs(task.weights @ state.step), state.target
    return not ((rates > SHRINKING) & (rates < 30 * masses) & (masses < 30 * rates)).any()


class _Debiased(_Plain):
    """The inputs' common part is a deconvolution, so this is indefinite and ill-conditioned."""

    def __init__(self, at: Linearised, units: Floats) -> None:
        super().__init__(at, units)
        d = (at.task.weights @ at.state.v)[None]
        lse = at.self_lse(d)
        self._self_means = SignedSums(at.self_lse, d + units, -lse - units)
        self._diagonal = 1.0
        self._is_seen = (self.weights.sum(axis=0) > LIGHT) | (at.log_shares > math.log(LIGHT))
        # By complementarity, either a mass tends to 0, or the rate at which steps shrink it does.
        shrinking = -(at.task.weights @ at.state.step)
        self._is_seen &= shrinking < np.maximum(np.exp(at.log_shares), SHRINKING)

    def _lifted(self, t: Floats) -> Floats:
        return self._diagonal * t + self._self_means(t[None])[0]

    def product(self, x: Floats) -> Floats:
        image, differences = self._stepped(x), x.copy()
        image -= self._lifted(self._centre(differences))
        image += self._constants(differences)
        image *= self._is_seen
        return image

    def preconditioned(self, x: Floats) -> Floats:
        if self._at.space is None:
            return x
        self._centre(differences := x.copy())
        return x + self._correction(self._at.space, differences) * self._is_seen

    def solve(self, p: Floats, b: Floats, tol: float) -> Solution:
        right_side = (b - self._stepped(np.tile(p, (len(b), 1)))) * self._is_seen
        solve = partial(
            krylov.conjugate_residuals,
            self,
            right_side,
            pointwise=False,
            patience=PATIENCE,
            most=MOST_STEPS,
        )
        x, error = solve(max(tol, RESOLVED / 10) / 100)
        if is_damped := error > max(tol, RESOLVED):
            self._diagonal += DAMPING
            x, _ = solve(max(tol, RESOLVED))
        z = p + x
        t = self._centre(x)
        self._centre(residual := b - self._stepped(z))
        z += residual * ~self._is_seen  # these follow the others
        return Solution(z, self._lifted(t), t, self._units, DAMPED if is_damped else None)
