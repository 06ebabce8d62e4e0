"""Runs a solver that yields iterates, and decides when to record and to score them."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from bench_ot._engine.outcome import Replay
from bench_ot._engine.run import CHECKPOINT_SPACING, UNCERTIFIED, Run
from bench_ot._engine.score import Score
from bench_ot._solvers import registry
from bench_ot._solvers.core.iterate import Iterate, outer_member
from bench_ot._support.pairs import Pairs

FIRST_AUDIT = 64  # after this many passes an iterate is scored, whatever the solver's estimate
# A run has stalled if its residual stops falling within AT_FLOOR times the floor, or has not fallen
# for LONG_WAIT passes within NEAR_FLOOR times the floor.
AT_FLOOR, NEAR_FLOOR, LONG_WAIT = 4.0, 1000.0, 2000
FREE_STEPS = 10  # after more steps in a row without a pass, the solver's work counts as hidden


class _Audit:
    """Looks for a stall whenever the work has doubled."""

    def __init__(self) -> None:
        self.due_at, self._residual, self._improved_at = float(FIRST_AUDIT), math.inf, 0.0
        self.is_slow = False  # the residual has not halved since the last audit

    def finds_stall(self, work: float, best: Score | None) -> bool:
        self.due_at = 2 * work
        if best is None or best.residual is None:
            return False
        before, self._residual = self._residual, best.residual
        self.is_slow = best.residual > before / 2
        if best.residual < 0.9 * before:
            self._improved_at = work
            return False
        near = NEAR_FLOOR if work - self._improved_at >= LONG_WAIT else AT_FLOOR
        return best.residual <= near * best.floor


class SteppingRun(Run):
    patience = 8

    @contextlib.contextmanager
    def _started(self) -> Iterator[Callable[[], Iterate | None]]:
        """Gives a function that takes a step. Closes the solver after, as it may hold a process."""
        rng, timed = np.random.default_rng(self.settings.seed), self.clock.timed
        self._steps, self._marks = 0, list[int]()
        task = timed(self.new_task)
        # At eta = 0, rounding makes feasible plans even of empty ones.
        empty = [Pairs.none()] * task.m if self.formulation.is_exact else None
        start = task.eta * task.v0 if task.is_warm else np.zeros(task.v0.shape)
        outer = outer_member(self.formulation, task.outer)
        self.unscored = [Iterate(potentials=start, plans=empty, **outer)]
        with self.isolated.fresh() as solver:
            steps = timed(lambda: iter(solver.start(task, rng)))
            try:
                yield lambda: timed(lambda: next(steps, None))
            finally:
                with contextlib.suppress(Exception):
                    getattr(steps, "close", lambda: None)()

    def note(self, estimate: float | None, score: Score | None = None) -> None:
        super().note(estimate, score)
        self._marks.append(self._steps)

    def drive(self) -> tuple[str, str]:
        with self._started() as step:
            status = self._follow(step)
        if status:
            return status, ""
        return "stalled", "it ended by itself" if self.goal.target.bounds else UNCERTIFIED

    def _follow(self, step: Callable[[], Iterate | None]) -> str | None:
        meter, audit = self.meter, _Audit()
        if not registry.needs_of(self.solver).iterations:  # feasible plans are no sign of a stall
            audit.due_at = math.inf
        next_checkpoint = next_claim = charged = 0.0
        promising: Iterate | None = None
        charged_at, lowest = 0, math.inf
        while (iterate := step()) is not None:
            self._steps += 1
            if meter.passes != charged:
                charged, charged_at = meter.passes, self._steps
            elif self._steps - charged_at > FREE_STEPS:
                meter.is_bypassed = True
            work = meter.reported_passes or max(self._steps, charged)  # without passes, steps count
            target = self.goal.target
            is_by_estimate = target.bounds.keys() <= {"residual"}
            estimate = getattr(iterate, "estimate", None) if is_by_estimate else None
            if estimate is not None and estimate < lowest:
                promising, lowest = iterate, estimate
            self.unscored = [iterate]
            if promising is not None and promising is not iterate:
                self.unscored.append(promising)
            aim = min(target.tol or 0, self.values.aim if self.values else math.inf)
            claims_target = estimate is not None and estimate <= aim and work >= next_claim
            is_due, is_audit = work >= next_checkpoint, work >= audit.due_at
            if (
                claims_target
                or is_audit
                or (is_due and (estimate is None or self.settings.comparing))
            ):
                if self.judge(iterate):
                    return "converged"
                self.unscored.pop(0)
                next_claim = work * 1.01 if claims_target else next_claim
            elif is_due:
                self.note(estimate)
            if is_due:
                next_checkpoint = work * CHECKPOINT_SPACING
            if is_audit and audit.finds_stall(work, self.best):
                return "stalled"
            if is_audit and audit.is_slow:
                self.require_feasibility()
            if work >= self.goal.max_passes:
                return "max_passes"
            if self.clock.seconds >= self.goal.max_seconds:
                return "max_seconds"
        return None

    def recording(self) -> Replay:
        return Replay(self._marks, self.meter.passes, residual=self.trace[-1].residual)

    def replay(self, recording: Replay) -> list[float]:
        seconds = [0.0]
        with self._started() as step:
            for _ in range(recording.marks[-1]):
                if step() is None:
                    raise ValueError("it ended sooner than before")
                seconds.append(self.clock.seconds)
        return [seconds[mark] for mark in recording.marks]
