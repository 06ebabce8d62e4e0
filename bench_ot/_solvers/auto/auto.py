"""`auto`: plain steps, with whichever parts the structure and the progress call for."""

import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bench_ot._geometry.base import ROUGH_ERROR
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import (
    aggregation,
    coarse,
    coarse_start,
    compiled,
    eta_scaling,
    hand_over,
    momentum,
    newton,
    sampling,
    sharp_start,
    symmetric,
    thorough,
)
from bench_ot._solvers.auto.anderson import Anderson
from bench_ot._solvers.auto.progress import is_at_the_floor, until_stuck
from bench_ot._solvers.auto.reach import levelled
from bench_ot._solvers.auto.safeguard import SafeguardedSteps, plain_step, plain_step_with_constants
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterate, Run
from bench_ot._solvers.core.needs import Needs
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.free import quasi_newton
from bench_ot._support.arrays import Floats

# While each plain step multiplies the residual by less than this, no part repays its overhead.
FAST_ENOUGH = 0.7
FASTER_THAN_COARSE = 0.35
WELL_MIXED, WELL_MIXED_RESIDUAL = 4, 0.1  # so many fast steps show that mass need not travel far
WARM_ENOUGH = 0.5
FIRST_ETA = 0.02  # of a row's range of costs; above it, plain steps are quick
STAGE_TOL = 0.01
COARSE_STAGE_TOL = 0.05  # the correction repairs smooth errors at any eta
STAGE_STEPS = 200
TIGHT_FIRST_ETA = 0.1  # of the cost's whole range
TIGHT_TOL = 1e-7
# How many steps may fail to halve the residual. Starting again costs a large problem more.
LEAST_PATIENCE, MOST_PATIENCE, THOROUGH_PATIENCE = 20, 200, 80
MEMORY = 10
COARSE_FIRST = 6  # steps, before any of Newton's: they are far cheaper, and often enough
COSTLY_ENTRIES = 2e7  # beside such sweeps, no part has any overhead
MODULES = ("scipy.cluster.hierarchy", "scipy.sparse.linalg", "scipy.spatial")

Steps = Iterator[Sweep]
Descent = Generator[Iterate, None, Sweep]


@dataclass(frozen=True)
class Auto(BuiltIn):
    """Each option allows one part."""

    name = "auto"
    needs = Needs(kinds=None, hands_over=hand_over.is_sooner_exactly, modules=MODULES)
    scaling: bool = True
    anderson: bool = True
    coarse: bool = True
    newton: bool = True
    sampling: bool = True
    symmetric: bool = True
    compiled: bool = True

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        if task.formulation.outer:
            return quasi_newton.iterates(task, self.without_sampling)
        return self._iterates(task, rng if self.sampling else None)

    def _iterates(self, task: Task, rng: np.random.Generator | None) -> Run:
        rows = symmetric.rows_of_columns(task.formulation, task.eta) if self.symmetric else None
        # The kernel has symmetric steps too, but only for rows that are in the columns' order.
        is_shuffled = rows is not None and bool((np.diff(rows) < 0).any())
        has_its_parts = self.scaling and self.anderson and self.newton and self.symmetric
        if self.compiled and has_its_parts and not is_shuffled:
            task = yield from compiled.iterates(task)
        if rows is not None:
            task = yield from symmetric.iterates(task, rows, MEMORY if self.anderson else 0)
        yield from _AutoRun(self, task).iterates(rng)

    def without_sampling(self, task: Task) -> Run:
        return _AutoRun(self, task).iterates()

    def find_sharp_start(self, task: Task) -> Descent:
        return sharp_start.find(task, self.without_sampling)


