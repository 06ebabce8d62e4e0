"""A solver's seconds."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from bench_ot._geometry.meter import Meter, running
from bench_ot._support import deadline

T = TypeVar("T")

Watchdog = Callable[[float | None], None]
"""Told how long the solver may take whenever its clock starts, and None when it stops."""


class Clock:
    """Runs only inside `timed`. The CPU's time costs a system call, so it is optional."""

    def __init__(
        self, meter: Meter, limit: float, watchdog: Watchdog | None, *, counts_cpu: bool
    ) -> None:
        self._meter, self._limit, self._watchdog = meter, limit, watchdog
        self._counts_cpu = counts_cpu
        self.seconds = self.paused_seconds = self._cpu_seconds = 0.0

    @property
    def cpu_seconds(self) -> float | None:
        return self._cpu_seconds + self._meter.outside_cpu_seconds if self._counts_cpu else None

    def _start(self) -> None:
        if self._watchdog:
            self._watchdog(self._limit - self.seconds)
        if self._counts_cpu:
            self._cpu_seconds -= time.process_time()
        self._started = time.perf_counter()

    def _stop(self) -> None:
        self.seconds += time.perf_counter() - self._started - self._meter.overhead_seconds
        self._meter.overhead_seconds = 0.0
        if self._counts_cpu:
            self._cpu_seconds += time.process_time()
        if self._watchdog:
            self._watchdog(None)

    def timed(self, call: Callable[[], T]) -> T:
        self._outer_deadline, token = deadline.moment(), running.set(self._meter)
        try:
            with deadline.within(self._limit - self.seconds):
                self._start()
                answer = call()
        finally:
            if not self._meter.is_paused:
                self._stop()
            running.reset(token)
        if self._meter.is_paused:
            raise ValueError("a solver must not yield while it is off the clock")
        return answer

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For compiling and loading, which are shown apart. The task's operations are refused."""
        if self._meter.is_paused:
            yield
            return
        self._stop()
        self._meter.is_paused, started = True, time.perf_counter()
        deadline.move_to(self._outer_deadline)
        try:
            yield
        finally:
            self.paused_seconds += time.perf_counter() - started
            if running.get() is self._meter:
                self._meter.is_paused = False
                own = time.monotonic() + self._limit - self.seconds
                deadline.move_to(min(self._outer_deadline, own))
                self._start()
