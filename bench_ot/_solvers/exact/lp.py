"""The exact linear programme: POT's network simplex for transport, HiGHS for barycenters."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import BOTH, Needs, room_for_arrays
from bench_ot._solvers.core.task import Task
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats
from bench_ot._support.deadline import BudgetSpent
from bench_ot._support.waiting import interruptible

HIGHS_TIME_LIMIT = 1


def _network_simplex(task: Task) -> Iterate:
    if task.geometry.forbids:  # POT's has no infinite costs
        return _highs(task, task.beta)
    import ot

    cost = task.geometry.matrix()
    lowest = cost.min()  # the solver mistakes negative costs for infeasibility
    plan, log = ot.emd(task.mu[0], task.beta, cost - lowest, numItermax=2**40, log=True)
    if log["warning"]:
        raise RuntimeError(log["warning"])
    return Iterate(potentials=log["v"], plans=[plan])


def _highs(task: Task, columns: Floats | None = None) -> Iterate:
    """The plans' common column sums are variables too, unless `columns` gives them."""
    from scipy import sparse
    from scipy.optimize import linprog

    m, n, k = task.m, task.n, task.k
    costs = np.stack([task.geometry.matrix(a) for a in range(m)])
    a, i, j = np.nonzero((task.mu > 0)[:, :, None] & (costs < np.inf))
    pairs, nu = np.arange(len(a)), np.arange(m * k)
    scale = float(np.abs(costs[a, i, j]).max()) or 1.0  # HiGHS's tolerances are absolute
    constraints = sparse.coo_array(
        (
            np.r_[np.ones(2 * len(pairs)), -np.ones(m * k)],
            (
                np.r_[a * n + i, m * n + a * k + j, m * n + nu],
                np.r_[pairs, pairs, len(pairs) + nu % k],
            ),
        ),
        shape=(m * (n + k), len(pairs) + k),
    )
    prices = np.r_[task.weights[a] * costs[a, i, j] / scale, np.zeros(k)]
    sums = np.r_[task.mu.ravel(), np.zeros(m * k) if columns is None else columns]
    variables = len(prices) if columns is None else len(pairs)
    solution = linprog(
        prices[:variables],
        A_eq=constraints.tocsc()[:, :variables],
        b_eq=sums,
        method="highs-ipm",
        options={
            "presolve": False,  # it calls feasible problems with light tails infeasible
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
            "time_limit": max(min(deadline.remaining(), 1e9), 0.0),
        },
    )
    if solution.status == HIGHS_TIME_LIMIT:
        raise BudgetSpent("max_seconds")
    if solution.status != 0:
        raise RuntimeError(solution.message)
    plans = np.zeros((m, n, k))
    plans[a, i, j] = np.maximum(solution.x[: len(pairs)], 0.0)
    multipliers = solution.eqlin.marginals[m * n :].reshape(m, k)
    return Iterate(potentials=scale * multipliers / task.weights[:, None], plans=list(plans))


# Each kind's method, and how many n x k arrays it takes for each input.
_METHODS: dict[str, tuple[Callable[[Task], Iterate], int]] = {
    "transport": (_network_simplex, 10),
    "barycenter": (_highs, 100),
}


def _room(formulation: Formulation) -> str | None:
    _, copies = _METHODS["barycenter" if formulation.geometry.forbids else formulation.kind]
    return room_for_arrays(formulation, copies * len(formulation.measures))


@dataclass(frozen=True)
class Lp(Restarted):
    name = "lp"
    needs = Needs(
        tuple(_METHODS),
        [_room],
        zero_eta=True,
        cold_start=BOTH,
        iterations=False,
        libraries=["POT", "scipy"],
    )

    def load(self) -> None:
        importlib.import_module("ot")  # and SciPy with it

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        method, _ = _METHODS[task.formulation.kind]
        return lambda: interruptible(lambda: method(task))
