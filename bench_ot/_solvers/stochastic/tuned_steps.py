"""Our step sizes for PDASGD: a diagonal preconditioner, mini-batches, restarts and a safeguard."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from bench_ot._problems.capped_rows import CappedRows
from bench_ot._problems.penalised import Penalised
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic.epochs import Epochs, Steps, is_worse, row_chances
from bench_ot._support.arrays import Floats, log_sum_exp

LARGEST_COLUMN_STEP = 1e3
SETTLED_RESIDUAL, REFRESH_EPOCHS = 0.03, 8  # near the solution, the column steps hardly change
EPOCH_LENGTH = 5.0  # in Sinkhorn steps
# A batch adds up its rows' steps, and their sum must stay below one Sinkhorn step.
USUAL_BATCH_STEP, LONGEST_BATCH_STEP = 0.3, 1.0
LEAST_STEPS = 32
LEAST_BATCH = 4  # per input, since a batch moves every input's potentials and a row only one's


def _log_chances(task: Task, state: Sweep) -> Floats:
    if isinstance(task.formulation, CappedRows):
        return np.log(row_chances(task, task.formulation.row_marginals(state)) + (task.mu == 0))
    if isinstance(task.formulation, Penalised):
        return np.where(task.mu > 0, task.row_potentials(state) + state.row_lse, 0.0)
    return np.where(task.mu > 0, task.log_mu, 0.0)


def _column_steps(task: Task, state: Sweep) -> Floats:
    """Divides each column's mass by its curvature bound sum_i mu_i p_ij^2, in a pass at eta / 2."""
    row_potentials = 2 * task.row_potentials(state) - _log_chances(task, state)
    log_squares = 2 * state.v + task.at(task.eta / 2).column_lse(row_potentials)
    log_steps = log_sum_exp(state.log_q.T) - log_sum_exp(log_squares.T)
    steps = np.exp(np.minimum(log_steps[:, 0], math.log(LARGEST_COLUMN_STEP)))
    if task.beta is None:
        return steps
    # In transport, an epoch that could go many Sinkhorn steps along a column only adds noise.
    return np.minimum(steps, np.maximum(EPOCH_LENGTH / (task.n * state.target + 1e-300), 1.0))


def _batched(task: Task, state: Sweep, columns: Floats, batch: int | None) -> tuple[int, Floats]:
    lengths = columns * (task.weights[:, None] * state.q).max(axis=0)
    if batch is None:
        batch = int(
            min(USUAL_BATCH_STEP / (state.target @ lengths + 1e-300), task.components / LEAST_STEPS)
        )
        batch = batch if batch >= LEAST_BATCH * task.m else 1
    batch = min(batch, task.components)
    return batch, columns / np.maximum((batch - 1) * lengths / LONGEST_BATCH_STEP, 1.0)


def sweeps(
    task: Task, epochs: Epochs, state: Sweep, longest_step: float, batch: int | None
) -> Iterator[Sweep]:
    """Yields the snapshots. If `batch` is None, it is chosen along with the column steps."""
    step, age = longest_step, 0
    for epoch in itertools.count():
        yield state
        if epoch % REFRESH_EPOCHS == 0 or (age > 0 and state.residual > SETTLED_RESIDUAL):
            size, columns = _batched(task, state, _column_steps(task, state), batch)
        tau1 = 2 / (age + 4)
        trial = epochs.run(state, columns, Steps(task.components, tau1, step / tau1, step, size))
        worse = is_worse(trial, state)
        overshot = np.vdot(task.gradient(trial), trial.v - state.v) > 0
        if worse and age == 0:  # without momentum to blame, the step is too long
            step /= 2
        if not worse:
            state = trial
            step = min(longest_step, 1.05 * step)
        age += 1
        if worse or (overshot and not epochs.is_averaging):
            epochs.restart(state.v)
            age = 0
