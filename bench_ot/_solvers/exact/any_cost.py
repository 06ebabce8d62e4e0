"""Any cost: a network simplex on each row's cheapest pairs, with a pass now and then for more.

Mass may stay unmoved, at a price a little above its point's first potential. That keeps the
potentials near to where the pairs were chosen, the pivots local, and huge costs out of the tree
unless they are needed. The prices rise until all mass moves (du Merle et al. 1999).
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from bench_ot._geometry.meter import Share
from bench_ot._kernels.exact.simplex import Simplex
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.sparse import SparsePlans
from bench_ot._solvers.exact import vertex
from bench_ot._solvers.exact.course import (
    DUST,
    DUST_SHARE,
    SHARP,
    Course,
    Pose,
    Standing,
    usual_slack,
)
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, shaved
from bench_ot._support.pairs import Pairs

# Up to so many columns: the pairs for each row, and the width by which prices first exceed
# potentials, in those pairs' usual reduced costs. A small problem gains most from few rounds.
BY_SIZE = [(100, 32, 24.0), (500, 16, 6.0), (math.inf, 12, 3.0)]
EFFORT = 2**24  # visits of nodes and arcs between two looks at the clock
WIDENING = 3.0
# If unmoved mass would gain this share of the width from new pairs, it lacks those, not a price.
WANTS_PAIRS = 0.3
SAMPLED_FROM, ALWAYS_SAMPLED = 100, 2000  # points on each side
SAMPLE_SHARE = 0.25
UNWANTED = 0.08  # of the columns' mass, if that is in no row's best pairs: a sample starts better
ROUGH = 0.02  # of unmoved mass, and of the width in violations, is good enough for a sample
NARROWEST = 1e-11  # of a point's own potential
WIDEST = 1e250


def _above(potentials: Floats, widths: Floats | float) -> Floats:
    return potentials + np.maximum(widths, NARROWEST * np.abs(potentials))


class _Search:
    """Rows come first in all its arrays, and then columns."""

    def __init__(self, pose: Pose, g: Floats) -> None:
        self._pose, self._n = pose, len(pose.a)
        self._masses = self._unmoved = np.concatenate([pose.a, pose.b])
        self._simplex = Simplex(np.concatenate([pose.a, -pose.b]))
        self._count, self._breadth = next(x[1:] for x in BY_SIZE if len(pose.b) <= x[0])
        self.centre_on(g)

    def centre_on(self, g: Floats, width: float = 0.0) -> None:
        """Lifts all potentials as far as they can go, and sets the prices `width` above them."""
        self.f, self._pairs = self._pose.cheapest(g, self._count)
        rows, columns, costs = self._pairs
        room, lifted = costs - self.f[rows], np.full(len(g), np.inf)
        np.minimum.at(lifted, columns, room)
        self.unwanted = float(self._pose.b @ (np.bincount(columns, minlength=len(g)) < 2))
        usual = usual_slack(room - g[columns], np.abs(costs) + np.abs(room))
        self._width = self._first_width = min(width or self._breadth * usual or 1.0, WIDEST)
        self._prices = _above(np.concatenate([self.f, lifted]), self._width)
        self._widening, self._earlier_shortfall = WIDENING, np.inf
        self.is_optimal = False

    def _read(self) -> Standing:
        tails, heads, flows, self._unmoved = self._simplex.flows()
        self._potentials = self._simplex.potentials
        self._potentials[self._n :] *= -1
        g = shaved(self._potentials[self._n :], self._pose.b)
        self.standing = Standing(g, Pairs(tails, heads - self._n, flows))
        return self.standing

    def round(self) -> Iterator[Standing]:
        """Pivots to the optimum among the pairs on offer, and then looks for better ones."""
        pose, simplex, (rows, columns, costs) = self._pose, self._simplex, self._pairs
        simplex.offer(rows, columns + self._n, costs, self._prices)
        is_done = False
        while not is_done:
            priced, is_done = simplex.arcs_priced, simplex.improve(EFFORT)
            pose.charge(simplex.arcs_priced - priced)
            yield self._read()
        self.f, self._pairs = pose.cheapest(self.standing.g, self._count)
        self._review()

    def _review(self) -> None:
        n, unmoved, sizes = self._n, self._unmoved, np.abs(self._potentials)
        self._size = float(sizes @ self._masses)
        excess = self._potentials[:n] - self.f
        self._error = float(self._pose.a @ np.maximum(excess, 0.0)) + 32 * ROUNDING * self._size
        # What the simplex lets pass, at any column that `shaved` does not see to.
        overlooked = self._simplex.tolerance * (4 * sizes[:n] + 128 * self._size)
        self._violations = excess * (excess > overlooked)
        is_violated = self._violations.any()
        self._shortfall = float(unmoved.sum())
        hosts = self._hosts()
        is_stranded = ~hosts & (unmoved > DUST_SHARE * self._masses * hosts.any())
        if not is_stranded.any():
            self.is_optimal = not is_violated
        elif self._violations @ unmoved[:n] <= WANTS_PAIRS * self._width * unmoved[:n].sum():
            self._raise_prices(hosts, is_settled=not is_violated)

    def _raise_prices(self, hosts: Mask, *, is_settled: bool) -> None:
        """They change only here, and by ever more, so the search ends."""
        if is_settled:
            self._check_feasibility(self._shortfall / 2)
        # Where nothing gives way, what is left may be many orders of magnitude dearer.
        is_idle = is_settled and self._shortfall >= self._earlier_shortfall
        self._widening = WIDENING * (self._widening if is_idle else 1.0)
        self._width = min(self._widening * self._width, WIDEST)
        self._prices = _above(self._potentials, np.where(hosts, self._first_width, self._width))
        self._earlier_shortfall = self._shortfall

    def _hosts(self) -> Mask:
        """Once no more than the totals' rounding is unmoved, the points heavy enough to hide it."""
        if self._shortfall > 2 * DUST:
            return np.zeros(len(self._masses), dtype=bool)
        heaviest = min(self._pose.a.max(), self._pose.b.max())
        return self._masses >= min(self._shortfall / DUST_SHARE, heaviest / 2)

    def _check_feasibility(self, stranded: float) -> None:
        geometry = self._pose.geometry
        if geometry.forbids:
            dearest_way = len(self._masses) * max(map(abs, geometry.range))
            if self._width > 64 * max(dearest_way, self._first_width):
                raise Infeasible(stranded)
        if self._width >= WIDEST:
            raise FloatingPointError(f"the plan needs costs above {WIDEST:g}; rescale them")

    @property
    def is_roughly_optimal(self) -> bool:
        violation = float(self._violations @ self._pose.a) / self._first_width
        return self.is_optimal or max(self._shortfall, violation) < ROUGH

    def outsized_cost(self) -> float | None:
        """The size of the costs in use, if the potentials are too large to prove them optimal."""
        if self._error <= SHARP * abs(self._potentials @ self._masses):
            return None
        plan = vertex.tidied(self._pose, self.standing.plan)
        usual = SparsePlans(self._pose.geometry, [plan]).usual_cost(np.ones(1))
        return usual if self._error > SHARP * usual else None


