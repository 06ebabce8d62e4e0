"""`auto`: strings its parts together, in the phases that policy.py describes."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bench_ot._geometry.base import ROUGH_ERROR
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import (
    coarse_start,
    compiled,
    eta_scaling,
    momentum,
    multilevel,
    policy,
    sampling,
    sharp_start,
    symmetric,
    trust_region,
)
from bench_ot._solvers.auto.anderson import Anderson
from bench_ot._solvers.auto.clipping import without_constants
from bench_ot._solvers.auto.coarse import coarse_correction
from bench_ot._solvers.auto.newton import Newton
from bench_ot._solvers.auto.progress import is_at_the_floor, until_stuck
from bench_ot._solvers.auto.safeguard import SafeguardedSteps, sinkhorn_step
from bench_ot._solvers.auto.slow_modes import SlowModes
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.needs import Needs
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.free import quasi_newton
from bench_ot._support.arrays import Floats

MODULES = ("scipy.sparse.linalg",)

Phase = Generator[Iterate, None, tuple[Sweep, bool]]
"""It returns a state at the task's eta, and whether the steps got stuck on the way there."""


@dataclass(frozen=True)
class Auto(BuiltIn):
    """Each option allows one part."""

    name = "auto"
    needs = Needs(kinds=None, hands_over=policy.prefers_exact_solver, modules=MODULES)
    scaling: bool = True
    anderson: bool = True
    coarse: bool = True
    newton: bool = True
    sampling: bool = True
    symmetric: bool = True
    compiled: bool = True
    model: bool = True

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        if task.formulation.outer:
            return quasi_newton.iterates(task, self.without_sampling, policy.SUPPORT_MEMORY)
        return self._iterates(task, rng if self.sampling else None)

    def _iterates(self, task: Task, rng: np.random.Generator | None) -> Iterates:
        rows = symmetric.rows_of_columns(task.formulation, task.eta) if self.symmetric else None
        # The kernel has symmetric steps too, but only for rows that are in the columns' order.
        is_shuffled = rows is not None and bool((np.diff(rows) < 0).any())
        has_its_parts = self.scaling and self.anderson and self.newton and self.symmetric
        if self.compiled and has_its_parts and not is_shuffled:
            task = yield from compiled.iterates(task)
        if rows is not None:
            task = yield from symmetric.iterates(task, rows, mixes=self.anderson)
        yield from self._general(task, rng)

    def _general(self, task: Task, rng: np.random.Generator | None) -> Iterates:
        if self.model and policy.can_model_kernel(task):
            task = yield from multilevel.while_quicker(task, _AutoRun(self, task).iterates(rng))
            task = yield from multilevel.iterates(task)
        yield from _AutoRun(self, task).iterates(rng)

    def without_sampling(self, task: Task) -> Iterates:
        return self._general(task, None)

    def find_sharp_start(self, task: Task) -> Generator[Iterate, None, Sweep]:
        return sharp_start.find(task, self.without_sampling)


