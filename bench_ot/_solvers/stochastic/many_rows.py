"""Our step sizes for PDASGD when the cost matrix is tall: rows far outnumber columns.

One epoch then gains as much as hundreds of Sinkhorn steps, so the momentum must act within it. As
in Katyusha's mini-batch form (Allen-Zhu, 2018), the negative momentum is dropped.
"""

import math
from collections.abc import Iterator

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.epochs import Epochs, Steps, is_worse
from bench_ot._solvers.stochastic.importance import Importance

TALL = 40.0  # these steps are used from so many rows of each input per column
EPOCH_ROWS, LEAST_SHARE = 250.0, 1 / 3  # an epoch's rows per unknown, and least share of a pass
BATCH_ROWS, BATCH_ENTRIES = 0.32, 2**16  # a batch's rows per unknown, and entries to fill threads
LEAST_STEPS, MOST_STEPS = 100, 2000
CATCH_UPS = 10.0  # how often in an epoch y catches up with z
COUPLING = 0.3
LONGEST_STEP = 1.0  # the longest step, in Sinkhorn steps
UNAVERAGED = 0.25
# Drawing by curvature is safe only near the solution, and worth its pass only if progress is slow.
NEAR, SLOW, STALE = 2e-3, 0.15, 0.6
IMPORTANCE_STEP, LONGEST_MOVE = 0.2, 1.0
STEP_RANGE = 1e9
TOO_SHORT = 0.4  # the step doubles if this share of the slope is left after an epoch


def _sizes(task: Task, batch: int | None) -> tuple[int, int]:
    unknowns = task.m * task.k
    rows = math.ceil(
        min(task.components, max(EPOCH_ROWS * unknowns, LEAST_SHARE * task.components))
    )
    usual = max(BATCH_ROWS * unknowns, BATCH_ENTRIES / task.k, rows / MOST_STEPS)
    return rows, min(batch or math.ceil(min(usual, rows / LEAST_STEPS)), rows)


def _epoch(task: Task, epochs: Epochs, state: Sweep, step: float, batch: int | None) -> Sweep:
    (rows, batch), importance = _sizes(task, batch), epochs.importance
    masses = (task.weights[:, None] * state.q).max(axis=0) + 1e-300
    single = IMPORTANCE_STEP * importance.column_steps if importance else 1.0
    columns = np.minimum(single, min(LONGEST_STEP / step, 1.0) / (batch * masses))
    tau1 = min(CATCH_UPS * batch / rows, 1.0)
    # The more rows a batch has for each unknown, the less its noise, and the faster z may go.
    z_share = max(min(COUPLING * batch / (task.m * task.k), 1.0) / tau1, 1.0)
    longest = LONGEST_MOVE if importance else math.inf
    # The Sinkhorn step is free, and corrects the columns that are too light to be drawn.
    epochs.restart(state.v + state.step)
    steps = Steps(rows, tau1, step * z_share, step, batch, 0.0, UNAVERAGED, longest)
    return epochs.run(state, columns, steps)


def sweeps(
    task: Task, epochs: Epochs, state: Sweep, step: float, batch: int | None
) -> Iterator[Sweep]:
    """Yields the snapshots. If `batch` is None, it is chosen from the task's shape."""
    rate, age = 0.0, 0
    while True:
        yield state
        is_slow = rate > SLOW if epochs.importance is None else rate > STALE and age > 1
        if is_slow and state.residual < NEAR:
            epochs.importance, age = Importance(task, state), 0
        trial = _epoch(task, epochs, state, step, batch)
        move, age = trial.v - state.v, age + 1
        before, after = (np.vdot(task.gradient(at), move) for at in (state, trial))
        if is_worse(trial, state):
            step, rate = max(step / 2, 1 / STEP_RANGE), 1.0
            continue
        if after < TOO_SHORT * before:
            step = min(2 * step, STEP_RANGE)
        state, rate = trial, trial.residual / (state.residual or 1.0)
