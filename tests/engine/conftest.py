import time

import pytest

import bench_ot as bo


class Clock:
    """Moves only when it is told to."""

    now = 0.0

    def __deepcopy__(self, _):  # every copy of a solver moves the one clock
        return self

    def charging(self, seconds, function):
        def slowed(*arguments, **options):
            self.now += seconds
            return function(*arguments, **options)

        return slowed


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    return clock


@pytest.fixture
def problem():
    return bo.make_problem("squares", size=4, eta=0.02)
