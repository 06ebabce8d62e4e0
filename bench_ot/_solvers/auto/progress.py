"""Follows steps until they are stuck, or until they have solved an easier problem."""

import itertools
import math
from collections import deque
from collections.abc import Generator, Iterator

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._support.arrays import ROUNDING, Floats


def until_stuck(steps: Iterator[Sweep], patience: float) -> Generator[Sweep, None, Sweep]:
    """Ends when that many steps in a row have failed to halve the residual."""
    mark, waited = math.inf, 0
    for state in steps:
        yield state
        mark, waited = (state.residual, 0) if state.residual < mark / 2 else (mark, waited + 1)
        if waited >= patience:
            break
    return state


def roughly_solved(run: Iterates, tol: float, most: int) -> Generator[Iterate, None, Floats]:
    """Follows a run on an easier problem, whose residual says nothing of the real one's."""
    for iterate in itertools.islice(run, most):
        yield Iterate(potentials=iterate.potentials, estimate=math.inf)
        if iterate.estimate is not None and iterate.estimate < tol:
            break
    assert iterate.potentials is not None
    return iterate.potentials


def silently_solved(run: Iterates, tol: float, most: int) -> Floats:
    """The same for a problem on other points, whose iterates cannot be shown at all."""
    [last] = deque(roughly_solved(run, tol, most), maxlen=1)
    assert last.potentials is not None
    return last.potentials


def is_at_the_floor(state: Sweep) -> bool:
    return state.residual < 30 * ROUNDING * (4 + float((np.abs(state.v) @ state.target).max()))
