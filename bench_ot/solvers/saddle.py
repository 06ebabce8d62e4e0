"""Mirror prox and dual extrapolation for the unregularised barycenter (Dvinskikh, Tiapkin, 2021).

Both solve a saddle-point problem in which the marginal constraints are an exact l1 penalty,
with multipliers y (rows) and z (columns) in [-1, 1]. Every plan that they visit is a Gibbs plan.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bench_ot._support.arrays import Floats, log_sum_exp
from bench_ot.problems import Problem
from bench_ot.solvers.interface import (
    BARYCENTER,
    BuiltIn,
    GibbsMean,
    GibbsTerm,
    Iterate,
    Run,
    tunable,
)
from bench_ot.solvers.task import Task


def _softmax(x: Floats) -> Floats:
    return np.exp(x - log_sum_exp(x))


class _Plans:
    """Evaluates plans exp(-(s C / penalty + u + v)), and averages the chosen ones."""

    def __init__(self, task: Task, penalty: float) -> None:
        self._task = task
        self._penalty = penalty * (task.cost.range[1] - task.cost.range[0] or 1.0)
        self._mask = np.where(task.mu > 0, 0.0, -np.inf)
        self._terms: list[GibbsTerm] = []
        self._z_sum = np.zeros_like(task.v0)

    def marginals(self, s: float, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        eta = self._penalty / max(s, 1e-100)
        log_r, log_c = self._task.at(eta).marginals(self._mask - u, -v)
        log_mass = log_sum_exp(log_r)
        self._latest = GibbsTerm(1.0, self._mask - u - log_mass, -v, eta)
        return np.exp(log_r - log_mass), np.exp(log_c - log_mass)

    def keep_latest(self, z: Floats) -> Iterate:
        self._terms.append(self._latest)
        self._z_sum += z
        count = len(self._terms)
        potentials = -self._penalty / count * self._z_sum
        return Iterate(potentials=potentials, plans=GibbsMean(self._terms, count))


class _SaddlePoint(BuiltIn):
    kinds = BARYCENTER
    exact_only = True
    warm_starts = False

    def declines(self, problem: Problem) -> str | None:
        return "its penalty needs a finite cost" if problem.cost._forbids else None


class _State(NamedTuple):
    s: float
    u: Floats
    v: Floats
    e: Floats
    y: Floats
    z: Floats

    @classmethod
    def zero(cls, task: Task) -> "_State":
        rows, columns = np.zeros_like(task.mu), np.zeros_like(task.v0)
        return cls(0.0, rows, columns, columns[0], rows, columns)


@dataclass(frozen=True)
class MirrorProx(_SaddlePoint):
    name = "mirror-prox"
    gain: float = tunable(4.0, [1, 2, 4, 8, 16])
    penalty: float = 0.5

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        plans = _Plans(task, self.penalty)
        radii = max(math.log(task.n * task.k**2), 1.0) / ((task.n + task.k) / 2)
        primal, dual = self.gain * math.sqrt(radii / 8), self.gain / math.sqrt(8 * radii)

        def move(start: _State, at: _State) -> _State:
            rows, columns = plans.marginals(at.s, at.u, at.v)
            return _State(
                start.s + primal,
                start.u + primal * at.y,
                start.v + primal * at.z,
                start.e - primal * task.weights @ at.z,
                np.clip(start.y + dual * (rows - task.mu), -1, 1),
                np.clip(start.z + dual * (columns - _softmax(-at.e)), -1, 1),
            )

        state = _State.zero(task)
        while True:
            middle = move(state, state)
            state = move(state, middle)
            yield plans.keep_latest(middle.z)


@dataclass(frozen=True)
class DualExtrapolation(_SaddlePoint):
    name = "dual-extrapolation"
    gain: float = tunable(30.0, [1, 10, 30, 60, 120])
    penalty: float = 0.5
    rounds: int = 2

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        plans, total = _Plans(task, self.penalty), _State.zero(task)
        y, z = total.y, total.z

        def prox_gradient(at: _State) -> _State:
            nonlocal y, z
            for _ in range(self.rounds):
                rows, columns = plans.marginals(at.s / 10, (at.u + y**2) / 10, (at.v + z**2) / 10)
                barycenter = _softmax(-(at.e + task.weights @ z**2) / 5)
                old_y, old_z = y, z
                y = np.clip(-at.y / (2 * rows + 1e-200), -1, 1)
                z = np.clip(-at.z / (2 * (columns + barycenter) + 1e-200), -1, 1)
                if max(np.abs(y - old_y).max(), np.abs(z - old_z).max()) <= 1e-5:
                    break
            return _State(1.0, y, z, -task.weights @ z, task.mu - rows, barycenter - columns)

        def moved(gradient: _State, step: float) -> _State:
            return _State._make(a + step * b for a, b in zip(total, gradient, strict=True))  # type: ignore[operator]

        while True:
            gradient = prox_gradient(moved(prox_gradient(total), self.gain / 3))
            total = moved(gradient, self.gain / 6)
            yield plans.keep_latest(z)
