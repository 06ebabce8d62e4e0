"""Dual extrapolation for the unregularised barycenter (Dvinskikh and Tiapkin, 2021)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.primal_dual.saddle_point import (
    AveragedPlans,
    SaddlePointMethod,
    SaddleState,
    softmax,
)


@dataclass(frozen=True)
class DualExtrapolation(SaddlePointMethod):
    name = "dual-extrapolation"
    gain: float = tunable(30.0, [1, 10, 30, 60, 120])
    penalty: float = 0.5
    rounds: int = 2

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        plans, total = AveragedPlans(task, self.penalty), SaddleState.zero(task)
        y, z = total.y, total.z

        def prox_gradient(at: SaddleState) -> SaddleState:
            nonlocal y, z
            for _ in range(self.rounds):
                rows, columns = plans.marginals(at.s / 10, (at.u + y**2) / 10, (at.v + z**2) / 10)
                barycenter = softmax(-(at.e + task.weights @ z**2) / 5)
                old_y, old_z = y, z
                y = np.clip(-at.y / (2 * rows + 1e-200), -1, 1)
                z = np.clip(-at.z / (2 * (columns + barycenter) + 1e-200), -1, 1)
                if max(np.abs(y - old_y).max(), np.abs(z - old_z).max()) <= 1e-5:
                    break
            return SaddleState(1.0, y, z, -task.weights @ z, task.mu - rows, barycenter - columns)

        def moved(gradient: SaddleState, step: float) -> SaddleState:
            pairs: Iterable[Any] = zip(total, gradient, strict=True)
            return SaddleState(*(a + step * b for a, b in pairs))

        while True:
            gradient = prox_gradient(moved(prox_gradient(total), self.gain / 3))
            total = moved(gradient, self.gain / 6)
            yield plans.keep_latest(z)
