"""Drives a solver that yields: decides when to note a checkpoint and when to ask the referee."""

import math

import numpy as np

from bench_ot._engine.contest import CHECKPOINT_SPACING, Contest
from bench_ot._solvers.core.iterate import Iterate

FIRST_AUDIT = 64  # passes before a solver's own estimate is first checked unasked
# A run has stalled if its residual stays this near the floor: from one audit to the next, or
# further from it for so many passes that no method is still finding its way.
AT_FLOOR, NEAR_FLOOR, LONG_WAIT = 4.0, 1000.0, 2000


class Stepping(Contest):
    def drive(self) -> str:
        rng = np.random.default_rng(self.settings.seed)
        task = self.timed(self.new_task)
        self.unscored = [] if self.formulation.is_exact else [task.iterate(task.v0)]
        steps = self.timed(lambda: iter(self.solver.start(task, rng)))
        trusts_estimates = self.goal.target.gap is None and self.goal.target.measure == "residual"
        count = next_checkpoint = next_request = 0.0
        next_audit, audited = float(FIRST_AUDIT), math.inf
        improved_at = 0.0
        promising: Iterate | None = None
        while (iterate := self.timed(lambda: next(steps, None))) is not None:
            count += 1
            work = self.meter.passes or count  # a solver that charges nothing pays by the step
            estimate = getattr(iterate, "estimate", None) if trusts_estimates else None
            if estimate is not None and (promising is None or estimate < (promising.estimate or 0)):
                promising = iterate
            self.unscored = [iterate]
            if promising is not None and promising is not iterate:
                self.unscored.append(promising)
            asks = (
                estimate is not None
                and estimate <= (self.goal.target.tol or 0)
                and work >= next_request
            )
            is_due = work >= next_checkpoint
            is_audit = work >= next_audit
            if asks or is_audit or (is_due and (estimate is None or self.settings.comparing)):
                if self.judge(iterate):
                    return "converged"
                self.unscored.pop(0)
                next_request = work * 1.01 if asks else next_request
            elif is_due:
                self.note(estimate)
            if is_due:
                next_checkpoint = work * CHECKPOINT_SPACING
            if is_audit:
                assert self.best is not None
                residual = self.best.residual or 0.0
                near = NEAR_FLOOR if work - improved_at >= LONG_WAIT else AT_FLOOR
                if residual < 0.9 * audited:
                    improved_at = work
                elif residual <= near * self.best.floor:
                    return "stalled"
                next_audit, audited = 2 * work, residual
            if work >= self.goal.max_passes:
                return "max_passes"
            if self.seconds >= self.goal.max_seconds:
                return "max_seconds"
        return "stalled"
