"""The saddle-point form of the unregularised barycenter, for mirror prox and dual extrapolation.

The marginal constraints are an exact l1 penalty, with multipliers y (rows) and z (columns) in
[-1, 1]. Every plan that these methods visit is a Gibbs plan.
"""

from typing import NamedTuple

import numpy as np

from bench_ot._plans.mean import GibbsMean, GibbsTerm
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import BARYCENTER, Needs, finite_cost
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, log_sum_exp


def softmax(x: Floats) -> Floats:
    return np.exp(x - log_sum_exp(x))


class AveragedPlans:
    """Evaluates plans exp(-(s C / penalty + u + v)), and averages the chosen ones."""

    def __init__(self, task: Task, penalty: float) -> None:
        self._task = task
        self._penalty = penalty * (task.geometry.range[1] - task.geometry.range[0] or 1.0)
        self._mask = np.where(task.mu > 0, 0.0, -np.inf)
        self._terms: list[GibbsTerm] = []
        self._z_sum = np.zeros_like(task.v0)

    def marginals(self, s: float, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        eta = self._penalty / max(s, 1e-100)
        log_r, log_c = self._task.at(eta).marginals(self._mask - u, -v)
        log_mass = log_sum_exp(log_r)
        self._latest = GibbsTerm(1.0, self._mask - u - log_mass, -v, eta)
        return np.exp(log_r - log_mass), np.exp(log_c - log_mass)

    def keep_latest(self, z: Floats) -> Iterate:
        self._terms.append(self._latest)
        self._z_sum += z
        count = len(self._terms)
        potentials = -self._penalty / count * self._z_sum
        return Iterate(potentials=potentials, plans=GibbsMean(self._terms, count))


class SaddlePointMethod(BuiltIn):
    needs = Needs(
        BARYCENTER,
        [finite_cost("its penalty needs a finite cost")],
        zero_eta=True,
        cold_start=BARYCENTER,
    )


class SaddleState(NamedTuple):
    s: float
    u: Floats
    v: Floats
    e: Floats
    y: Floats
    z: Floats

    @classmethod
    def zero(cls, task: Task) -> "SaddleState":
        rows, columns = np.zeros_like(task.mu), np.zeros_like(task.v0)
        return cls(0.0, rows, columns, columns[0], rows, columns)
