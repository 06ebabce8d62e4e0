"""`auto`: plain steps, with whichever accelerators the structure and the progress call for."""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from bench_ot._support.arrays import Floats
from bench_ot.costs.grid import Grid
from bench_ot.problems import Problem
from bench_ot.solvers.auto import coarse, newton
from bench_ot.solvers.auto.anderson import Anderson
from bench_ot.solvers.interface import BOTH, BuiltIn, Iterate, Run, tunable
from bench_ot.solvers.task import Sweep, Task

Steps = Generator[Iterate, None, Sweep]

FIRST_ETA = 0.02
ETA_FACTOR = 4.0
STAGE_TOL = 1e-2
COARSE_BELOW = 0.3
NEWTON_BELOW = 0.2
NEWTON_ROW = 40
EXTRAPOLATE = 1.0
STRICT = 1.0


def _is_safe(trial: Sweep, point: Sweep) -> bool:
    slack = 4e-15 * (1 + abs(point.dual) + abs(float(point.v.flat[0])))
    return trial.dual + (1 - STRICT) * trial.gain >= point.dual + point.gain - slack


@dataclass(frozen=True)
class Auto(BuiltIn):
    name = "auto"
    kinds = (*BOTH, "debiased")
    scaling: bool = True
    anderson: bool = True
    coarse: bool = True
    newton: bool = True
    memory: int = 10

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        etas = [task.eta]
        while self.scaling and etas[-1] * ETA_FACTOR <= FIRST_ETA * 2 * task.cost._typical_spread():
            etas.append(etas[-1] * ETA_FACTOR)
        g, older = task.v0 * task.eta, None
        for eta in reversed(etas):
            stage = task.at(eta)
            tol = 0 if eta == task.eta else STAGE_TOL
            point = yield from self._stage(stage, stage.sweep(g / eta), tol)
            solved = point.v * eta
            if older is not None:
                g = solved + EXTRAPOLATE * (solved - older) / ETA_FACTOR
            else:
                g = solved
            older = solved

    def _stage(self, task: Task, point: Sweep, tol: float) -> Steps:
        mixer = Anderson(task, self.memory)
        corrector = coarse.CoarseCorrection(task) if self.coarse and coarse.applies(task) else None
        use_newton = self.newton and not isinstance(task.cost, Grid)
        while True:
            yield task.iterate(point) if tol == 0 else Iterate(potentials=point.v * task.eta, estimate=math.inf)
            if point.residual <= tol:
                return point
            if use_newton and point.residual < NEWTON_BELOW:
                d = newton.direction(task, point, NEWTON_ROW)
                if d is None:
                    use_newton = False
                else:
                    t = min(1, newton.LONGEST_STEP / np.abs(d).max())
                    for _ in range(4):
                        trial = task.sweep(point.v + t * d)
                        if _is_safe(trial, point):
                            point = trial
                            break
                        t /= 3
                    yield task.iterate(point) if tol == 0 else Iterate(potentials=point.v * task.eta, estimate=math.inf)
                    point = task.sweep(point.v + point.step)
                    continue
            if corrector and point.residual > COARSE_BELOW:
                mixer.forget()
                point = task.sweep(point.v + point.step)
                continue
            step = corrector.step(point) if corrector else point.step
            trial = task.sweep(mixer.propose(point, step) if self.anderson else point.v + step)
            if _is_safe(trial, point) or not (corrector or mixer.is_mixing):
                point = trial
            else:
                if corrector:
                    corrector.retreat()
                mixer.forget()
                point = task.sweep(point.v + point.step)
