"""On a line, with a convex cost, the monotone plan is optimal."""

from bench_ot._geometry.line import Line
from bench_ot._kernels.exact import staircase
from bench_ot._solvers.exact.transport_lp import ROUNDOFF, ROUNDOFF_SHARE, PrimalDual, TransportLp
from bench_ot._support.arrays import shaved
from bench_ot._support.pairs import Pairs


def solve(lp: TransportLp, line: Line) -> PrimalDual:
    x, y, unit, power = line
    lp.charge(len(lp.a) + len(lp.b))
    i, j, masses = staircase.merge(x.arranged(lp.a), y.arranged(lp.b), ROUNDOFF_SHARE, ROUNDOFF)
    g = staircase.potentials(x.places, y.places, i, j, power, int(masses.argmax()))
    g *= unit
    return PrimalDual(shaved(y.restored(g), lp.b), Pairs(x.origins(i), y.origins(j), masses))
