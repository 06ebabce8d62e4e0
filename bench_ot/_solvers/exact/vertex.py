"""Turns an optimal flow into the plan that is returned: a vertex, cleared of rounding error."""

from collections.abc import Callable

import numpy as np

from bench_ot._kernels.exact import forest
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._solvers.exact.transport_lp import ROUNDOFF, ROUNDOFF_SHARE, PrimalDual, TransportLp
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

CORRECTION = 1e-6  # the largest correction of an entry, relative to its points' masses

BestColumns = Callable[[TransportLp, Floats, Indices], Indices]
"""Gives, for each of some rows, a column of least reduced cost at some potentials."""


def of_flow(arcs: Pairs, ranks: Floats | Indices, supplies: Floats, kept: Pairs) -> Pairs:
    """Returns the plan between the nodes that an acyclic flow carries out, towards higher ranks."""
    downstream = arcs.where(np.lexsort((arcs.values, arcs.rows, ranks[arcs.rows])))
    return Pairs.joined([kept, Pairs(*forest.paths(*downstream, supplies))])


def staying(a: Floats, b: Floats) -> Pairs:
    """Returns the mass that a flow from a to b leaves at its node."""
    nodes = np.flatnonzero(masses := np.minimum(a, b))
    return Pairs(nodes, nodes, masses[nodes])


def _deficits(lp: TransportLp, plan: Pairs) -> Floats:
    sums = plan.row_sums(len(lp.a)), plan.column_sums(len(lp.b))
    return np.concatenate([lp.a - sums[0], lp.b - sums[1]])


def _rebalanced(lp: TransportLp, plan: Pairs) -> Pairs:
    totals, heads = np.concatenate([lp.a, lp.b]), plan.columns + len(lp.a)
    deficits = _deficits(lp, plan)
    return plan.holding(
        forest.rebalanced(plan.rows, heads, plan.values, totals, deficits, CORRECTION)
    )


def _without_noise(lp: TransportLp, plan: Pairs) -> Pairs:
    lighter = np.minimum(lp.a[plan.rows], lp.b[plan.columns])
    return plan.where(plan.values > np.minimum(ROUNDOFF_SHARE * lighter, ROUNDOFF))


def cleaned(lp: TransportLp, plan: Pairs) -> Pairs:
    """Removes from an acyclic plan the tiny entries left between masses that tie up to rounding."""
    tidy = _without_noise(lp, plan)
    if np.abs(_deficits(lp, tidy)).sum() <= ROUNDOFF:
        return tidy
    tidy = _without_noise(lp, _rebalanced(lp, tidy))
    if np.abs(_deficits(lp, tidy)).sum() <= FEASIBLE / 2:
        return tidy
    plan = _rebalanced(lp, plan)  # the tiny entries were real mass after all
    return plan.where(plan.values > 0)


def with_every_point(
    lp: TransportLp, solution: PrimalDual, best_columns: BestColumns
) -> PrimalDual:
    """Matches to its cheapest partner each point so light that the flow has rounded it away."""
    g, plan = solution
    if len(rows := np.flatnonzero(plan.row_sums(len(lp.a)) == 0)):
        plan = Pairs.joined([plan, Pairs(rows, best_columns(lp, g, rows), lp.a[rows])])
    if len(columns := np.flatnonzero(plan.column_sums(len(lp.b)) == 0)):
        rows = best_columns(lp.transposed(), lp.c_transform(g), columns)
        plan = Pairs.joined([plan, Pairs(rows, columns, lp.b[columns])])
    return PrimalDual(g, plan)
