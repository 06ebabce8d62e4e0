"""Our steps for PDASGD when rows far outnumber columns.

One epoch then goes as far as hundreds of plain steps, so the momentum must work within it. As in
Katyusha's mini-batch form (Allen-Zhu, 2018), the pull towards the snapshot is dropped.
"""

import math
from collections.abc import Iterator

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.epochs import Epochs, Steps, is_worse
from bench_ot._solvers.stochastic.importance import Importance

TALL = 40.0  # rows of each input, for each column
EPOCH_ROWS, LEAST_SHARE = 250.0, 1 / 3  # likewise; and of a pass
BATCH_ROWS, BATCH_ENTRIES = 0.32, 2**16  # likewise; and enough to share between threads
LEAST_STEPS, MOST_STEPS = 100, 2000
MEMORIES = 10.0  # how often in an epoch y catches up with z
COUPLING = 0.3
LONGEST_REACH = 1.0  # of one step, in plain steps
UNAVERAGED = 0.25
# Drawing by curvature is safe only near the solution, and worth its pass only if progress is slow.
NEAR, SLOW, STALE = 2e-3, 0.15, 0.6
IMPORTANT_STEP, LONGEST_MOVE = 0.2, 1.0
WIDEST_STEP = 1e9
TOO_SHORT = 0.4  # the share of the slope that is left at the end of an epoch's move


def _sizes(task: Task, batch: int | None) -> tuple[int, int]:
    unknowns = task.m * task.k
    rows = math.ceil(
        min(task.components, max(EPOCH_ROWS * unknowns, LEAST_SHARE * task.components))
    )
    usual = max(BATCH_ROWS * unknowns, BATCH_ENTRIES / task.k, rows / MOST_STEPS)
    return rows, min(batch or math.ceil(min(usual, rows / LEAST_STEPS)), rows)


def _epoch(task: Task, epochs: Epochs, point: Sweep, step: float, batch: int | None) -> Sweep:
    (rows, batch), importance = _sizes(task, batch), epochs.importance
    masses = (task.weights[:, None] * point.q).max(axis=0) + 1e-300
    single = IMPORTANT_STEP * importance.column_steps if importance else 1.0
    columns = np.minimum(single, min(LONGEST_REACH / step, 1.0) / (batch * masses))
    tau1 = min(MEMORIES * batch / rows, 1.0)
    # The more rows a batch has for each unknown, the less its noise, and the faster z may go.
    z_share = max(min(COUPLING * batch / (task.m * task.k), 1.0) / tau1, 1.0)
    longest = LONGEST_MOVE if importance else math.inf
    # The plain step is free, and settles the columns that are too light to be drawn.
    epochs.restart(point.v + point.step)
    steps = Steps(rows, tau1, step * z_share, step, batch, 0.0, UNAVERAGED, longest)
    return epochs.run(point, columns, steps)


def sweeps(
    task: Task, epochs: Epochs, point: Sweep, step: float, batch: int | None
) -> Iterator[Sweep]:
    """The snapshots. Without `batch`, it follows from the task's shape."""
    rate, age = 0.0, 0
    while True:
        yield point
        is_slow = rate > SLOW if epochs.importance is None else rate > STALE and age > 1
        if is_slow and point.residual < NEAR:
            epochs.importance, age = Importance(task, point), 0
        trial = _epoch(task, epochs, point, step, batch)
        move, age = trial.v - point.v, age + 1
        before, after = (np.vdot(task.gradient(at), move) for at in (point, trial))
        if is_worse(trial, point):
            step, rate = max(step / 2, 1 / WIDEST_STEP), 1.0
            continue
        if after < TOO_SHORT * before:
            step = min(2 * step, WIDEST_STEP)
        point, rate = trial, trial.residual / (point.residual or 1.0)
