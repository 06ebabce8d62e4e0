"""The clock that measures a solver's time."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from bench_ot._geometry.meter import Meter, running
from bench_ot._support import deadline

T = TypeVar("T")

Watchdog = Callable[[float | None], None]
"""Is called with the seconds left whenever the clock starts, and with None when it stops."""

Watch = Callable[[], Callable[[], list[str]] | None]
"""Gives a function that names the arrays made since the call, or None for a trusted solver."""


class Clock:
    """It runs only inside `timed`. CPU time is optional, since it costs a system call."""

    def __init__(
        self,
        meter: Meter,
        limit: float,
        watchdog: Watchdog | None,
        watch: Watch,
        *,
        counts_cpu: bool,
    ) -> None:
        self._meter, self._limit, self._watchdog = meter, limit, watchdog
        self._watch, self._counts_cpu = watch, counts_cpu
        self.seconds = self.paused_seconds = self._cpu_seconds = 0.0
        # The seconds of the pauses that were charged to the solver after all, and the reason.
        self.charged_seconds, self.misuse = 0.0, ""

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
    def _accounted(self) -> Iterator[None]:
        """Charges a pause to the solver if it made arrays or read the cost, as solving does."""
        arrays_made, readings = self._watch(), self._meter.readings
        started, cpu = time.perf_counter(), time.process_time()
        try:
            yield
        finally:
            seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
            names = arrays_made() if arrays_made else []
            if names or self._meter.readings > readings:
                self.misuse = (
                    f"it made {', '.join(names)} there" if names else "it read the cost there"
                )
                self._meter.is_bypassed = True
                self.seconds += seconds
                self.charged_seconds += seconds
                self._cpu_seconds += cpu
            else:
                self.paused_seconds += seconds

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stops the clock for compiling and loading. The task's operations raise meanwhile."""
        if self._meter.is_paused:
            yield
            return
        self._stop()
        self._meter.is_paused = True
        deadline.move_to(self._outer_deadline)
        try:
            with self._accounted():
                yield
        finally:
            if running.get() is self._meter:
                self._meter.is_paused = False
                solver_deadline = time.monotonic() + self._limit - self.seconds
                deadline.move_to(min(self._outer_deadline, solver_deadline))
                self._start()
