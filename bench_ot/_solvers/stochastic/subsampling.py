"""Warm starts for a task with far more rows than columns, from random subsamples of its rows."""

import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from bench_ot._geometry.meter import ScaledMeter
from bench_ot._problems.problem import problem_of
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task

FIRST_ROWS = 4.0  # the first subsample's rows of each input, per column
GROWTH = 4.0
LARGEST_SHARE = 0.2
NOISE, MOST_EPOCHS = 0.5, 100


def rows_per_column(task: Task) -> float:
    """Returns the effective sample size 1 / sum mu^2 of an input, per column."""
    squares = np.einsum("ai,ai->a", task.mu, task.mu) / np.square(task.mu.sum(axis=1))
    return float(1 / (task.weights @ squares * task.k))


def growing_samples(task: Task, rng: np.random.Generator) -> Iterator[Task]:
    """Yields nested subsamples of growing size. There are none unless the task is tall."""
    size, most = max(FIRST_ROWS * task.k, 100.0), LARGEST_SHARE * rows_per_column(task) * task.k
    if size > most or task.geometry.forbids:  # a sample could then be infeasible
        return
    totals = task.mu.sum(axis=1, keepdims=True)  # above 1 if the masses are caps
    uniforms, heaviest = rng.random(task.n), (task.mu / totals).max(axis=0)
    for _ in range(1 + int(math.log(most / size, GROWTH))):
        rows = np.flatnonzero(uniforms < size * heaviest)
        mu = task.mu.take(rows, axis=1) / np.minimum(size * heaviest[rows], 1.0)
        part = task.semi_dual.on_rows(rows, mu * (totals / mu.sum(axis=1, keepdims=True)))
        meter = ScaledMeter(task.meter, np.count_nonzero(mu) / task.components)
        # Potentials move too far here for a stored Gibbs kernel to be used twice.
        yield Task(problem_of(part), task.eta, meter, task.threads, store=False)
        size *= GROWTH


def sampling_error(sample: Task) -> float:
    """Returns the sampling error: a smaller residual says no more about the full task."""
    return NOISE / math.sqrt(rows_per_column(sample))


def settled(sample: Task, sweeps: Iterator[Sweep]) -> Generator[Iterate, None, Sweep]:
    """Follows a method on a subsample until its residual is below the sampling error."""
    tol = sampling_error(sample)
    for state in itertools.islice(sweeps, MOST_EPOCHS):
        # Its residual on all the rows is unknown, and not worth asking for.
        yield Iterate(potentials=sample.eta * state.v, estimate=math.inf)
        if state.residual < tol:
            break
    return state
