"""On a circle, with a convex cost, a monotone plan is optimal once the circle is cut well.

The sources' cumulative masses are turned against the targets'. The cost is convex in that turn
(Delon, Salomon and Sobolevski 2010), and its slope is the sum of the potentials' steps round the
circle. So the optimum is where the potentials close up.
"""

import numpy as np

from bench_ot._geometry.line import Circle
from bench_ot._kernels.exact import staircase
from bench_ot._solvers.exact.transport_lp import (
    ROUNDOFF,
    ROUNDOFF_SHARE,
    SHARP,
    PrimalDual,
    TransportLp,
)
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, shaved
from bench_ot._support.pairs import Pairs

HALVINGS = 58  # from four whole turns to the rounding of a cumulative mass


def _cut(circle: Circle, a: Floats, b: Floats) -> tuple[int, int, Floats]:
    """Returns the first source and target after the cut, and the targets' potentials."""
    x, y = circle.x.places, np.append(circle.y.places, circle.y.places[0] + circle.period)
    below_x, below_y, n = a.cumsum()[:-1], b.cumsum(), len(a)

    def at(turn: float, ends: Indices) -> tuple[Indices, Floats]:
        """The source at each of these targets' ends, counted on over laps, and the step there."""
        laps, rest = np.divmod(below_y[ends] - turn, 1.0)
        sources = np.searchsorted(below_x, rest)
        places = x[sources] + laps * circle.period
        after, before = (np.abs(y[each] - places) ** circle.power for each in (ends + 1, ends))
        return sources + n * laps.astype(np.intp), after - before

    ends, turns = np.arange(len(b)), [-2.0, 2.0]
    sources, steps = (list(each) for each in zip(*(at(x, ends) for x in turns), strict=True))
    settled = 0.0  # the sum of the steps that are the same at both turns
    for _ in range(HALVINGS):
        deadline.poll()
        found = at(middle := sum(turns) / 2, ends)
        side = int(settled + found[1].sum() > 0)
        turns[side], sources[side][ends], steps[side][ends] = middle, *found
        is_open = sources[0][ends] != sources[1][ends]
        settled += float(steps[0][ends[~is_open]].sum())
        if not is_open.any():  # the slope is 0 within rounding
            break
        ends = ends[is_open]
    # Where a source and a target end together, the step may be anything between the two.
    room = steps[1] - steps[0]
    share = np.clip(-steps[0].sum() / (room.sum() or 1.0), 0.0, 1.0)
    g = np.append(0.0, (steps[0] + share * room)[:-1].cumsum())
    return int(sources[1][ends[0]] + 1) % n, int(ends[0] + 1) % len(b), g


def solve(lp: TransportLp, circle: Circle) -> PrimalDual | None:
    """The result is None if rounding hides the cut, as it may when masses differ hugely."""
    x, y = circle.x, circle.y
    lp.charge(len(lp.a) + len(lp.b))
    a, b = x.arranged(lp.a), y.arranged(lp.b)
    row, column, g = _cut(circle, a, b)
    i, j, masses = staircase.merge(np.roll(a, -row), np.roll(b, -column), ROUNDOFF_SHARE, ROUNDOFF)
    plan = Pairs(x.origins((i + row) % len(a)), y.origins((j + column) % len(b)), masses)
    costs = lp.geometry.pair_costs(0, plan.rows, plan.columns)
    if not costs.any():
        return PrimalDual(np.zeros(len(b)), plan)
    g = shaved(y.restored(g - g[b.argmax()]), lp.b)
    slacks = costs - g[plan.columns] - circle.c_transform(g[None])[0, plan.rows]
    return PrimalDual(g, plan) if masses @ slacks <= SHARP * (masses @ costs) else None
