"""`auto`: plain steps, with whichever parts the structure and the progress call for."""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from bench_ot._geometry.protocols import Separable
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import coarse, eta_scaling, momentum, newton
from bench_ot._solvers.auto.anderson import Anderson
from bench_ot._solvers.auto.safeguard import SafeguardedSteps, plain_step
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterate, Run
from bench_ot._solvers.core.needs import Needs
from bench_ot._solvers.core.task import Task

# While each plain step multiplies the residual by less than this, no part repays its overhead.
FAST_ENOUGH = 0.7
FASTER_THAN_COARSE = 0.35
WELL_MIXED, WELL_MIXED_RESIDUAL = 4, 0.1  # so many fast steps show that mass need not travel far
WARM_ENOUGH = 0.5
STAGE_TOL = 0.01
COARSE_STAGE_TOL = 0.05  # the correction repairs smooth errors at any eta
STAGE_STEPS = 200
MEMORY = 10


@dataclass(frozen=True)
class Auto(BuiltIn):
    """Each option allows one part."""

    name = "auto"
    needs = Needs(kinds=None, exact_stand_in=True)
    scaling: bool = True
    anderson: bool = True
    coarse: bool = True
    newton: bool = True

    def _corrects(self, task: Task) -> bool:
        return self.coarse and coarse.helps(task)

    def _safeguarded(self, task: Task, mixer: Anderson | None) -> SafeguardedSteps:
        wait = 0
        if isinstance(task.geometry, Separable) and self.anderson:
            # A look at all of a grid's entries costs about k / 64 sweeps, so it is a last resort.
            wait = 5 + task.k // 16 + 30 * self._corrects(task)
        return SafeguardedSteps(
            task,
            mixer,
            coarse.CoarseCorrection(task) if self._corrects(task) else None,
            newton.Newton(task, wait) if self.newton and newton.applies(task) else None,
        )

    def _scale_down(
        self, task: Task, etas: list[float], mixer: Anderson | None
    ) -> Generator[Iterate, None, Sweep]:
        continuation = eta_scaling.Continuation(task)
        tol = COARSE_STAGE_TOL if self._corrects(task) else STAGE_TOL
        for easier in map(task.at, etas):
            steps = self._safeguarded(easier, mixer).steps(
                easier.sweep(continuation.start(easier.eta))
            )
            for count, point in enumerate(steps):
                # Its residual at the real eta is unknown, and not worth asking for.
                yield Iterate(potentials=easier.eta * point.v, estimate=math.inf)
                if point.residual < tol or count == STAGE_STEPS:
                    break
            continuation.record(easier.eta, point)
        return task.sweep(continuation.start(task.eta))

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        point, previous, fast_steps = task.sweep(task.v0), math.inf, 0
        is_near = task.is_warm and point.residual < WARM_ENOUGH
        fast = FASTER_THAN_COARSE if self._corrects(task) else FAST_ENOUGH
        while point.residual < fast * previous:
            yield task.iterate(point)
            point, previous = plain_step(task, point), point.residual
            fast_steps += 1
        if not task.formulation.has_concave_dual:
            yield from map(task.iterate, momentum.steps(task, point))
        mixer = Anderson(task, MEMORY) if self.anderson else None
        is_near = is_near or (fast_steps >= WELL_MIXED and point.residual < WELL_MIXED_RESIDUAL)
        if self.scaling and not is_near and (etas := eta_scaling.larger_etas(task)):
            yield task.iterate(point)
            scaled = yield from self._scale_down(task, etas, mixer)
            point = scaled if scaled.dual >= point.dual + point.gain else plain_step(task, point)
        yield from map(task.iterate, self._safeguarded(task, mixer).steps(point))
