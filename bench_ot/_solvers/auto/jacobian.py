"""The derivative of the Sinkhorn step, in which a light point counts as much as a heavy one.

A change of v moves each row's potential by its softmax's mean of that change, and each column's
by its own softmax's mean of those. Means have no unit of mass, and so neither has Newton's system.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from bench_ot._geometry.matrices.small_matrices import matrix_of
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.core import gmres, products
from bench_ot._solvers.core.task import Task
from bench_ot._support import deadline
from bench_ot._support.arrays import ROUNDING, Floats, log_sum_exp

NEGLIGIBLE = -300.0  # products of shares with a smaller logarithm are subnormal, and slow
PROBES = 3  # random patterns of rounding
LINEAR = 0.1  # a longer Newton step does not tell the distance to the solution


class Jacobian(ABC):
    """Its vectors have a last axis, along which several may lie side by side."""

    def __init__(self, task: Task, state: Sweep) -> None:
        self._task, self._point = task, state
        self._linear, self._u = task.semi_dual.linearised(state), task.row_potentials(state)

    @abstractmethod
    def _row_means(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _column_means(self, y: Floats) -> Floats: ...

    @abstractmethod
    def solve(self, right_sides: Floats, damping: Floats) -> Floats:
        """The changes of v that lower the step by these, with `damping` on the diagonal."""

    def next_choice(self) -> "type[Jacobian]":
        """The class to use for the next system, once this one has been solved."""
        return type(self)

    @cached_property
    def noise(self) -> Floats:
        """The rounding in each entry of the step."""
        task, state = self._task, self._point
        magnitudes = np.abs(state.v)[..., None]
        rows = self._row_means(magnitudes) + np.abs(np.nan_to_num(self._u, neginf=0.0))[..., None]
        sizes = magnitudes + self._column_means(rows)
        sizes = (sizes + _mean(state.target[None], sizes))[..., 0]
        sizes += np.abs(np.nan_to_num(state.log_q, neginf=0.0))
        sizes += 4 + task.geometry.exponent_offset / task.eta
        if self._linear.constraint is not None:
            is_linear = task.semi_dual.has_free_constants  # a soft mean is taken from the largest
            sizes += task.weights @ sizes if is_linear else sizes.max(axis=0)
        return ROUNDING * sizes + task.operator.error

    def _by_rows(self, means: Floats) -> Floats:
        linear = self._linear
        if linear.pooled is not None:
            common = _mean(linear.rows * linear.pooled, means)
            means = np.where(linear.pooled[..., None], common, means)
        return means

    def _by_columns(self, x: Floats, means: Floats) -> Floats:
        """The fall in the step from a change x, given the columns' means of its row means."""
        linear, target = self._linear, self._point.target[None]
        if self._task.semi_dual.has_free_constants:  # which would make the system singular
            means = means - _mean(target, x)
        if linear.held is not None:
            common = _mean(target * linear.held, means)
            means = np.where(linear.held[..., None], 0.0, means - common)
        if linear.constraint is not None:
            means = means - (linear.constraint[..., None] * means).sum(axis=0)
        return x - linear.coupling * means


def _mean(masses: Floats, x: Floats) -> Floats:
    return (masses / (masses.sum(axis=1, keepdims=True) + 1e-300))[:, None] @ x


def _softmax(exponents: Floats) -> Floats:
    logs = exponents - np.maximum(log_sum_exp(exponents), -1e300)
    return np.where(logs > NEGLIGIBLE, np.exp(np.maximum(logs, NEGLIGIBLE)), 0.0)


class Eliminated(Jacobian):
    """Exact at any conditioning, for few unknowns."""

    def __init__(self, task: Task, state: Sweep) -> None:
        super().__init__(task, state)
        task.meter.charge(2)
        costs = np.array([matrix_of(task.geometry, a) for a in range(task.geometry.matrices)])
        self._rows = _softmax(state.v[:, None] - costs / task.eta)
        self._columns = _softmax(self._u[:, None] - costs.transpose(0, 2, 1) / task.eta)

    def _row_means(self, x: Floats) -> Floats:
        return self._rows @ x

    def _column_means(self, y: Floats) -> Floats:
        return self._columns @ y

    def solve(self, right_sides: Floats, damping: Floats) -> Floats:
        m, k = damping.shape
        deadline.poll()
        means = np.zeros((m, k, m, k))
        means[range(m), :, range(m)] = self._column_means(self._by_rows(self._rows))
        identity = np.eye(m * k).reshape(m, k, -1)
        matrix = self._by_columns(identity, means.reshape(m, k, -1)).reshape(m * k, -1)
        matrix.flat[:: m * k + 1] += damping.ravel()
        moves = np.linalg.solve(matrix, right_sides.reshape(m * k, -1))
        return moves.astype(np.float64, copy=False).reshape(right_sides.shape)

    def errors(self) -> tuple[float, float]:
        """How far v, and any row's softmax in l1, would move with the step's rounding."""
        state = self._point
        signs = np.random.default_rng(0).normal(size=(*state.v.shape, PROBES))
        sides = np.concatenate([state.step[..., None], self.noise[..., None] * signs], axis=2)
        try:
            moves = self.solve(sides, np.full(state.v.shape, 4 * ROUNDING))
        except np.linalg.LinAlgError:
            return math.inf, 0.0
        if self._task.semi_dual.has_free_constants:
            moves -= _mean(state.target[None], moves)
        longest, means, in_rows = float(np.abs(moves).max()), self._row_means(moves), 0.0
        for probe in range(1 + PROBES):
            changes = self._rows * np.abs(moves[:, None, :, probe] - means[:, :, None, probe])
            in_rows = max(in_rows, changes.sum(axis=2).max(where=self._linear.rows > 0, initial=0))
        # A long move means that a point is disconnected, and held only by the damping.
        return longest if longest < LINEAR + 100 * self.noise.max() else math.inf, in_rows


class MatrixFree(Jacobian):
    """GMRES, for one vector at a time, at two passes a product."""

    _has_failed = False

    def next_choice(self) -> type[Jacobian]:
        fits = policy.eliminates(self._task.formulation.reduced, gmres_failed=True)
        return Eliminated if self._has_failed and fits else MatrixFree

    def _row_means(self, x: Floats) -> Floats:
        task = self._task
        means = products.row_means(task.operator, self._point, task.eta, task.mu > 0, x[..., 0])
        return means[..., None]

    @cached_property
    def _column_lse(self) -> Floats:
        return self._task.marginals(self._u, self._point.v)[1]

    def _column_means(self, y: Floats) -> Floats:
        task, v = self._task, self._point.v
        means = products.column_means(
            task.operator, self._u, v, self._column_lse, task.eta, y[..., 0]
        )
        return means[..., None]

    def solve(self, right_sides: Floats, damping: Floats) -> Floats:
        def product(x: Floats) -> Floats:
            means = self._column_means(self._by_rows(self._row_means(x)))
            return self._by_columns(x, means) + damping[..., None] * x

        right_side = right_sides.reshape(*damping.shape, 1)
        noise = float(np.median(self.noise)) * damping.size**0.5
        solution, self._has_failed = gmres.one_cycle(
            product, right_side, policy.GMRES_PRODUCTS, rtol=policy.GMRES_TOL, atol=noise
        )
        return solution.reshape(right_sides.shape)
