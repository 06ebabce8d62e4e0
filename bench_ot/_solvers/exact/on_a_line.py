"""With a convex cost, the monotone plan is optimal on a line, and on a circle that is cut well."""

import numpy as np

from bench_ot._geometry.line import Circle, Line
from bench_ot._kernels.exact import monotone
from bench_ot._solvers.exact.transport_lp import SHARP, PrimalDual, TransportLp
from bench_ot._support import deadline
from bench_ot._support.arrays import shaved
from bench_ot._support.pairs import Pairs


def solve(lp: TransportLp, curve: Line | Circle) -> PrimalDual | None:
    """The result is None if rounding hides a circle's cut, as it may when masses differ hugely."""
    x, y = curve.x, curve.y
    lp.charge(len(lp.a) + len(lp.b))
    sides = x.places, x.arranged(lp.a), y.places, y.arranged(lp.b)
    i, j, masses, g = monotone.optimum(*sides, curve.power, curve.period, deadline.poll)
    g *= curve.unit
    g, plan = shaved(y.restored(g), lp.b), Pairs(x.origins(i), y.origins(j), masses)
    if isinstance(curve, Line):
        return PrimalDual(g, plan)
    costs = lp.geometry.pair_costs(0, plan.rows, plan.columns)
    if not costs.any():
        return PrimalDual(np.zeros(len(g)), plan)
    slacks = costs - g[plan.columns] - curve.c_transform(g[None])[0, plan.rows]
    return PrimalDual(g, plan) if masses @ slacks <= SHARP * (masses @ costs) else None
