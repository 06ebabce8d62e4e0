"""Where to start on large clouds in few dimensions: at the solution of a cheaper problem.

Binned masses give its smooth part. Sweeps with few digits give the rest but for a fine ripple,
which is what plain steps damp best.
"""

import itertools
from collections.abc import Callable, Generator

import numpy as np

from bench_ot._geometry.clouds.binned import Binned
from bench_ot._geometry.cost import cost_of
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._solvers.auto.progress import silently_solved
from bench_ot._solvers.core.iterate import Iterate, Run
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

BINNED_TOL, BINNED_STEPS = 1e-3, 60
ROUGH_TOL, ROUGH_STEPS = 5e-6, 500


def find(task: Task, solve: Callable[[Task], Run]) -> Generator[Iterate, None, Floats | None]:
    """`solve` runs on the cheaper problems. None where there is none."""
    formulation = task.formulation
    if task.is_warm or not isinstance(formulation, SemiDual) or not formulation.has_concave_dual:
        return None
    if (rough := task.operator.rough(task.eta)) is None:
        return _from_bins(task, solve)
    for iterate in itertools.islice(solve(task.swept_by(rough)), ROUGH_STEPS):
        assert iterate.estimate is not None and iterate.potentials is not None
        potentials = iterate.potentials
        yield Iterate(potentials=potentials, estimate=iterate.estimate + rough.allowed_error)
        if iterate.estimate < ROUGH_TOL:
            break
    return potentials / task.eta


def _from_bins(task: Task, solve: Callable[[Task], Run]) -> Floats | None:
    formulation, may_shift = task.row_wise, isinstance(task.formulation, Balanced)
    constraint = task.weights if formulation.has_barycenter else None
    if (binned := Binned.of(task.geometry, task.eta, constraint, may_shift=may_shift)) is None:
        return None
    masses = binned.measures(task.mu, task.threads), binned.column_masses(task.beta, task.threads)
    if (coarse := formulation.on_cost(cost_of(binned.grid), *masses)) is None:
        return None
    part = task.for_part(coarse, binned.share, None)
    g = silently_solved(solve(part), BINNED_TOL, BINNED_STEPS)
    u = np.full(masses[0].shape, -np.inf)
    u[:, coarse.reduced.rows] = part.row_potentials(part.sweep(g / task.eta))
    task.meter.charge(0.5)
    return formulation.best_columns(binned.column_lse(u, task.eta, task.threads), task.eta)