def _sample(masses: Floats) -> tuple[Indices, Floats]:
    """Evenly spaced in the cumulative mass."""
    count = int(SAMPLE_SHARE * len(masses))
    draws = np.searchsorted(masses.cumsum(), (np.arange(count) + 0.5) / count)
    points, repeats = np.unique(draws, return_counts=True)
    return points, repeats / count


def _from_a_sample(pose: Pose) -> Floats:
    geometry, n, k = pose.geometry, len(pose.a), len(pose.b)
    (rows, a), (columns, b), only = _sample(pose.a), _sample(pose.b), np.array([0])
    meter = Share(pose.meter, len(rows) * len(columns) / (n * k))
    search = _started(Pose(geometry.select(only, rows, columns), a, b, meter, pose.threads), None)
    while True:
        for _ in search.round():
            pass
        if search.is_roughly_optimal:
            pose.charge(len(rows) * k)
            return geometry.select(only, rows, None).transposed().c_transform(search.f[None])[0]


def _started(pose: Pose, g: Floats | None) -> _Search:
    # With forbidden pairs a sample could be infeasible.
    size = 0 if pose.geometry.forbids else min(pose.geometry.shape)
    if g is None and size >= ALWAYS_SAMPLED:
        return _Search(pose, _from_a_sample(pose))
    search = _Search(pose, np.zeros(len(pose.b)) if g is None else g)
    if size >= SAMPLED_FROM and search.unwanted > UNWANTED:
        search.centre_on(_from_a_sample(pose))
    return search


def _to_the_optimum(pose: Pose, g: Floats | None) -> Iterator[Standing]:
    search = _started(pose, g)
    while not search.is_optimal:
        yield from search.round()
    # Wide prices leave a large constant in the potentials, or large gaps that no mass crosses.
    # So it starts again from them without the constant, and if need be from 0.
    for kept in (1.0, 0.0):
        if (usual := search.outsized_cost()) is None:
            return
        g = search.standing.g
        order = np.argsort(g)
        median = g[order[np.searchsorted(pose.b[order].cumsum(), 0.5)]]
        search.centre_on(g := kept * (g - median) if usual else 0 * g, usual)
        if not usual and search.f.min() >= 0:
            yield Standing(g, search.standing.plan)
            return
        while not search.is_optimal:
            yield from search.round()


def _standings(pose: Pose, g: Floats | None) -> Iterator[Standing]:
    """Each row gets the same number of pairs, so the rows should be the larger side."""
    if len(pose.b) <= 2 * len(pose.a):
        yield from _to_the_optimum(pose, g)
        return
    turned = pose.transposed()
    for f, plan in _to_the_optimum(turned, None if g is None else pose.c_transform(g)):
        yield Standing(shaved(turned.c_transform(f), pose.b), plan.transposed())


def solve(pose: Pose, g: Floats | None) -> Course:
    for standing in _standings(pose, g):
        yield standing
    return Standing(standing.g, vertex.tidied(pose, standing.plan))


def optimum(pose: Pose, g: Floats | None) -> Standing:
    [last] = deque(_standings(pose, g), maxlen=1)
    return Standing(last.g, vertex.tidied(pose, last.plan))
