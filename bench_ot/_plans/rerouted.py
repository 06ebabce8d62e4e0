"""Plans made exactly feasible, on a cost that forbids some pairs.

Rounding's product measure would land on those. So the missing mass is first spread over the
allowed pairs, and what finds no direct way is rerouted by a maximum flow. If the plans' common
column sums are themselves out of reach, and free, a linear programme moves them.
"""

import itertools
import math

import numpy as np

from bench_ot._plans.base import Plans
from bench_ot._plans.dense import DensePlans
from bench_ot._plans.rounded import missing, shrunk
from bench_ot._support import deadline, machine
from bench_ot._support.arrays import Floats, Mask
from bench_ot._support.waiting import interruptible

SPREADING_ROUNDS = 12
REPEATS = 6  # a flow or a programme gains about six digits
FLOW_UNITS = 2**29  # SciPy's flows are 32-bit integers
FEASIBLE = 1e-14  # of the mass: what is left undelivered below this is the masses' own rounding
LIKELY_PAIRS = 6  # for each row and each column


def _undelivered(plan: Floats, rows: Floats) -> float:
    return float(np.maximum(rows - plan.sum(axis=1), 0.0).sum())


def _spread(plan: Floats, allowed: Floats, rows: Floats, columns: Floats) -> None:
    """Each row offers what it lacks to its columns that lack any, and each takes what it can."""
    left, right = missing(plan, rows, columns)
    offers, takings = [], []
    for _ in range(SPREADING_ROUNDS):
        reach = allowed @ right
        offers.append(np.divide(left, reach, out=np.zeros_like(left), where=reach > 1e-200))
        takings.append(right / np.maximum(offers[-1] @ allowed, 1.0))
        left = np.maximum(left - offers[-1] * (allowed @ takings[-1]), 0.0)
        right = np.maximum(right - takings[-1] * (offers[-1] @ allowed), 0.0)
    plan += allowed * (np.transpose(offers) @ takings)


def _likely(plans: Floats, allowed: Floats) -> Mask:
    """The largest entries of each row and column, which nearly always have room for a way."""
    ranked, chosen = np.where(allowed > 0, -plans, 1.0), np.zeros(plans.shape, dtype=bool)
    for axis in (1, 2):
        count = min(LIKELY_PAIRS, plans.shape[axis])
        best = np.argpartition(ranked, count - 1, axis=axis).take(range(count), axis=axis)
        np.put_along_axis(chosen, best, True, axis=axis)
    return chosen & (allowed > 0)


def _flow(plan: Floats, pairs: Mask, rows: Floats, columns: Floats) -> None:
    """Delivers as much as can be: forwards along these pairs, and back along what they hold."""
    from scipy import sparse
    from scipy.sparse.csgraph import maximum_flow

    (n, k), (i, j), (left, right) = plan.shape, np.nonzero(pairs), missing(plan, rows, columns)
    source, sink, unit = n + k, n + k + 1, left.sum() / FLOW_UNITS
    tails = np.r_[i, n + j, np.full(n, source), n + np.arange(k)]
    heads = np.r_[n + j, i, np.arange(n), np.full(k, sink)]
    room = np.r_[np.full(len(i), np.inf), plan[i, j], left, right]
    units = np.minimum(room / unit, FLOW_UNITS).astype(np.int32)
    ends = tails[units > 0].astype(np.int32), heads[units > 0].astype(np.int32)
    network = sparse.csr_array((units[units > 0], ends), shape=(sink + 1, sink + 1))
    flow = maximum_flow(network, source, sink).flow.tocoo()
    moved = (flow.row < n) & (flow.col >= n) & (flow.col < source) & (flow.data != 0)
    changed = flow.row[moved], flow.col[moved] - n
    plan[changed] = np.maximum(plan[changed] + unit * flow.data[moved], 0.0)