class _AutoRun:
    """Phases 2 to 4. A method that takes a task may be given one at a larger eta."""

    def __init__(self, parts: Auto, task: Task, slow_modes: SlowModes | None = None) -> None:
        self._parts, self._task = parts, task
        self._slow_modes = slow_modes
        if parts.model and not slow_modes and policy.samples_slow_modes(task):
            self._slow_modes = SlowModes(task)
        may_restart = parts.scaling and parts.newton
        self._patience = policy.patience_before_restart(task) if may_restart else math.inf

    def iterates(self, rng: np.random.Generator | None) -> Iterates:
        """It samples rows only if it is given `rng`."""
        task = self._task
        state, is_stuck = yield from self._start(rng)
        if not task.formulation.has_concave_dual:
            yield from self._shown(momentum.steps(task, state))
        if not is_stuck:
            state = yield from self._shown(self._quick_stage(task, state))
        yield from self._restarts(state)

    def _start(self, rng: np.random.Generator | None) -> Phase:
        task, parts = self._task, self._parts
        state: Sweep | None = None
        if parts.scaling and sharp_start.applies(task):
            state = yield from parts.find_sharp_start(task)
        elif rng and policy.samples_rows(task):
            state = yield from sampling.descend(task, rng, parts.without_sampling)
        if not state and parts.coarse and parts.scaling:
            state = yield from coarse_start.find(task, self._on_cheaper)
        return (state, False) if state else (yield from self._sinkhorn_start())

    def _on_cheaper(self, task: Task) -> Iterates:
        """A run with rough sweeps shares what it learns of the slow modes."""
        return _AutoRun(self._parts, task, self._slow_modes).iterates(None)

    def _sinkhorn_start(self) -> Phase:
        """Sinkhorn steps while they are fast, and then eta-scaling if mass has far to go."""
        task = self._task
        state, previous, fast_steps = task.sweep(task.v0), math.inf, 0
        first_residual, corrects = state.residual, self._corrects(task)
        rate = policy.FASTER_RATE if corrects else policy.FAST_RATE
        while state.residual < rate * previous:
            yield task.iterate(state)
            state, previous = sinkhorn_step(task, state), state.residual
            fast_steps += 1
        is_far = policy.needs_eta_scaling(task, first_residual, fast_steps, state.residual)
        if not (is_far and self._parts.scaling and (etas := policy.first_etas(task))):
            return state, False
        yield task.iterate(state)
        tol = policy.COARSE_STAGE_TOL if corrects else policy.STAGE_TOL
        return (yield from self._scale_down(task.v0, etas, tol, tight=False))

    def _restarts(self, state: Sweep) -> Iterates:
        task, tol = self._task, math.inf
        while True:
            # Another descent is worth it only if its stages can be tighter than the last one's.
            if state.residual < 10 * tol and not is_at_the_floor(state):
                tol = min(policy.TIGHT_TOL, policy.TIGHT_TOL_SHARE * state.residual)
                v, etas = without_constants(task, state.v, state.target), policy.restart_etas(task)
                state, _ = yield from self._scale_down(v, etas, tol, tight=True)
            state = yield from self._shown(self._tight_stage(task, state))
            state = yield from self._shown(self._quick_stage(task, sinkhorn_step(task, state)))
            state = sinkhorn_step(task, state)

    def _scale_down(self, v: Floats, etas: list[float], tol: float, *, tight: bool) -> Phase:
        """Solves a stage at each eta. A quick stage that gets stuck ends the descent."""
        task, stage = self._task, self._tight_stage if tight else self._quick_stage
        continuation, usual = eta_scaling.Continuation(task.eta * v), task.operator.allowed_error
        task.operator.allowing(usual if tight else ROUGH_ERROR)
        is_stuck = False
        for easier in map(task.at, etas):
            for count, state in enumerate(stage(easier, continuation.start(easier, checked=tight))):
                # Its residual at the real eta is unknown, and not worth asking for.
                yield Iterate(potentials=easier.eta * state.v, estimate=math.inf)
                if state.residual < tol or count == policy.STAGE_STEPS:
                    break
            else:
                is_stuck = not tight
            continuation.record(easier, state)
            if is_stuck:
                break
        task.operator.allowing(usual)
        return continuation.start(task, checked=tight), is_stuck

    def _quick_stage(self, task: Task, state: Sweep) -> Iterator[Sweep]:
        return until_stuck(self._steps(task, state), self._patience)

    def _tight_stage(self, task: Task, state: Sweep) -> Iterator[Sweep]:
        if policy.unknowns(task) > policy.TRUSTED_AT_ONCE:
            state = yield from until_stuck(self._steps(task, state), policy.TIGHT_PATIENCE)
        yield from until_stuck(trust_region.steps(task, state), policy.TIGHT_PATIENCE)

    def _steps(self, task: Task, state: Sweep) -> Iterator[Sweep]:
        slow = self._slow_modes if self._slow_modes and self._slow_modes.serves(task) else None
        steps = partial(self._safeguarded_steps, task, slow)
        return slow.steps(task, steps, state) if slow else steps(state)

    def _safeguarded_steps(
        self, task: Task, slow: SlowModes | None, state: Sweep
    ) -> Iterator[Sweep]:
        corrects, newton = self._corrects(task), None
        if self._parts.newton and policy.takes_newton_steps(task):
            newton = Newton(task, corrects=corrects, mixes=self._parts.anderson)
        coarse = coarse_correction(task, state) if corrects else None
        correction = slow.corrected if slow else None
        return SafeguardedSteps(task, self._mixer, coarse, newton, correction).steps(state)

    def _corrects(self, task: Task) -> bool:
        return self._parts.coarse and policy.corrects_coarsely(task)

    @cached_property
    def _mixer(self) -> Anderson | None:
        """All stages share it, since its history is large."""
        return Anderson(self._task) if self._parts.anderson else None

    def _shown(self, states: Iterator[Sweep]) -> Generator[Iterate, None, Sweep]:
        for state in states:
            yield self._task.iterate(state)
        return state
