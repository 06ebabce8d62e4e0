"""The exact linear programme: POT's network simplex for transport, HiGHS for barycenters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.built_in import Restarted, in_own_process
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import PARTIAL, PARTIAL_BARYCENTER, Needs, room_for_arrays
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import partial
from bench_ot._solvers.exact.transport_lp import PrimalDual, TransportLp
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats
from bench_ot._support.deadline import BudgetSpent
from bench_ot._support.pairs import Pairs

HIGHS_TIME_LIMIT, HIGHS_IN_DIFFICULTY = 1, 4
UNUSED, HEADROOM = 1e-5, 100.0
# Neither library can be interrupted. Up to so many pairs, a call needs no child process.
SHORT_SIMPLEX, SHORT_PROGRAMME = 1_100_000, 50_000
# Each attempt is a scale for masses and costs, and a method. HiGHS cannot always solve at the
# largest scale, and in older releases only its simplex reports a programme as infeasible.
ATTEMPTS = ((1024.0, "highs-ipm"), (32.0, "highs-ipm"), (1.0, "highs-ipm"), (1.0, "highs-ds"))
OPTIONS = {
    "presolve": False,  # it calls feasible problems with light tails infeasible
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


def _rescaled(solve: Callable[[float], tuple[Iterate, float]], largest: float) -> Iterate:
    """Calls `solve` with costs clipped at a cap and divided by it, since tolerances are absolute.

    `solve` also returns the largest cost that its plans use. If that is far below the cap, digits
    were lost, and it is called again with a lower cap.
    """
    iterate, used = solve(cap := largest or 1.0)
    while 0 < used < UNUSED * cap:
        cap = HEADROOM * used
        refined, used = solve(cap)
        if used > cap:
            break
        iterate = refined
    return iterate


def _tight_along(used: Pairs, potentials: Floats, n: int) -> Floats:
    """Recomputes the potentials along the plan's arcs, as POT's lose digits to artificial arcs.

    `potentials` holds the rows' and then the columns'. Only the columns' are returned.
    """
    neighbours: list[list[tuple[int, float]]] = [[] for _ in potentials]
    for i, j, cost in zip(*(part.tolist() for part in used), strict=True):
        neighbours[i].append((n + j, cost))
        neighbours[n + j].append((i, cost))
    is_reached = [False] * len(potentials)
    for root in range(len(potentials)):
        waiting = [] if is_reached[root] else [root]
        for point in waiting:
            is_reached[point] = True
            for other, cost in neighbours[point]:
                if not is_reached[other]:
                    potentials[other] = cost - potentials[point]
                    waiting.append(other)
    return potentials[n:]


def _network_simplex(task: Task) -> Iterate:
    if task.geometry.forbids:  # POT's has no infinite costs
        return _highs(task, task.beta)
    assert task.beta is not None
    return _by_pot(task.mu[0], task.beta, task.geometry.matrix())


def _partial_simplex(task: Task) -> Iterate:
    """Adds a dummy row and column, as POT's `partial_wasserstein` does."""
    assert task.beta is not None
    lp, read = partial.as_balanced(
        TransportLp(task.geometry, task.mu[0], task.beta, task.meter, task.threads)
    )
    balanced = _by_pot(lp.a, lp.b, lp.geometry.matrix())
    assert balanced.potentials is not None and isinstance(balanced.plans, list)
    g, plan = read(PrimalDual(balanced.potentials, balanced.plans[0]))
    return Iterate(potentials=g, plans=[plan])


def _by_pot(a: Floats, b: Floats, cost: Floats) -> Iterate:
    import ot

    cost -= cost.min()  # the solver mistakes negative costs for infeasibility

    def solve(cap: float) -> tuple[Iterate, float]:
        scaled = np.minimum(cost, cap)
        scaled /= cap
        plan, log = ot.emd(a, b, scaled, numItermax=2**40, log=True)
        if log["warning"]:
            raise RuntimeError(log["warning"])
        entries = Pairs.of_array(plan, plan > 0)
        used = entries.holding(cost[entries[:2]])
        g = _tight_along(used, cap * np.r_[log["u"], log["v"]], len(a))
        return Iterate(potentials=g, plans=[entries]), used.values.max()

    return _rescaled(solve, float(cost.max()))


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
    equalities = constraints.tocsc()[:, :variables]
    sums = np.r_[task.mu.ravel(), np.zeros(m * k) if columns is None else columns]
    if task.formulation.kind in PARTIAL_BARYCENTER:  # each row gets a slack, and the total is 1
        slacks, total = sparse.eye_array(len(sums), m * n), np.arange(variables) >= len(pairs)
        equalities = sparse.block_array([[equalities, slacks], [1.0 * total[None], None]])
        variables, sums = variables + m * n, np.r_[sums, 1.0]

    def solve(cap: float) -> tuple[Iterate, float]:
        prices = np.zeros(variables)
        prices[pairs] = task.weights[a] * np.minimum(costs, cap) / cap
        for scale, method in ATTEMPTS:
            solution = linprog(
                scale * prices,
                A_eq=equalities,
                b_eq=scale * sums,
                method=method,
                options=OPTIONS | {"time_limit": max(min(deadline.remaining(), 1e9), 0.0)},
            )
            if solution.status != HIGHS_IN_DIFFICULTY:
                break
        if solution.status == HIGHS_TIME_LIMIT:
            raise BudgetSpent("max_seconds")
        if solution.status != 0:
            raise RuntimeError(solution.message)
        entries = Pairs(i, j, solution.x[: len(pairs)] / scale)
        plans = [entries.where((a == index) & (entries.values > 0)) for index in range(m)]
        multipliers = solution.eqlin.marginals[m * n + nu].reshape(m, k) / task.weights[:, None]
        used = np.abs(costs[entries.values > 0]).max()
        return Iterate(potentials=multipliers / scale * cap, plans=plans), used

    return _rescaled(solve, float(np.abs(costs).max()))


# Each kind's method, and how many n x k arrays it takes for each input.
_METHODS: dict[str, tuple[Callable[[Task], Iterate], int]] = {
    "transport": (_network_simplex, 10),
    "barycenter": (_highs, 100),
    "partial": (_partial_simplex, 10),
    "partial-barycenter": (_highs, 100),
}


def _room(formulation: Formulation) -> str | None:
    if formulation.kind in PARTIAL and formulation.geometry.forbids:
        return "POT's partial transport needs a finite cost"
    if isinstance(geometry := formulation.geometry, HasSparseRows):
        pairs = sum(len(geometry.allowed(a).rows) for a in range(len(formulation.measures)))
        return memory.shortfall(800.0 * pairs, "its linear programme")
    _, copies = _METHODS["barycenter" if formulation.geometry.forbids else formulation.kind]
    return room_for_arrays(formulation, copies * len(formulation.measures))


@dataclass(frozen=True)
class Lp(Restarted):
    name = "lp"
    needs = Needs(
        tuple(_METHODS),
        [_room],
        zero_eta=True,
        cold_start=tuple(_METHODS),
        iterations=False,
        libraries=["POT", "scipy"],
    )
    imports = ("ot",)  # and SciPy with it

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        method, _ = _METHODS[task.formulation.kind]
        by_highs = method is _highs or task.geometry.forbids
        if task.m * task.n * task.k <= (SHORT_PROGRAMME if by_highs else SHORT_SIMPLEX):
            return lambda: method(task)
        return lambda: in_own_process(task, lambda: method(task))
