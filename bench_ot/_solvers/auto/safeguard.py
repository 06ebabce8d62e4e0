"""The safeguarded steps that `auto` takes at one eta."""

from collections.abc import Callable, Iterator

from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.anderson import Anderson
from bench_ot._solvers.auto.clipping import clipped
from bench_ot._solvers.auto.coarse import CoarseCorrection
from bench_ot._solvers.auto.newton import Newton
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

Correction = Callable[[Sweep, Floats], Floats]
"""Adds to a step from a state, or returns it as it is."""


def is_safe(trial: Sweep, state: Sweep) -> bool:
    """Whether the dual is at least where a Sinkhorn step from `state` is known to take it."""
    slack = 4e-15 * (1 + abs(state.dual) + abs(float(state.v.flat[0])))
    margin = trial.dual - state.dual - state.gain
    # Within rounding the dual says nothing, so the residual decides.
    return margin > slack or (margin > -8 * slack and trial.residual < 2 * state.residual)


def sinkhorn_step(task: Task, state: Sweep) -> Sweep:
    return task.sweep(state.v + state.step)


class SafeguardedSteps:
    """Any part may be None. A rejected trial is never shown: a Sinkhorn step replaces it."""

    def __init__(
        self,
        task: Task,
        mixer: Anderson | None,
        coarse: CoarseCorrection | None,
        newton: Newton | None,
        slow: Correction | None = None,
    ) -> None:
        self._task, self._mixer, self._coarse, self._newton = task, mixer, coarse, newton
        self._slow = slow

    def steps(self, state: Sweep) -> Iterator[Sweep]:
        self._forget()
        while True:
            yield state
            state = self._newton_step(state) or self._mixed_step(state)

    def _forget(self) -> None:
        if self._mixer:
            self._mixer.forget()

    def _try_from(self, state: Sweep) -> tuple[Sweep, bool]:
        """A trial, and whether it is just the Sinkhorn step, which needs no safeguard."""
        step = self._coarse.step(state) if self._coarse else state.step
        step = self._slow(state, step) if self._slow else step
        v = self._mixer.propose(state.v, step, state.target) if self._mixer else state.v + step
        is_sinkhorn = step is state.step and not (self._mixer and self._mixer.is_mixing)
        if self._mixer and isinstance(self._task.formulation, SemiDual):
            is_sinkhorn &= not self._task.formulation.set_constants(state, v)
        return self._task.sweep(clipped(self._task, v, state)), is_sinkhorn

    def _mixed_step(self, state: Sweep) -> Sweep:
        trial, is_sinkhorn = self._try_from(state)
        if is_sinkhorn or is_safe(trial, state):
            return trial
        is_near = trial.residual < policy.SECOND_CHANCE * state.residual
        if self._mixer and is_near and is_safe(trial := self._try_from(trial)[0], state):
            return trial
        if self._coarse:
            self._coarse.retreat()
        self._forget()
        return sinkhorn_step(self._task, state)

    def _newton_step(self, state: Sweep) -> Sweep | None:
        task, newton = self._task, self._newton
        if not newton or (direction := newton.direction(state)) is None:
            return None
        self._forget()
        for backtracks in range(policy.NEWTON_BACKTRACKS):
            v = state.v + direction / policy.SHRINK**backtracks
            task.semi_dual.set_constants(state, v)
            trial = task.sweep(v)
            if is_safe(trial, state):
                newton.succeeded(backtracks)
                return trial if trial.residual < state.residual else sinkhorn_step(task, trial)
        newton.failed()
        return sinkhorn_step(task, state)
