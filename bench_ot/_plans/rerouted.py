"""Plans made exactly feasible, on a cost that forbids some pairs.

Rounding's product measure would use forbidden pairs. So the missing mass is first spread over the
allowed pairs, and the rest is rerouted by a maximum flow. If the plans' common column sums are free
and cannot be reached, a linear programme changes them.

A plan here lists every allowed pair in row-major order, and its masses change in place.
"""

import itertools
from functools import partial

import numpy as np

from bench_ot._plans.base import Plans
from bench_ot._plans.sparse import SparsePlans, missing, shrunk
from bench_ot._support import deadline, machine
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.forking import forked
from bench_ot._support.pairs import Pairs

SPREADING_ROUNDS = 12
REPEATS = 6  # each flow or linear programme gains about six digits
FLOW_UNITS = 2**29  # SciPy's flows are 32-bit integers
DELIVERED = 1e-14  # less missing mass than this is only the masses' rounding error
UNNOTICED = 4e-16  # more missing mass would show in the gap, if the cost has offsets
LIKELY_PAIRS = 6  # a first attempt uses only this many pairs of each row and column
SHORT_PROGRAMME = 5000  # linprog cannot be interrupted, so with more pairs it runs in a process


class Infeasible(ValueError):
    def __init__(self, stranded: float) -> None:
        self.stranded = stranded
        super().__init__(
            f"the problem is infeasible: the forbidden pairs leave {stranded:.3g} of the mass "
            "with nowhere to go"
        )


def _undelivered(plan: Pairs, rows: Floats, columns: Floats) -> float:
    """The rows may have more than the columns take, and are then only caps."""
    return float(min(side.sum() for side in missing(plan, rows, columns)))


def _spread(plan: Pairs, rows: Floats, columns: Floats) -> None:
    """Rows offer their missing mass to allowed columns in proportion to what those still lack."""
    allowed = plan.holding(np.ones(len(plan.values))).as_scipy((len(rows), len(columns)))
    (left, right), lengths = missing(plan, rows, columns), np.diff(allowed.indptr)
    for _ in range(SPREADING_ROUNDS):
        deadline.poll()
        demand = allowed @ right
        offers = np.divide(left, demand, out=np.zeros_like(left), where=demand > 1e-200)
        offered = offers @ allowed
        accepted = right / np.maximum(offered, 1.0)
        left = np.maximum(left - offers * (allowed @ accepted), 0.0)
        right = np.maximum(right - accepted * offered, 0.0)
        plan.values[:] += np.repeat(offers, lengths) * accepted[plan.columns]


def _likely(plan: Pairs) -> Indices:
    """Returns the largest entries of each row and column, which nearly always suffice."""
    ranked = plan.holding(-plan.values)
    by_rows, by_columns = (x.among_least(LIKELY_PAIRS) for x in (ranked, ranked.transposed()))
    return np.flatnonzero(by_rows | by_columns)


def _flow(plan: Pairs, chosen: Indices, rows: Floats, columns: Floats) -> None:
    """Adds a maximum flow of the missing mass, in the residual network of the chosen pairs."""
    from scipy import sparse
    from scipy.sparse.csgraph import maximum_flow

    n, k, (i, j, held) = len(rows), len(columns), plan.where(chosen)
    left, right = missing(plan, rows, columns)
    source, sink, unit = n + k, n + k + 1, min(left.sum(), right.sum()) / FLOW_UNITS
    tails = np.r_[i, n + j, np.full(n, source), n + np.arange(k)]
    heads = np.r_[n + j, i, np.arange(n), np.full(k, sink)]
    capacities = np.r_[np.full(len(i), np.inf), held, left, right]
    units = np.minimum(capacities / unit, FLOW_UNITS).astype(np.int32)
    ends = tails[units > 0].astype(np.int32), heads[units > 0].astype(np.int32)
    network = sparse.csr_array((units[units > 0], ends), shape=(sink + 1, sink + 1))
    moved = np.ravel(maximum_flow(network, source, sink).flow[i, n + j])
    plan.values[chosen] = np.maximum(held + unit * moved, 0.0)


