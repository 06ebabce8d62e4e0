"""Our steps for PDASGD: a factor for each column, mini-batches, restarts and a safeguard."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from bench_ot._problems.penalised import Penalised
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.epochs import Epochs, Steps, is_worse
from bench_ot._support.arrays import Floats, log_sum_exp

LARGEST_COLUMN_STEP = 1e3
SETTLED_RESIDUAL, REFRESH_EPOCHS = 0.03, 8  # near the solution, the column steps hardly change
EPOCH_REACH = 5.0
# A batch adds up its rows' steps, and their sum must stay short of a plain step.
USUAL_REACH, LONGEST_REACH = 0.3, 1.0
LEAST_STEPS = 32
LEAST_BATCH = 4  # for each input, since a batch moves all their potentials and a row only its own


def _log_rows(task: Task, point: Sweep) -> Floats:
    if isinstance(task.formulation, Penalised):
        return np.where(task.mu > 0, task.row_potentials(point) + point.row_lse, 0.0)
    return np.where(task.mu > 0, task.log_mu, 0.0)


def _column_steps(task: Task, point: Sweep) -> Floats:
    """Each column's mass over its curvature bound sum_i mu_i p_ij^2: a pass at eta / 2."""
    row_potentials = 2 * task.row_potentials(point) - _log_rows(task, point)
    log_squares = 2 * point.v + task.at(task.eta / 2).column_lse(row_potentials)
    log_steps = log_sum_exp(point.log_q.T) - log_sum_exp(log_squares.T)
    steps = np.exp(np.minimum(log_steps[:, 0], math.log(LARGEST_COLUMN_STEP)))
    if task.beta is None:
        return steps
    # In transport, an epoch that could go many Sinkhorn steps along a column only adds noise.
    return np.minimum(steps, np.maximum(EPOCH_REACH / (task.n * point.target + 1e-300), 1.0))


def _batched(task: Task, point: Sweep, columns: Floats, batch: int | None) -> tuple[int, Floats]:
    reach = columns * (task.weights[:, None] * point.q).max(axis=0)
    if batch is None:
        batch = int(
            min(USUAL_REACH / (point.target @ reach + 1e-300), task.components / LEAST_STEPS)
        )
        batch = batch if batch >= LEAST_BATCH * task.m else 1
    batch = min(batch, task.components)
    return batch, columns / np.maximum((batch - 1) * reach / LONGEST_REACH, 1.0)


def sweeps(
    task: Task, epochs: Epochs, point: Sweep, longest_step: float, batch: int | None
) -> Iterator[Sweep]:
    """The snapshots. Without `batch`, it is chosen along with the column steps."""
    step, age = longest_step, 0
    for epoch in itertools.count():
        yield point
        if epoch % REFRESH_EPOCHS == 0 or (age > 0 and point.residual > SETTLED_RESIDUAL):
            size, columns = _batched(task, point, _column_steps(task, point), batch)
        tau1 = 2 / (age + 4)
        trial = epochs.run(point, columns, Steps(task.components, tau1, step / tau1, step, size))
        worse = is_worse(trial, point)
        overshot = np.vdot(task.gradient(trial), trial.v - point.v) > 0
        if worse and age == 0:  # without momentum to blame, the step is too long
            step /= 2
        if not worse:
            point = trial
            step = min(longest_step, 1.05 * step)
        age += 1
        if worse or (overshot and not epochs.is_averaging):
            epochs.restart(point.v)
            age = 0
