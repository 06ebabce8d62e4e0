"""Moves mass between the clusters of a cloud that is too large for a pass over its pairs.

Few rows split their mass between two clusters, so the other steps are slow to do that. But a few
Gauss transforms give a model of the kernel that is exact for a constant on each cell.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from bench_ot._geometry.clouds.cells import Cells
from bench_ot._geometry.operators.modelling import model_from_sums
from bench_ot._geometry.protocols import HasCells
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.model_newton import solved_on
from bench_ot._solvers.auto.progress import until_stuck
from bench_ot._solvers.auto.safeguard import sinkhorn_step
from bench_ot._solvers.core.task import Task
from bench_ot._support import memory


def _cells(task: Task) -> Cells:
    assert isinstance(task.geometry, HasCells)
    each = 16 * task.m * task.n  # a model and its coarse level hold that for each cell
    most = int(memory.room(each * policy.AGGREGATED_CELLS) / each)
    return Cells.of(task.geometry.clouds()[1][0], most, is_padded=False)


def _are_out_of_balance(task: Task, state: Sweep, cells: Cells) -> bool:
    surpluses = [np.abs(np.bincount(cells.labels, x)).sum() for x in state.q - state.wanted_q]
    return bool(task.weights @ surpluses > policy.AGGREGATED_SHARE * state.residual)


def _balanced(task: Task, state: Sweep, cells: Cells) -> Sweep:
    model = model_from_sums(task.operator, cells, state.v, state.log_q, task.eta)
    tol = policy.AGGREGATED_TOL_SHARE * state.residual
    trial = task.sweep(solved_on(model, task, state, tol, policy.MODEL_MOST_RADIUS).v)
    return trial if trial.dual + trial.gain > state.dual else sinkhorn_step(task, state)


def steps(task: Task, others: Callable[[Sweep], Iterator[Sweep]], state: Sweep) -> Iterator[Sweep]:
    """The steps of `others`, which start afresh each time that the cells are balanced."""
    run, patience, before, cells = others(state), policy.AGGREGATION_PATIENCE, math.inf, None
    while True:
        state = yield from until_stuck(run, patience)
        cells = cells or _cells(task)
        if len(cells) > 1 and _are_out_of_balance(task, state, cells):
            patience = policy.AGGREGATION_PATIENCE if state.residual < before / 2 else 2 * patience
            run, before = others(_balanced(task, state, cells)), state.residual
