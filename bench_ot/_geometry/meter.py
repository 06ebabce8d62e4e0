"""Counts a run's work, and stops it when its budget is spent."""

import math
from contextvars import ContextVar
from typing import Protocol

from bench_ot._support import deadline
from bench_ot._support.deadline import BudgetSpent

running: "ContextVar[Meter | None]" = ContextVar("meter", default=None)
"""That of the solver whose step this is."""


class Tab(Protocol):
    def settle(self) -> float:
        """The passes since it was opened. That closes it."""


class Meter:
    def __init__(self, max_passes: float = math.inf) -> None:
        self.max_passes = max_passes
        self.is_bypassed = False  # the solver has worked on the cost in ways that are not charged
        self.is_self_reported = False
        self.is_paused = False
        self.readings = 0  # of the cost's entries or points, by the solver itself
        self.outside_cpu_seconds = 0.0  # of other processes
        self.overhead_seconds = 0.0  # that we spent during a step, and the clock has yet to refund
        self._passes = 0.0
        self._tab: Tab | None = None

    @property
    def passes(self) -> float:
        if self._tab is not None:
            self._passes, self._tab = self._passes + self._tab.settle(), None
        return self._passes

    @property
    def shown(self) -> float | None:
        """The passes, if they stand for all of the work."""
        return None if self.is_bypassed and not self.is_self_reported else self.passes or None

    def charge(self, passes: float) -> None:
        """Called before the work is done, so that a budget is never exceeded."""
        if self.is_paused:
            raise ValueError("the task's charged operations cannot be used off the clock")
        if self.passes + passes > self.max_passes + 1e-9:
            raise BudgetSpent("max_passes")
        deadline.poll()
        self._passes += passes

    def refund(self, passes: float) -> None:
        self._passes = self.passes - passes

    def open_tab(self, tab: Tab) -> float:
        """Returns how many passes may go on it."""
        room, self._tab = self.max_passes - self.passes, tab
        return room


class Share(Meter):
    """For work on a part of the rows, where a pass is that share of a whole one."""

    def __init__(self, whole: Meter, share: float) -> None:
        super().__init__()
        self._whole, self._share = whole, share

    def charge(self, passes: float) -> None:
        self._whole.charge(self._share * passes)


def note_bypass() -> None:
    """For a solve, which nothing charges if it is within another solver's step."""
    if meter := running.get():
        if meter.is_paused:
            raise ValueError("nothing may be solved off the clock")
        meter.is_bypassed = True


def note_reading(known: Meter | None) -> None:
    """For a cost that is read directly. A solver's own threads have no `running` meter."""
    if meter := known or running.get():
        meter.is_bypassed, meter.readings = True, meter.readings + 1