class _AutoRun:
    """First the quick way. If that gets stuck, it comes down from a large eta in tight stages.

    A quick stage leaves a little mass on the wrong side of a gap in the plan. Moving it later takes
    steps in proportion to 1 / eta, so a small eta needs stages that leave next to none.
    """

    def __init__(self, parts: Auto, task: Task) -> None:
        self._parts, self._task = parts, task
        self._uses_newton = parts.newton and newton.applies(task)
        self._patience = math.inf  # without both parts there is no other way to turn to
        if parts.scaling and self._uses_newton:
            self._patience = min(LEAST_PATIENCE + thorough.unknowns(task) // 10, MOST_PATIENCE)
        self._is_stuck = False

    @cached_property
    def _mixer(self) -> Anderson | None:
        return Anderson(self._task, MEMORY) if self._parts.anderson else None

    def _corrects(self, task: Task) -> bool:
        return self._parts.coarse and coarse.helps(task)

    def _quick_steps(self, task: Task, point: Sweep) -> Steps:
        if not (self._parts.coarse and self._parts.newton and aggregation.applies(task)):
            return self._safeguarded_steps(task, point)
        islands = aggregation.Aggregation(task, self._parts.without_sampling)
        return islands.steps(partial(self._safeguarded_steps, task), point)

    def _safeguarded_steps(self, task: Task, point: Sweep) -> Steps:
        price, wait = task.operator.entries_price(task.eta), COARSE_FIRST * self._corrects(task)
        if price and self._mixer:  # where sweeps see no entries, a look at them is a last resort
            wait = 5 + int(price) + 30 * self._corrects(task)
        return SafeguardedSteps(
            task,
            self._mixer,
            coarse.CoarseCorrection(task) if self._corrects(task) else None,
            newton.Newton(task, wait, beside_mixing=bool(self._mixer))
            if self._uses_newton
            else None,
        ).steps(point)

    def _quick_stage(self, task: Task, point: Sweep) -> Steps:
        yield from until_stuck(self._quick_steps(task, point), self._patience)
        self._is_stuck = True

    def _tight_stage(self, task: Task, point: Sweep) -> Steps:
        if not thorough.is_small(task):
            point = yield from until_stuck(self._quick_steps(task, point), THOROUGH_PATIENCE)
        yield from until_stuck(thorough.steps(task, point), THOROUGH_PATIENCE)

    def _scale_down(self, v: Floats, etas: list[float], tol: float, *, tight: bool) -> Descent:
        """Returns the first sweep at the task's own eta."""
        task, stage = self._task, self._tight_stage if tight else self._quick_stage
        continuation, usual = eta_scaling.Continuation(task.eta * v), task.operator.allowed_error
        task.operator.allowing(usual if tight else ROUGH_ERROR)
        for easier in map(task.at, etas):
            steps = stage(easier, continuation.start(easier, tight))
            for point in itertools.islice(steps, STAGE_STEPS + 1):
                # Its residual at the real eta is unknown, and not worth asking for.
                yield Iterate(potentials=easier.eta * point.v, estimate=math.inf)
                if point.residual < tol:
                    break
            continuation.record(easier, point)
            if self._is_stuck:
                break
        task.operator.allowing(usual)
        return continuation.start(task, tight)

    def _shown(self, steps: Steps) -> Descent:
        for point in steps:
            yield self._task.iterate(point)
        return point

    def _quick_etas(self) -> list[float]:
        return eta_scaling.larger_etas(self._task, FIRST_ETA * self._task.geometry.typical_spread)

    def _quick_start(self) -> Descent:
        """Plain steps while they are fast, and then eta-scaling if mass has far to go."""
        task = self._task
        point, previous, fast_steps = task.sweep(task.v0), math.inf, 0
        is_near = task.is_warm and point.residual < WARM_ENOUGH
        is_costly = task.n * task.k >= COSTLY_ENTRIES and not self._quick_etas()
        fast = FASTER_THAN_COARSE if is_costly or self._corrects(task) else FAST_ENOUGH
        step = plain_step_with_constants if self._parts.anderson else plain_step
        while point.residual < fast * previous:
            yield task.iterate(point)
            point, previous = step(task, point), point.residual
            fast_steps += 1
        is_near = is_near or (fast_steps >= WELL_MIXED and point.residual < WELL_MIXED_RESIDUAL)
        if is_near or not (self._parts.scaling and task.formulation.has_concave_dual):
            return point
        if not (etas := self._quick_etas()):
            return point
        yield task.iterate(point)
        tol = COARSE_STAGE_TOL if self._corrects(task) else STAGE_TOL
        scaled = yield from self._scale_down(task.v0, etas, tol, tight=False)
        return scaled if scaled.dual >= point.dual + point.gain else plain_step(task, point)

    def _start(self, rng: np.random.Generator | None) -> Descent:
        task, parts = self._task, self._parts
        if parts.scaling and sharp_start.applies(task):
            return (yield from parts.find_sharp_start(task))
        if rng and sampling.applies(task):
            point = yield from sampling.descend(task, rng, parts.without_sampling)
            if point:
                return point
        if parts.coarse and parts.scaling:
            v = yield from coarse_start.find(task, parts.without_sampling)
            if v is not None:
                return task.sweep(v)
        return (yield from self._quick_start())

    def iterates(self, rng: np.random.Generator | None = None) -> Run:
        """It samples rows only if it is given `rng`."""
        task = self._task
        point = yield from self._start(rng)
        if not task.formulation.has_concave_dual:
            yield from self._shown(momentum.steps(task, point))
        if not self._is_stuck:
            point = yield from self._shown(self._quick_stage(task, point))
        tol, self._is_stuck = math.inf, False
        while True:
            # Another descent is worth it only if its stages can be tighter than the last one's.
            if point.residual < 10 * tol and not is_at_the_floor(point):
                tol, (low, high) = min(TIGHT_TOL, 1e-2 * point.residual), task.geometry.loose_range
                etas = eta_scaling.larger_etas(task, TIGHT_FIRST_ETA * (high - low))
                v = levelled(task, point.v, point.target)
                point = yield from self._scale_down(v, etas, tol, tight=True)
            point = yield from self._shown(self._tight_stage(task, point))
            point = yield from self._shown(self._quick_stage(task, plain_step(task, point)))
            point, self._is_stuck = plain_step(task, point), False
