"""The exact linear programme: POT's network simplex for transport, HiGHS for barycenters."""

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bench_ot._geometry.protocols import Listed
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import BOTH, Needs, room_for_arrays
from bench_ot._solvers.core.task import Task
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats
from bench_ot._support.deadline import BudgetSpent
from bench_ot._support.machine import memory_shortfall
from bench_ot._support.pairs import Pairs
from bench_ot._support.waiting import interruptible

HIGHS_TIME_LIMIT = 1
HEADROOM = 100.0  # times a row's usual range of costs
MASS = 1024.0
OPTIONS = {
    "presolve": False,  # it calls feasible problems with light tails infeasible
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


def _network_simplex(task: Task) -> Iterate:
    """POT's tolerances are absolute, and its largest cost sets its digits. So costs are scaled,
    and cut off at a level that rises until the plan does not reach it."""
    if task.geometry.forbids:  # POT's has no infinite costs
        return _highs(task, task.beta)
    import ot

    cost = task.geometry.matrix()
    cost -= cost.min()  # the solver mistakes negative costs for infeasibility
    for cap in _caps(task, float(cost.max())):
        plan, log = ot.emd(
            task.mu[0], task.beta, np.minimum(cost / cap, 1.0), numItermax=2**40, log=True
        )
        if log["warning"]:
            raise RuntimeError(log["warning"])
        entries = Pairs.of_array(plan, plan > 0)
        if cost[entries.rows, entries.columns].max() <= cap:
            break
    return Iterate(potentials=cap * log["v"], plans=[entries])


def _caps(task: Task, largest: float) -> Iterator[float]:
    cap = HEADROOM * task.geometry.typical_spread
    while 0 < cap < largest:
        yield cap
        cap *= HEADROOM
    yield largest or 1.0


def _highs(task: Task, columns: Floats | None = None) -> Iterate:
    """The plans' common column sums are variables too, unless `columns` gives them."""
    from scipy import sparse
    from scipy.optimize import linprog

    m, n, k = task.m, task.n, task.k
    allowed = [task.geometry.allowed(a) for a in range(m)]
    allowed = [pairs.where(mu[pairs.rows] > 0) for pairs, mu in zip(allowed, task.mu, strict=True)]
    a, (i, j, costs) = np.repeat(range(m), [len(x.rows) for x in allowed]), Pairs.joined(allowed)
    pairs, nu = np.arange(len(a)), np.arange(m * k)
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
    variables = len(pairs) + k * (columns is None)
    # HiGHS's tolerances are absolute.
    sums = MASS * np.r_[task.mu.ravel(), np.zeros(m * k) if columns is None else columns]
    for cap in _caps(task, float(np.abs(costs).max())):
        solution = linprog(
            np.r_[task.weights[a] * np.minimum(costs / cap, 1.0), np.zeros(k)][:variables],
            A_eq=constraints.tocsc()[:, :variables],
            b_eq=sums,
            method="highs-ipm",
            options=OPTIONS | {"time_limit": max(min(deadline.remaining(), 1e9), 0.0)},
        )
        if solution.status == HIGHS_TIME_LIMIT:
            raise BudgetSpent("max_seconds")
        if solution.status != 0:
            raise RuntimeError(solution.message)
        entries = Pairs(i, j, solution.x[: len(pairs)] / MASS)
        if costs[entries.values > 0].max() <= cap:
            break
    multipliers = solution.eqlin.marginals[m * n :].reshape(m, k)
    plans = [entries.where((a == index) & (entries.values > 0)) for index in range(m)]
    return Iterate(potentials=cap * multipliers / task.weights[:, None], plans=plans)


# Each kind's method, and how many n x k arrays it takes for each input.
_METHODS: dict[str, tuple[Callable[[Task], Iterate], int]] = {
    "transport": (_network_simplex, 10),
    "barycenter": (_highs, 100),
}


def _room(formulation: Formulation) -> str | None:
    if isinstance(geometry := formulation.geometry, Listed):
        pairs = sum(len(geometry.allowed(a).rows) for a in range(len(formulation.measures)))
        return memory_shortfall(800.0 * pairs, "its linear programme")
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
