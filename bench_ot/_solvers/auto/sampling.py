"""PDASGD's epochs, for as long as they beat whole sweeps: on large samples with few columns."""

import math
from collections.abc import Callable, Generator

import numpy as np

from bench_ot._geometry.protocols import HasRows, Separable
from bench_ot._kernels.steps.row_sums import curvatures
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto.progress import roughly_solved
from bench_ot._solvers.core.iterate import Iterate, Run
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic import thinning
from bench_ot._solvers.stochastic.importance import DEPTH
from bench_ot._solvers.stochastic.pdasgd_bc import PdasgdBc
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats

LEAST_TALLNESS, LEAST_ENTRIES = 100.0, 2e6
# Where plain steps do that well on a sample, they are the cheapest.
PLAIN_STEPS, PLAIN_RATE = 4, 0.3
# Epochs learn the curvature from rows that split their mass, and each column needs enough of them.
LEAST_SPLIT_ROWS = 25.0
DEAREST_ROWS = 12.0  # where all the rows take so many sweeps' time, epochs cannot win
WEAKEST_COUPLING = 0.9  # below it, whole sweeps need too few steps to be beaten
SLOW, SLOW_EPOCHS = 0.4, 2


def applies(task: Task) -> bool:
    geometry = task.geometry
    if task.is_warm or isinstance(geometry, Separable) or not isinstance(geometry, HasRows):
        return False
    if not (isinstance(task.formulation, SemiDual) and task.formulation.is_finite_sum):
        return False
    if task.formulation.coupling(task.eta) < WEAKEST_COUPLING:
        return False
    is_large = task.m * task.n * task.k >= LEAST_ENTRIES
    if not is_large or task.n < LEAST_TALLNESS * task.k or thinning.tallness(task) < LEAST_TALLNESS:
        return False
    return task.operator.entries_price(task.eta) < DEAREST_ROWS


def _plain_steps_are_fast(sample: Task) -> bool:
    point = sample.sweep(sample.v0)
    for _ in range(PLAIN_STEPS):
        point, previous = sample.sweep(point.v + point.step), point.residual
    return point.residual <= PLAIN_RATE * previous or point.residual < 1e-12


def _split_share(sample: Task, v: Floats) -> float:
    """The chance that two bits of one row's mass go to different columns."""
    sample.meter.charge(1)
    arguments = sample.rows, v, sample.mu, np.ones(sample.k), sample.eta, DEPTH
    chances = curvatures(*arguments, sample.threads, deadline.poll)
    return float(sample.weights @ (sample.mu * chances).sum(axis=1))


def descend(
    task: Task, rng: np.random.Generator, solve: Callable[[Task], Run]
) -> Generator[Iterate, None, Sweep | None]:
    """Returns where the epochs slowed down, or None if the samples showed that they would.

    `solve` takes the smallest sample, where mass has furthest to go.
    """
    method, samples = PdasgdBc(), thinning.growing_samples(task, rng)
    if (first := next(samples, None)) is None or _plain_steps_are_fast(first):
        return None
    g = yield from roughly_solved(solve(first), thinning.noise(first), thinning.MOST_EPOCHS)
    v = g / task.eta
    if _split_share(first, v) * thinning.tallness(task) < LEAST_SPLIT_ROWS:
        return None
    for sample in samples:
        v = (yield from thinning.settled(sample, method.snapshots(sample, rng, v))).v
    previous, slow_epochs = math.inf, 0
    for point in method.snapshots(task, rng, v):
        slow_epochs = slow_epochs + 1 if point.residual > SLOW * previous else 0
        if slow_epochs == SLOW_EPOCHS:
            break
        previous = point.residual
        yield task.iterate(point)
    return task.sweep(point.v + point.step)