def _move_columns(plans: list[Pairs], chosen: list[Indices], rows: Floats, columns: Floats) -> None:
    """Reroutes all the inputs at once by a linear programme, which may change the column sums."""
    from scipy import sparse
    from scipy.optimize import linprog

    (m, n), k, counts = rows.shape, len(columns), [len(indices) for indices in chosen]
    a, (i, j, held) = np.repeat(np.arange(m), counts), Pairs.joined(map(Pairs.where, plans, chosen))
    deficits = [
        missing(plan, row_sums, columns) for plan, row_sums in zip(plans, rows, strict=True)
    ]
    limits = np.concatenate([deficit[side] for side in (0, 1) for deficit in deficits])
    unit = min(limits[: m * n].max(), limits[m * n :].max())  # HiGHS's tolerances are absolute
    variables = np.tile(np.arange(len(a)), 2)
    ends = np.r_[a * n + i, m * n + a * k + j]
    adding = sparse.coo_array((np.ones(len(ends)), (ends, variables)), shape=(len(limits), len(a)))
    raising = sparse.vstack([sparse.coo_array((m * n, k)), *[-sparse.eye_array(k)] * m])
    penalty = 0.1 / (m * (n + k))  # for moving mass; even the longest path still pays off
    most = [np.full(len(a), np.inf), held, np.full(k, np.inf), columns]
    objective = np.r_[np.full(len(a), -1.0), np.full(len(a), 1 + penalty), np.full(2 * k, penalty)]
    # The plans have mass 1, so their common columns must keep it.
    keeps_mass = np.r_[np.zeros(2 * len(a)), np.ones(k), -np.ones(k)]
    solve = partial(
        linprog,
        objective,
        A_ub=sparse.hstack([adding, -adding, raising, -raising]),
        b_ub=np.minimum(limits / unit, 1e6),
        A_eq=keeps_mass[None],
        b_eq=[0.0],
        bounds=np.c_[0 * objective, np.minimum(np.concatenate(most) / unit, 1e6)],
        method="highs-ds",
        options={"presolve": False, "primal_feasibility_tolerance": 1e-10},
    )
    solution = solve() if len(a) <= SHORT_PROGRAMME else forked(solve).value
    if solution.x is None:
        return
    added, removed, raised, lowered = np.split(unit * solution.x, np.cumsum([len(a), len(a), k]))
    columns[:] = np.maximum(columns + raised - lowered, 0.0)
    masses = np.split(np.maximum(held + added - removed, 0.0), np.cumsum(counts)[:-1])
    for plan, indices, changed, row_sums in zip(plans, chosen, masses, rows, strict=True):
        plan.values[indices] = changed
        plan.values[:] = shrunk(plan, row_sums, columns).values


def _listed(plans: Plans, rows: Floats, columns: Floats) -> list[Pairs]:
    listed = []
    for a, row_sums in enumerate(rows):
        allowed = plans.geometry.allowed(a)
        needed = 48.0 * (len(rows) - a + 1) * len(allowed.values)
        machine.require_memory(needed, "rounding around forbidden pairs", "use tol= and plan()")
        listed.append(shrunk(allowed.holding(plans.at(a, allowed)), row_sums, columns))
        _spread(listed[-1], row_sums, columns)
    return listed


def rerouted(plans: Plans, rows: Floats, columns: Floats, *, columns_may_move: bool) -> SparsePlans:
    """Returns feasible plans near the given ones. Raises `Infeasible` if there are none."""
    listed, columns = _listed(plans, rows, columns), columns.copy()

    def undelivered() -> float:
        return max(_undelivered(*x, columns) for x in zip(listed, rows, strict=True))

    def by_flows(chosen: list[Indices]) -> None:
        for plan, indices, row_sums in zip(listed, chosen, rows, strict=True):
            if _undelivered(plan, row_sums, columns) > UNNOTICED:
                _flow(plan, indices, row_sums, columns)

    def by_programme(chosen: list[Indices]) -> None:
        _move_columns(listed, chosen, rows, columns)

    choices = list(map(_likely, listed)), [np.arange(len(plan.values)) for plan in listed]
    if (left := undelivered()) <= DELIVERED:
        by_flows(choices[0])
    methods = [by_flows, by_programme] if columns_may_move else [by_flows]
    for deliver, chosen in itertools.product(methods, choices):
        for _ in range(REPEATS if left > DELIVERED else 0):
            deadline.poll()
            deliver(chosen)
            before, left = left, undelivered()
            if not DELIVERED < left <= before / 2:
                break
    if left > DELIVERED:
        raise Infeasible(left)
    # The mass that is still missing might have had to take the longest path.
    slack, entries = left * sum(plans.geometry.shape), [x.where(x.values > 0) for x in listed]
    return SparsePlans(plans.geometry, entries, slack)
