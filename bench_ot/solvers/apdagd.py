"""Accelerated primal-dual methods with an adaptive smoothness: APDAGD, APDAMD and AAM.

They share one loop, and differ in how they leave the extrapolated point and test the result.
"""

import math
from dataclasses import dataclass

import numpy as np

from bench_ot._support.arrays import Floats
from bench_ot.solvers.interface import TRANSPORT, BuiltIn, Output, Run, tunable
from bench_ot.solvers.task import RunningMean, Task
from bench_ot.solvers.two_sided import DualPoint, origin

TRIALS = 60
GROWTHS = [1.005, 1.02, 1.1, 1.3, 2]


@dataclass(frozen=True)
class Apdagd(BuiltIn):
    """Dvurechensky, Gasnikov and Kroshnin (2018)."""

    name = "apdagd"
    kinds = TRANSPORT
    output: Output = "last"
    growth: float = tunable(1.1, GROWTHS)

    def _squared_norm(self, move: Floats) -> float:
        return float(np.vdot(move, move))

    def _leave(self, task: Task, at: DualPoint, smoothness: float) -> tuple[Floats, bool, bool]:
        """The next point, whether it passes the test, and whether rounding decided that."""
        move = -at.gradient / smoothness
        promised = np.vdot(at.gradient, move) + smoothness * self._squared_norm(move) / 2
        passes = DualPoint(task, at.x + move).value <= at.value + promised + at.slack
        return at.x + move, passes, -promised < 10 * at.slack

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        x = z = origin(task)
        mean = RunningMean.if_wanted(task, self.output)
        total, smoothness, blind = 0.0, 1.0, False
        while True:
            if not blind:
                # The first guess is far too cautious, whatever the growth.
                smoothness /= max(self.growth, 2.0) if smoothness * task.k > 20 else self.growth
            for _ in range(TRIALS):
                weight = (1 + math.sqrt(1 + 4 * smoothness * total)) / (2 * smoothness)
                share = weight / (total + weight)
                at = DualPoint(task, share * z + (1 - share) * x)
                following, passes, blind = self._leave(task, at, smoothness)
                if passes:
                    break
                smoothness *= 2
            x, z, total = following, z - weight * at.gradient, total + weight
            if mean:
                mean.add(weight, at.v, at.u)
            yield task.iterate(x[:, task.n :], mean)


@dataclass(frozen=True)
class Apdamd(Apdagd):
    """Lin, Ho and Jordan (2019)."""

    name = "apdamd"
    growth: float = tunable(1.1, GROWTHS)

    def _squared_norm(self, move: Floats) -> float:
        return float(np.abs(move).max() ** 2)


@dataclass(frozen=True)
class Aam(Apdagd):
    """Guminov, Dvurechensky, Tupitsa and Gasnikov (2021)."""

    name = "aam"
    growth: float = tunable(1.02, GROWTHS)

    def _leave(self, task: Task, at: DualPoint, smoothness: float) -> tuple[Floats, bool, bool]:
        following, drop = at.best_block()
        promised = self._squared_norm(at.gradient) / (2 * smoothness)
        return following, drop >= promised - 1e-30, promised < 1e-29
