"""Counts a run's work in passes, and stops the run when its budget is spent."""

import math
from contextvars import ContextVar
from typing import Protocol

from bench_ot._support import deadline
from bench_ot._support.deadline import BudgetSpent

running: "ContextVar[Meter | None]" = ContextVar("meter", default=None)
"""The meter of the solver whose step is being executed."""


class DeferredCharges(Protocol):
    def settle(self) -> float:
        """Returns the passes that a kernel has counted by itself, and ends its allowance."""


class Meter:
    def __init__(self, max_passes: float = math.inf) -> None:
        self.max_passes = max_passes
        self.is_bypassed = False  # whether the solver has done work on the cost that is not charged
        self.is_self_reported = False
        self.is_paused = False
        self.readings = 0  # how often the solver has read the cost's entries or points directly
        self.outside_cpu_seconds = 0.0  # CPU time spent in other processes
        self.overhead_seconds = 0.0  # our time within a step, which the clock has yet to refund
        self._passes = 0.0
        self._deferred: DeferredCharges | None = None

    @property
    def passes(self) -> float:
        if self._deferred is not None:
            self._passes, self._deferred = self._passes + self._deferred.settle(), None
        return self._passes

    @property
    def reported_passes(self) -> float | None:
        """The passes to report, or None if they do not cover all of the work."""
        return None if self.is_bypassed and not self.is_self_reported else self.passes or None

    def charge(self, passes: float) -> None:
        """Charges work before it is done, so that a budget is never exceeded."""
        if self.is_paused:
            raise ValueError("the task's charged operations cannot be used off the clock")
        if self.passes + passes > self.max_passes + 1e-9:
            raise BudgetSpent("max_passes")
        deadline.poll()
        self._passes += passes

    def refund(self, passes: float) -> None:
        self._passes = self.passes - passes

    def defer_charges(self, charges: DeferredCharges) -> float:
        """Lets a kernel count its work by itself, and returns how many passes it may spend."""
        allowance, self._deferred = self.max_passes - self.passes, charges
        return allowance


class ScaledMeter(Meter):
    """Meters work on a subproblem, one pass of which counts as `share` of the parent's."""

    def __init__(self, parent: Meter, share: float) -> None:
        super().__init__()
        self._parent, self._share = parent, share

    def charge(self, passes: float) -> None:
        self._parent.charge(self._share * passes)


def note_bypass() -> None:
    """Records a solve within another solver's step, since that solver is not charged for it."""
    if meter := running.get():
        if meter.is_paused:
            raise ValueError("nothing may be solved off the clock")
        meter.is_bypassed = True


def note_reading(known: Meter | None) -> None:
    """Records a direct read of a cost. `known` serves a solver's threads, which lack `running`."""
    if meter := known or running.get():
        meter.is_bypassed, meter.readings = True, meter.readings + 1
