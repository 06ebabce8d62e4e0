"""APDAGD (Dvurechensky, Gasnikov and Kroshnin, 2018): acceleration with an adaptive smoothness.

APDAMD and AAM share its loop, and differ in the step that they take from the extrapolated point.
"""

import math
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.full_dual import DualPoint, origin
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import TRANSPORT, Needs
from bench_ot._solvers.core.options import Output, tunable
from bench_ot._solvers.core.task import RunningMean, Task
from bench_ot._support.arrays import Floats

TRIALS = 60
GROWTHS = [1.005, 1.02, 1.1, 1.3, 2]


@dataclass(frozen=True)
class Apdagd(BuiltIn):
    name = "apdagd"
    needs = Needs(TRANSPORT)
    output: Output = "last"
    growth: float = tunable(1.1, GROWTHS)

    def _squared_norm(self, move: Floats) -> float:
        return float(np.vdot(move, move))

    def _step_from(self, task: Task, at: DualPoint, smoothness: float) -> tuple[Floats, bool, bool]:
        """Returns the next point, whether the line search accepts it, and if rounding decided."""
        move = -at.gradient / smoothness
        predicted = np.vdot(at.gradient, move) + smoothness * self._squared_norm(move) / 2
        is_accepted = DualPoint(task, at.x + move).value <= at.value + predicted + at.slack
        return at.x + move, is_accepted, -predicted < 10 * at.slack

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        x = z = origin(task)
        mean = RunningMean.if_wanted(task, self.output)
        total, smoothness, is_rounding = 0.0, 1.0, False
        while True:
            if not is_rounding:
                # The first guess is far too cautious, whatever the growth.
                smoothness /= max(self.growth, 2.0) if smoothness * task.k > 20 else self.growth
            for _ in range(TRIALS):
                weight = (1 + math.sqrt(1 + 4 * smoothness * total)) / (2 * smoothness)
                share = weight / (total + weight)
                at = DualPoint(task, share * z + (1 - share) * x)
                following, is_accepted, is_rounding = self._step_from(task, at, smoothness)
                if is_accepted:
                    break
                smoothness *= 2
            x, z, total = following, z - weight * at.gradient, total + weight
            if mean:
                mean.add(weight, at.v, at.u)
            yield task.iterate(x[:, task.n :], mean)
