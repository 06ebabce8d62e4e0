"""The start of a debiased barycenter, which decides whether its fine detail is right.

Steps change the answer only at the scale of the blur, and the residual sees no finer. So all finer
detail stays as it was at the start. It is found at an eta whose blur is under one cell.
"""

import itertools
from collections.abc import Callable, Generator

import numpy as np

from bench_ot._problems.debiased import DebiasedFormulation
from bench_ot._problems.masses import LOG_MASS_RANGE
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import momentum, policy
from bench_ot._solvers.auto.progress import roughly_solved, until_stuck
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import log_sum_exp

SYMMETRIC_TOL, SYMMETRIC_STEPS = 1e-9, 30  # for the barycenter's transport to itself
RELAXATION = 2 / 3  # the symmetric step's errors shrink by factors from 0 to 1; this gives 1 / 3


def applies(task: Task) -> bool:
    return isinstance(task.formulation, DebiasedFormulation) and not task.is_warm


def _carried_over(task: Task, state: Sweep, eta: float) -> Sweep:
    """The potentials at the task's eta of the barycenter that `state` has at another."""
    formulation, weights = task.formulation, task.weights
    assert isinstance(formulation, DebiasedFormulation)
    log_masses = log_sum_exp(state.log_q.T + np.log(weights))[:, 0].clip(-LOG_MASS_RANGE)
    masses, symmetric = np.exp(log_masses), log_masses / 2
    for _ in range(SYMMETRIC_STEPS):
        error = log_masses - symmetric - formulation.self_lse(task.operator, symmetric, task.eta)
        symmetric += RELAXATION * error
        if np.abs(error) @ masses < SYMMETRIC_TOL:
            break
    # In the cost's units, the inputs' differences from their mean hardly depend on eta.
    return task.sweep(symmetric + (state.v - weights @ state.v) * (eta / task.eta))


def find(task: Task, solve: Callable[[Task], Iterates]) -> Generator[Iterate, None, Sweep]:
    """`solve` runs on the ordinary barycenter, which is far quicker at a small eta."""
    formulation = task.formulation
    assert isinstance(formulation, DebiasedFormulation)
    least = policy.SHARP_LEAST_ETA * task.geometry.typical_spread
    finest = max(policy.SHARP_ETA * formulation.neighbour_cost(), least)
    fine = task.at(min(task.eta, finest))
    blurred = fine.with_formulation(formulation.blurred)
    tol = policy.BLURRED_TOL if 4 * task.eta > finest else policy.BLURRED_TIGHT_TOL
    g = yield from roughly_solved(solve(blurred), tol, policy.BLURRED_STEPS)
    state = _carried_over(fine, blurred.sweep(g / fine.eta), fine.eta)
    if fine.eta == task.eta:
        return state
    steps = until_stuck(momentum.steps(fine, state), policy.SHARP_PATIENCE)
    for state in itertools.islice(steps, policy.SHARP_STEPS):
        if state.residual < policy.SHARP_TOL:
            break
    return _carried_over(task, state, fine.eta)
