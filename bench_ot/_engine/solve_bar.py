"""The progress bar of a single solve. It is drawn whenever the run polls its deadline."""

import math
import threading
import time
from typing import Any

from bench_ot._engine.outcome import Checkpoint
from bench_ot._engine.target import Target
from bench_ot._geometry.meter import running
from bench_ot._support import deadline, progress

DELAY_SECONDS, REDRAW_SECONDS = 2.0, 0.2
LAYOUT: dict[str, Any] = {"bar_format": "{percentage:3.0f}%|{bar}| {desc}", "dynamic_ncols": True}


class SolveBar:
    """Shows the share of the digits that have been gained, from the first value to the target.

    Most solves are over long before it is due, so until then it does almost nothing.
    """

    _bar: Any = None
    _token: Any = None
    _passes: float | None = None
    _first = _lowest = math.inf

    def __init__(self, target: Target, is_wanted: bool = True) -> None:
        self._target, self._is_wanted = target, is_wanted

    def __enter__(self) -> None:
        # A solve within another run leaves the terminal to that run.
        if self._is_wanted and not (deadline.listener.get() or running.get()):
            self._started, self._thread = time.monotonic(), threading.get_ident()
            self._due = self._started + DELAY_SECONDS
            self._token = deadline.listener.set(self._tick)

    def __exit__(self, *_: object) -> None:
        if self._token:
            deadline.listener.reset(self._token)
            if self._bar is not None:
                self._bar.close()
            self._token = self._bar = None

    def note(self, checkpoint: Checkpoint) -> None:
        metric, self._passes = self._target.ranked_on, checkpoint.passes
        value = getattr(checkpoint, metric)
        if value is None and metric == "residual":
            value = checkpoint.estimate
        if value is not None and value < self._lowest:
            self._first, self._lowest = value if self._first == math.inf else self._first, value
        if self._token:  # a solver that uses none of the task's operations never polls
            self._tick()

    def _tick(self) -> None:
        now = time.monotonic()
        if now < self._due or threading.get_ident() != self._thread:
            return
        self._due = now + REDRAW_SECONDS
        if self._bar is None and not progress.has_terminal():
            self._due = math.inf
            return
        self._draw(now - self._started)
        if (meter := running.get()) and not meter.is_paused:
            meter.overhead_seconds += time.monotonic() - now

    def _draw(self, seconds: float) -> None:
        metric, aim = self._target.ranked_on, self._target.bounds.get(self._target.ranked_on)
        words = [progress.clock_time(seconds)]
        if self._passes:
            words.append(f"{self._passes:,.0f} passes")
        if self._lowest < math.inf:
            words.append(f"{metric} {self._lowest:.1e}")
        if aim:
            words.append(f"target {aim:g}")
        text, share = ", ".join(words), self._share(aim)
        if self._bar is None:
            self._bar = progress.new_bar(total=1, initial=share, desc=text, **LAYOUT)
        else:
            self._bar.n = share
            self._bar.set_description_str(text)

    def _share(self, aim: float | None) -> float:
        """It stops short of 1, since values may still be refined once the target is met."""
        if not aim or self._lowest == math.inf:
            return 0.0
        if self._lowest <= aim:
            return 0.99
        gained, left = (
            math.log(self._first / self._lowest),
            math.log(self._lowest) - math.log(aim),
        )
        return 0.99 * gained / (gained + left) if gained else 0.0
