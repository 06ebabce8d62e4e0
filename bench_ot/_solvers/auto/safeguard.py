"""The safeguarded steps that `auto` takes at one eta."""

from collections.abc import Iterator

from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto.anderson import Anderson
from bench_ot._solvers.auto.coarse import CoarseCorrection
from bench_ot._solvers.auto.newton import Newton
from bench_ot._solvers.auto.reach import within_reach
from bench_ot._solvers.core.task import Task

COARSE_BELOW = 0.6  # residuals above these are too far from the linear regime
NEWTON_BELOW = 0.2
SECOND_CHANCE_BELOW = 10.0  # times the residual; anything worse teaches Anderson nothing
BACKTRACKS = 3


def is_safe(trial: Sweep, point: Sweep) -> bool:
    """Whether the dual is at least where a plain step from `point` is known to take it."""
    slack = 4e-15 * (1 + abs(point.dual) + abs(float(point.v.flat[0])))
    margin = trial.dual - point.dual - point.gain
    # Within rounding the dual says nothing, so the residual decides.
    return margin > slack or (margin > -8 * slack and trial.residual < 2 * point.residual)


def plain_step(task: Task, point: Sweep) -> Sweep:
    return task.sweep(point.v + point.step)


def plain_step_with_constants(task: Task, point: Sweep) -> Sweep:
    """With Newton's step in them too, if the formulation has one and it does no harm."""
    formulation, v = task.formulation, point.v + point.step
    is_near = point.residual < NEWTON_BELOW and isinstance(formulation, SemiDual)
    if not (is_near and task.row_wise.set_constants(point, v)):
        return task.sweep(v)
    return trial if is_safe(trial := task.sweep(v), point) else plain_step(task, point)


class SafeguardedSteps:
    """Any part may be None. A rejected trial is never shown: a plain step replaces it."""

    def __init__(
        self,
        task: Task,
        mixer: Anderson | None,
        coarse: CoarseCorrection | None,
        newton: Newton | None,
    ) -> None:
        self._task, self._mixer, self._coarse, self._newton = task, mixer, coarse, newton
        self._was_plain = False

    def steps(self, point: Sweep) -> Iterator[Sweep]:
        self._forget()
        while True:
            yield point
            point = self._newton_step(point) or self._mixed_step(point)

    def _forget(self) -> None:
        if self._mixer:
            self._mixer.forget()

    def _try_from(self, point: Sweep) -> Sweep:
        step = self._coarse.step(point) if self._coarse else point.step
        v = self._mixer.propose(point.v, step, point.target) if self._mixer else point.v + step
        self._was_plain = not self._coarse and not (self._mixer and self._mixer.is_mixing)
        if self._mixer and isinstance(self._task.formulation, SemiDual):
            self._was_plain &= not self._task.formulation.set_constants(point, v)
        return self._task.sweep(within_reach(self._task, v, point))

    def _mixed_step(self, point: Sweep) -> Sweep:
        task, mixer = self._task, self._mixer
        if not (self._coarse and point.residual > COARSE_BELOW):
            trial = self._try_from(point)
            if self._was_plain or is_safe(trial, point):
                return trial
            # A failed trial still shows the curvature along it.
            is_near = trial.residual < SECOND_CHANCE_BELOW * point.residual
            if mixer and is_near and is_safe(trial := self._try_from(trial), point):
                return trial
            if self._coarse:
                self._coarse.retreat()
        self._forget()
        return plain_step(task, point)

    def _newton_step(self, point: Sweep) -> Sweep | None:
        task, newton = self._task, self._newton
        if not newton or point.residual > NEWTON_BELOW:
            return None
        if (direction := newton.direction(point)) is None:
            return None
        self._forget()
        for backtracks in range(BACKTRACKS):
            task.row_wise.set_constants(point, v := point.v + direction / 4**backtracks)
            trial = task.sweep(v)
            if is_safe(trial, point):
                newton.succeeded(backtracks)
                return trial if trial.residual < point.residual else plain_step(task, trial)
        newton.failed()
        return plain_step(task, point)
