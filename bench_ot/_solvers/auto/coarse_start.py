"""A start for large clouds in few dimensions: the solution of a cheaper problem.

Binned masses give the smooth part of the potentials, and sweeps with few digits most of the rest.
"""

import itertools
from collections.abc import Callable, Generator

import numpy as np

from bench_ot._geometry.clouds.binned import Binned
from bench_ot._geometry.cost import cost_of
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.progress import silently_solved
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.task import Task


def find(task: Task, solve: Callable[[Task], Iterates]) -> Generator[Iterate, None, Sweep | None]:
    """`solve` runs on the cheaper problems. Returns None if there is no such problem."""
    formulation = task.formulation
    if task.is_warm or not isinstance(formulation, SemiDual) or not formulation.has_concave_dual:
        return None
    if (rough := task.operator.rough(task.eta)) is None:
        return _from_bins(task, solve)
    for iterate in itertools.islice(solve(task.with_operator(rough)), policy.ROUGH_STEPS):
        assert iterate.estimate is not None and iterate.potentials is not None
        potentials = iterate.potentials
        yield Iterate(potentials=potentials, estimate=iterate.estimate + rough.allowed_error)
        if iterate.estimate < policy.ROUGH_TOL:
            break
    return task.sweep(potentials / task.eta)


def _from_bins(task: Task, solve: Callable[[Task], Iterates]) -> Sweep | None:
    formulation, may_shift = task.semi_dual, isinstance(task.formulation, Balanced)
    constraint = task.weights if formulation.has_barycenter else None
    if (binned := Binned.of(task.geometry, task.eta, constraint, may_shift=may_shift)) is None:
        return None
    masses = binned.measures(task.mu, task.threads), binned.column_masses(task.beta, task.threads)
    if (coarse := formulation.on_cost(cost_of(binned.grid), *masses)) is None:
        return None
    part = task.for_subproblem(coarse, binned.share, None)
    g = silently_solved(solve(part), policy.BINNED_TOL, policy.BINNED_STEPS)
    u = np.full(masses[0].shape, -np.inf)
    u[:, coarse.reduced.rows] = part.row_potentials(part.sweep(g / task.eta))
    task.meter.charge(0.5)
    column_lse = binned.column_lse(u, task.eta, task.threads)
    return task.sweep(formulation.best_columns(column_lse, task.eta))
