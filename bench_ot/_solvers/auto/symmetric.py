"""From a measure to itself, the potentials are equal. Moving v halfway to u is then fast.

The iteration is that of Feydy et al. (2019), here with Anderson mixing.
"""

import math
from collections.abc import Generator

import numpy as np

from bench_ot._geometry.protocols import Embedded
from bench_ot._kernels.core import soft_marginals
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.anderson import Anderson
from bench_ot._solvers.core import small
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Indices

SAMPLE = 16  # pairs of a cost that are compared with their mirror images


def rows_of_columns(formulation: Formulation, eta: float) -> Indices | None:
    """The row of each column's point, if the problem is symmetric as far as a sample shows."""
    geometry, reduced = formulation.geometry, formulation.reduced
    if not isinstance(formulation, small.KINDS) or reduced.n != reduced.k:
        return None
    softness = small.softness_of(formulation, eta)
    sample = np.arange(reduced.k)[:: 1 + reduced.k // SAMPLE]
    if softness[0] != softness[1] or not np.array_equal(*formulation.shares):
        return None
    if isinstance(geometry, Embedded):
        is_symmetric = geometry.is_symmetric()
    else:
        there = reduced.columns[sample], reduced.columns[(3 * sample + 1) % reduced.k]
        costs = geometry.pair_costs(0, *there), geometry.pair_costs(0, *there[::-1])
        is_symmetric = np.allclose(*costs, rtol=1e-6, atol=0)
    if not is_symmetric or reduced.offsets or (softness[0] and geometry.forbids):
        return None
    places = np.empty(geometry.shape[0], np.intp)
    places[reduced.rows] = np.arange(reduced.n)
    return places[reduced.columns]


def iterates(task: Task, rows: Indices, *, mixes: bool) -> Generator[Iterate, None, Task]:
    """Symmetric steps, while they are fast. Returns the task to go on with."""
    assert task.beta is not None and task.log_beta is not None
    mixer = Anderson(task) if mixes else None
    v = best = task.v0 if task.is_warm else task.log_beta[None] / 2
    exponent = 1 / (1 + small.softness_of(task.formulation, task.eta)[0])
    mark, lowest, waited = math.inf, math.inf, 0
    while waited < policy.SYMMETRIC_PATIENCE:
        row_lse = np.ascontiguousarray(task.row_lse(v)[:, rows])
        step = (task.log_beta - exponent * row_lse - v) / 2
        masses = task.beta
        if exponent < 1:
            masses = soft_marginals.means(masses[None], row_lse, 1 - exponent)[1][0]
        # The plan of (v, v) is off by this much, and by at most twice that once its rows are exact.
        error = 2 * float(np.abs(step[0]) @ masses)
        if not error < math.inf:
            break
        yield Iterate(potentials=task.eta * v, estimate=2 * error)
        best, lowest = (v, error) if error < lowest else (best, lowest)
        mark, waited = (error, 0) if error < mark / 2 else (mark, waited + 1)
        v = mixer.propose(v, step, masses) if mixer else v + step
    return task.starting_at(task.eta * best) if lowest < policy.SYMMETRIC_KEPT_BELOW else task
