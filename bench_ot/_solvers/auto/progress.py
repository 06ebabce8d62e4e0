"""Tells slow progress from none."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._support.arrays import ROUNDING


def until_stuck(steps: Iterator[Sweep], patience: float) -> Generator[Sweep, None, Sweep]:
    """Ends when that many steps in a row have failed to halve the residual."""
    mark, waited = math.inf, 0
    for point in steps:
        yield point
        mark, waited = (point.residual, 0) if point.residual < mark / 2 else (mark, waited + 1)
        if waited >= patience:
            break
    return point


def is_at_the_floor(point: Sweep) -> bool:
    return point.residual < 30 * ROUNDING * (4 + float((np.abs(point.v) @ point.target).max()))
