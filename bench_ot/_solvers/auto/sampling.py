"""PDASGD's epochs, for as long as they beat full sweeps: on large samples with few columns."""

import math
from collections.abc import Callable, Generator

import numpy as np

from bench_ot._kernels.steps.row_sums import curvatures
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.progress import roughly_solved
from bench_ot._solvers.auto.safeguard import sinkhorn_step
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic import subsampling
from bench_ot._solvers.stochastic.importance import DEPTH
from bench_ot._solvers.stochastic.pdasgd_bc import PdasgdBc
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats


def _split_share(sample: Task, v: Floats) -> float:
    """The chance that two units of one row's mass go to different columns."""
    sample.meter.charge(1)
    arguments = sample.rows, v, sample.mu, np.ones(sample.k), sample.eta, DEPTH
    chances = curvatures(*arguments, sample.threads, deadline.poll)
    return float(sample.weights @ (sample.mu * chances).sum(axis=1))


def descend(
    task: Task, rng: np.random.Generator, solve: Callable[[Task], Iterates]
) -> Generator[Iterate, None, Sweep | None]:
    """Returns the state at which the epochs slowed down, or None if they would be slow throughout.

    `solve` takes the smallest sample, where mass has furthest to go.
    """
    method, samples = PdasgdBc(), subsampling.growing_samples(task, rng)
    if (first := next(samples, None)) is None:
        return None
    g = yield from roughly_solved(
        solve(first), subsampling.sampling_error(first), subsampling.MOST_EPOCHS
    )
    v = g / task.eta
    if _split_share(first, v) * subsampling.rows_per_column(task) < policy.SPLIT_ROWS:
        return None
    for sample in samples:
        v = (yield from subsampling.settled(sample, method.snapshots(sample, rng, v))).v
    previous, slow_epochs = math.inf, 0
    for state in method.snapshots(task, rng, v):
        slow_epochs = slow_epochs + 1 if state.residual > policy.SLOW_EPOCH_RATE * previous else 0
        if slow_epochs == policy.SLOW_EPOCHS:
            break
        previous = state.residual
        yield task.iterate(state)
    return sinkhorn_step(task, state)
