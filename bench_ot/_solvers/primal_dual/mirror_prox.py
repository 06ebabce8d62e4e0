"""Mirror prox for the unregularised barycenter (Dvinskikh and Tiapkin, 2021)."""

import math
from dataclasses import dataclass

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
class MirrorProx(SaddlePointMethod):
    name = "mirror-prox"
    gain: float = tunable(4.0, [1, 2, 4, 8, 16])
    penalty: float = 0.5

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        plans = AveragedPlans(task, self.penalty)
        radii = max(math.log(task.n * task.k**2), 1.0) / ((task.n + task.k) / 2)
        primal, dual = self.gain * math.sqrt(radii / 8), self.gain / math.sqrt(8 * radii)

        def move(start: SaddleState, at: SaddleState) -> SaddleState:
            rows, columns = plans.marginals(at.s, at.u, at.v)
            return SaddleState(
                start.s + primal,
                start.u + primal * at.y,
                start.v + primal * at.z,
                start.e - primal * task.weights @ at.z,
                np.clip(start.y + dual * (rows - task.mu), -1, 1),
                np.clip(start.z + dual * (columns - softmax(-at.e)), -1, 1),
            )

        state = SaddleState.zero(task)
        while True:
            middle = move(state, state)
            state = move(state, middle)
            yield plans.keep_latest(middle.z)
