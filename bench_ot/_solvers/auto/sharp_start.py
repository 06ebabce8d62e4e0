"""Where to start a debiased barycenter, so that its fine detail is right.

Steps change the answer only at the scale of the blur, and the residual sees no finer. So all finer
detail stays as it was at the start. It is found at an eta whose blur is under one cell.
"""

import itertools
from collections.abc import Callable, Generator

import numpy as np

from bench_ot._problems.debiased import DebiasedFormulation
from bench_ot._problems.masses import LOG_MASS_RANGE
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import momentum
from bench_ot._solvers.auto.progress import roughly_solved, until_stuck
from bench_ot._solvers.core.iterate import Iterate, Run
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import log_sum_exp

FINE_ETA = 0.25  # of the cost between neighbours
LEAST_ETA = 1e-6  # of a row's range of costs
BLURRED_TOL, TIGHT_TOL, BLURRED_STEPS = 1e-3, 1e-7, 1000
FINE_TOL, FINE_STEPS, FINE_PATIENCE = 1e-9, 100, 10
OWN_TOL, OWN_STEPS = 1e-9, 30
RELAXATION = 2 / 3  # the symmetric step's errors shrink by factors from 0 to 1; this gives 1 / 3


def applies(task: Task) -> bool:
    return isinstance(task.formulation, DebiasedFormulation) and not task.is_warm


def _carried_over(task: Task, point: Sweep, eta: float) -> Sweep:
    """The potentials at the task's eta of the barycenter that `point` has at another."""
    formulation, weights = task.formulation, task.weights
    assert isinstance(formulation, DebiasedFormulation)
    log_masses = log_sum_exp(point.log_q.T + np.log(weights))[:, 0].clip(-LOG_MASS_RANGE)
    masses, own = np.exp(log_masses), log_masses / 2
    for _ in range(OWN_STEPS):
        error = log_masses - own - formulation.own_lse(task.operator, own, task.eta)
        own += RELAXATION * error
        if np.abs(error) @ masses < OWN_TOL:
            break
    # In the cost's units, the inputs' differences from their mean hardly depend on eta.
    return task.sweep(own + (point.v - weights @ point.v) * (eta / task.eta))


def find(task: Task, solve: Callable[[Task], Run]) -> Generator[Iterate, None, Sweep]:
    """`solve` runs on the ordinary barycenter, which is far quicker at a small eta."""
    formulation = task.formulation
    assert isinstance(formulation, DebiasedFormulation)
    finest = max(FINE_ETA * formulation.finest_detail(), LEAST_ETA * task.geometry.typical_spread)
    fine = task.at(min(task.eta, finest))
    blurred = fine.posing(formulation.blurred)
    # Far below one cell, momentum could not finish what the ordinary solver leaves.
    tol = BLURRED_TOL if 4 * task.eta > finest else TIGHT_TOL
    g = yield from roughly_solved(solve(blurred), tol, BLURRED_STEPS)
    point = _carried_over(fine, blurred.sweep(g / fine.eta), fine.eta)
    if fine.eta == task.eta:
        return point
    steps = until_stuck(momentum.steps(fine, point), FINE_PATIENCE)
    for point in itertools.islice(steps, FINE_STEPS):
        if point.residual < FINE_TOL:
            break
    return _carried_over(task, point, fine.eta)