def _move_columns(plans: Floats, pairs: Mask, rows: Floats, columns: Floats) -> None:
    """The same for all inputs at once, when their common column sums may change."""
    from scipy import sparse
    from scipy.optimize import linprog

    (m, n, k), (a, i, j) = plans.shape, np.nonzero(pairs)
    lacks = [missing(plan, own, columns) for plan, own in zip(plans, rows, strict=True)]
    limits = np.concatenate([lack[side] for side in (0, 1) for lack in lacks])
    unit, places = limits.max(), np.tile(np.arange(len(a)), 2)  # HiGHS's tolerances are absolute
    ends = np.r_[a * n + i, m * n + a * k + j]
    adding = sparse.coo_array((np.ones(len(ends)), (ends, places)), shape=(len(limits), len(a)))
    raising = sparse.vstack([sparse.coo_array((m * n, k)), *[-sparse.eye_array(k)] * m])
    toll = 0.1 / (m * (n + k))  # on what is moved, so that the longest way is still worth taking
    most = [np.full(len(a), np.inf), plans[a, i, j], np.full(k, np.inf), columns]
    prices = np.r_[np.full(len(a), -1.0), np.full(len(a), 1 + toll), np.full(2 * k, toll)]
    # The inputs' rows have mass 1, so their common columns must keep it.
    keeps_mass = np.r_[np.zeros(2 * len(a)), np.ones(k), -np.ones(k)]
    solution = interruptible(
        lambda: linprog(
            prices,
            A_ub=sparse.hstack([adding, -adding, raising, -raising]),
            b_ub=limits / unit,
            A_eq=keeps_mass[None],
            b_eq=[0.0],
            bounds=np.c_[0 * prices, np.minimum(np.concatenate(most) / unit, 1e6)],
            method="highs-ds",
            options={"presolve": False, "primal_feasibility_tolerance": 1e-10},
        )
    )
    if solution.x is None:
        return
    added, removed, raised, lowered = np.split(unit * solution.x, np.cumsum([len(a), len(a), k]))
    plans[a, i, j] = np.maximum(plans[a, i, j] + added - removed, 0.0)
    columns[:] = np.maximum(columns + raised - lowered, 0.0)
    plans[:] = [shrunk(plan, own, columns) for plan, own in zip(plans, rows, strict=True)]


def rerouted(
    plans: Plans, rows: Floats, columns: Floats, *, columns_may_move: bool
) -> DensePlans | None:
    """Feasible plans near the given ones, or None if the problem has none."""
    geometry, inputs = plans.geometry, range(len(rows))
    needed = 48.0 * len(rows) * math.prod(geometry.shape)
    machine.require_memory(needed, "rounding around forbidden pairs", "use tol= and plan()")
    allowed = np.array([geometry.matrix(a) < np.inf for a in inputs], float)
    arrays = np.array([shrunk(plans.dense(a), rows[a], columns) for a in inputs])

    columns = columns.copy()

    def left() -> float:
        return max(_undelivered(arrays[a], rows[a]) for a in inputs)

    def by_flows(pairs: Mask) -> None:
        for a in inputs:
            if _undelivered(arrays[a], rows[a]) > FEASIBLE:
                _flow(arrays[a], pairs[a], rows[a], columns)

    def by_programme(pairs: Mask) -> None:
        _move_columns(arrays, pairs, rows, columns)

    for a in inputs:
        _spread(arrays[a], allowed[a], rows[a], columns)
    choices = _likely(arrays, allowed), allowed > 0
    for deliver, pairs in itertools.product(
        [by_flows, by_programme][: 1 + columns_may_move], choices
    ):
        for _ in range(REPEATS):
            if (before := left()) > FEASIBLE:
                deadline.poll()
                deliver(pairs)
            if left() > before / 2 or before <= FEASIBLE:
                break
    if left() > FEASIBLE:
        return None
    # What is undelivered might have had to take the longest way.
    return DensePlans(geometry, list(arrays), slack=left() * sum(geometry.shape))
