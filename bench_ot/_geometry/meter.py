"""Counts a run's work, and stops it when its budget is spent."""

import math

from bench_ot._support import deadline
from bench_ot._support.deadline import BudgetSpent


class Meter:
    def __init__(self, max_passes: float = math.inf) -> None:
        self.passes = 0.0
        self.max_passes = max_passes

    def charge(self, passes: float) -> None:
        """Called before the work is done, so that a budget is never exceeded."""
        if self.passes + passes > self.max_passes + 1e-9:
            raise BudgetSpent("max_passes")
        deadline.poll()
        self.passes += passes
