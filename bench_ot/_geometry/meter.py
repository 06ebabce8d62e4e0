"""Counts a run's work, and stops it when its budget is spent."""

import math
import time


class BudgetSpent(BaseException):
    """Not an Exception, so that a solver's own error handling cannot swallow it."""

    def __init__(self, status: str) -> None:
        self.status = status


class Meter:
    def __init__(self, max_passes: float = math.inf) -> None:
        self.passes = 0.0
        self.max_passes = max_passes
        self.deadline = math.inf

    def charge(self, passes: float) -> None:
        """Called before the work is done, so that a budget is never exceeded."""
        if self.passes + passes > self.max_passes + 1e-9:
            raise BudgetSpent("max_passes")
        self.poll()
        self.passes += passes

    def poll(self) -> None:
        """Long kernels call this now and then."""
        if time.perf_counter() > self.deadline:
            raise BudgetSpent("max_seconds")
