"""Stand-ins for a task with far more rows than columns: random samples of its rows."""

import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from bench_ot._geometry.meter import Share
from bench_ot._problems.problem import problem_of
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task

FIRST_ROWS = 4.0  # of each input, for each column
GROWTH = 4.0
LARGEST_SHARE = 0.2
NOISE, MOST_EPOCHS = 0.5, 100


def tallness(task: Task) -> float:
    """Rows that count, for each input and column. A few heavy rows count as few."""
    return float(1 / (task.weights @ np.einsum("ai,ai->a", task.mu, task.mu) * task.k))


def growing_samples(task: Task, rng: np.random.Generator) -> Iterator[Task]:
    """Each holds the one before. There are none unless the task is tall."""
    size, most = max(FIRST_ROWS * task.k, 100.0), LARGEST_SHARE * tallness(task) * task.k
    if size > most or task.geometry.forbids:  # a sample could then be infeasible
        return
    uniforms, heaviest = rng.random(task.n), task.mu.max(axis=0)
    for _ in range(1 + int(math.log(most / size, GROWTH))):
        rows = np.flatnonzero(uniforms < size * heaviest)
        mu = task.mu.take(rows, axis=1) / np.minimum(size * heaviest[rows], 1.0)
        part = task.row_wise.on_rows(rows, mu / mu.sum(axis=1, keepdims=True))
        meter = Share(task.meter, np.count_nonzero(mu) / task.components)
        # Potentials move too far here for a stored kernel to serve twice.
        yield Task(problem_of(part), task.eta, meter, task.threads, store=False)
        size *= GROWTH


def noise(sample: Task) -> float:
    """The residual below which a sample says no more about the whole task."""
    return NOISE / math.sqrt(tallness(sample))


def settled(sample: Task, sweeps: Iterator[Sweep]) -> Generator[Iterate, None, Sweep]:
    """Follows a method on a sample down to its noise."""
    tol = noise(sample)
    for point in itertools.islice(sweeps, MOST_EPOCHS):
        # Its residual on all the rows is unknown, and not worth asking for.
        yield Iterate(potentials=sample.eta * point.v, estimate=math.inf)
        if point.residual < tol:
            break
    return point
