"""Exact transport for any cost: a network simplex with column generation.

Mass may stay unmoved, at a penalty a little above its point's starting potential. This boxes the
potentials in, keeps pivots local, and keeps huge costs out of the basis unless they are needed. The
penalties rise until all mass moves (stabilised column generation: du Merle et al. 1999).
"""

import math
from collections.abc import Iterator

import numpy as np

from bench_ot._kernels.exact import forest
from bench_ot._kernels.exact.simplex import Simplex
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.sparse import SparsePlans
from bench_ot._solvers.exact import vertex
from bench_ot._solvers.exact.transport_lp import (
    ROUNDOFF,
    ROUNDOFF_SHARE,
    SHARP,
    PrimalDual,
    PrimalDuals,
    TransportLp,
    by_columns,
    completed,
    typical_slack,
)
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, shaved
from bench_ot._support.pairs import Pairs

# Each entry is (most columns, arcs offered per row, first box width). The width is the margin of
# the penalties over the potentials, in typical reduced costs. Small problems want few rounds.
BY_SIZE = [(100, 32, 24.0), (500, 16, 6.0), (math.inf, 12, 3.0)]
NEAR_THE_OPTIMUM = 3, 100.0  # the same arcs and width, for a start from a nearly optimal plan
EFFORT = 2**24  # visits of nodes and arcs between two checks of the deadline
WIDENING = 3.0
# The penalties stay as they are while new arcs offer unmoved mass this share of the box width.
NEEDS_ARCS = 0.3
SAMPLED_FROM, ALWAYS_SAMPLED = 100, 2000  # points on each side, for a warm start from a sample
SAMPLE_SHARE = 0.25
UNCOVERED = 0.08  # a sample is used if columns with this much mass are among no row's best arcs
ROUGH = 0.02  # a sample is solved to this unmoved mass, and dual violation over box width
NARROWEST = 1e-11  # the least box width, relative to the point's potential
WIDEST = 1e250


def _penalties_above(potentials: Floats, widths: Floats | float) -> Floats:
    return potentials + np.maximum(widths, NARROWEST * np.abs(potentials))


class _ColumnGeneration:
    """Arrays over the nodes hold the rows first, and then the columns."""

    def __init__(self, lp: TransportLp, g: Floats, plan: Pairs | None = None) -> None:
        """A `plan` that is nearly optimal, as g must then be, gives the first basis."""
        self._lp, self._n = lp, len(lp.a)
        self._masses = self._unmoved = np.concatenate([lp.a, lp.b])
        self._simplex = Simplex(np.concatenate([lp.a, -lp.b]))
        self._count, self._width_factor = next(x[1:] for x in BY_SIZE if len(lp.b) <= x[0])
        if plan is not None:
            self._count, self._width_factor = NEAR_THE_OPTIMUM
            self._start_from(plan)
        self.centre_on(g)

    def _start_from(self, plan: Pairs) -> None:
        """The heavier flows take over the lighter ones' cycles, which leaves a forest."""
        n, masses = self._n, self._masses
        i, j, flows = plan.where(np.argsort(-plan.values.astype(np.float32), kind="stable"))
        tails, heads, _ = forest.without_cycles(i, j + n, flows, len(masses))
        flows, left = forest.most_flow(tails, heads, masses, ROUNDOFF_SHARE, ROUNDOFF / 2)
        tails, heads, flows = Pairs(tails, heads, flows).where(flows > 0)
        costs = self._lp.geometry.pair_costs(0, tails, heads - n)
        self._simplex.start_from(tails, heads, costs, flows, left)

    def centre_on(self, g: Floats, width: float = 0.0) -> None:
        """Takes c-transforms of g, and sets the penalties `width` above those potentials."""
        self.f, self._pairs = self._lp.cheapest(g, self._count)
        rows, columns, costs = self._pairs
        reduced, c_transform = costs - self.f[rows], np.full(len(g), np.inf)
        np.minimum.at(c_transform, columns, reduced)
        self.uncovered = float(self._lp.b @ (np.bincount(columns, minlength=len(g)) < 2))
        typical = typical_slack(reduced - g[columns], np.abs(costs) + np.abs(reduced))
        self._width = self._first_width = min(width or self._width_factor * typical or 1.0, WIDEST)
        self._penalties = _penalties_above(np.concatenate([self.f, c_transform]), self._width)
        self._widening, self._earlier_shortfall = WIDENING, np.inf
        self.is_optimal = False

    def _read(self) -> PrimalDual:
        tails, heads, flows, self._unmoved = self._simplex.flows()
        self._potentials = self._simplex.potentials
        self._potentials[self._n :] *= -1
        g = shaved(self._potentials[self._n :], self._lp.b)
        self.solution = PrimalDual(g, Pairs(tails, heads - self._n, flows))
        return self.solution

    def round(self) -> Iterator[PrimalDual]:
        """Pivots to the optimum over the current arcs, and then prices all pairs for new ones."""
        lp, simplex, (rows, columns, costs) = self._lp, self._simplex, self._pairs
        simplex.offer(rows, columns + self._n, costs, self._penalties)
        is_done = False
        while not is_done:
            priced, is_done = simplex.arcs_priced, simplex.improve(EFFORT)
            lp.charge(simplex.arcs_priced - priced)
            yield self._read()
        self.f, self._pairs = lp.cheapest(self.solution.g, self._count)
        self._check_optimality()

    def _check_optimality(self) -> None:
        n, unmoved, sizes = self._n, self._unmoved, np.abs(self._potentials)
        self._size = float(sizes @ self._masses)
        excess = self._potentials[:n] - self.f
        self._error = float(self._lp.a @ np.maximum(excess, 0.0)) + 32 * ROUNDING * self._size
        # Violations within the simplex's tolerance do not count. `shaved` covers outlying columns.
        overlooked = self._simplex.tolerance * (4 * sizes[:n] + 128 * self._size)
        self._violations = excess * (excess > overlooked)
        is_violated = self._violations.any()
        self._shortfall = float(unmoved.sum())
        is_heavy = self._heavy_points()
        is_stranded = ~is_heavy & (unmoved > ROUNDOFF_SHARE * self._masses * is_heavy.any())
        if not is_stranded.any():
            self.is_optimal = not is_violated
        elif self._violations @ unmoved[:n] <= NEEDS_ARCS * self._width * unmoved[:n].sum():
            self._raise_penalties(is_heavy, is_settled=not is_violated)

    def _raise_penalties(self, is_heavy: Mask, *, is_settled: bool) -> None:
        """The penalties change only here, and by growing amounts, so the method terminates."""
        if is_settled:
            self._check_feasibility(self._shortfall / 2)
        # If no more mass has moved, the remaining arcs may cost orders of magnitude more.
        is_stalled = is_settled and self._shortfall >= self._earlier_shortfall
        self._widening = WIDENING * (self._widening if is_stalled else 1.0)
        self._width = min(self._widening * self._width, WIDEST)
        widths = np.where(is_heavy, self._first_width, self._width)
        self._penalties = _penalties_above(self._potentials, widths)
        self._earlier_shortfall = self._shortfall

    def _heavy_points(self) -> Mask:
        """Marks the points heavy enough to absorb the unmoved mass, once that is rounding error."""
        if self._shortfall > 2 * ROUNDOFF:
            return np.zeros(len(self._masses), dtype=bool)
        heaviest = min(self._lp.a.max(), self._lp.b.max())
        return self._masses >= min(self._shortfall / ROUNDOFF_SHARE, heaviest / 2)

    def _check_feasibility(self, stranded: float) -> None:
        geometry = self._lp.geometry
        if geometry.forbids:
            costliest_path = len(self._masses) * max(map(abs, geometry.range))
            if self._width > 64 * max(costliest_path, self._first_width):
                raise Infeasible(stranded)
        if self._width >= WIDEST:
            raise FloatingPointError(f"the plan needs costs above {WIDEST:g}; rescale them")

    @property
    def is_roughly_optimal(self) -> bool:
        violation = float(self._violations @ self._lp.a) / self._first_width
        return self.is_optimal or max(self._shortfall, violation) < ROUGH

    def outsized_cost(self) -> float | None:
        """Returns the typical cost in use, if the potentials are too large to certify the plan."""
        if self._error <= SHARP * abs(self._potentials @ self._masses):
            return None
        plan = vertex.cleaned(self._lp, self.solution.plan)
        typical = SparsePlans(self._lp.geometry, [plan]).cost_scale(np.ones(1))
        return typical if self._error > SHARP * typical else None


def sample(masses: Floats, share: float) -> tuple[Indices, Floats]:
    """Takes a systematic sample: points evenly spaced in the cumulative mass."""
    count = int(share * len(masses))
    draws = np.searchsorted(masses.cumsum(), (np.arange(count) + 0.5) / count)
    points, repeats = np.unique(draws, return_counts=True)
    return points, repeats / count


def _from_a_sample(lp: TransportLp) -> Floats:
    geometry, k = lp.geometry, len(lp.b)
    (rows, a), (columns, b) = (sample(masses, SAMPLE_SHARE) for masses in (lp.a, lp.b))
    only = np.array([0])
    method = _started(lp.smaller(geometry.select(only, rows, columns), a, b), None)
    while True:
        for _ in method.round():
            pass
        if method.is_roughly_optimal:
            lp.charge(len(rows) * k)
            return geometry.select(only, rows, None).transposed().c_transform(method.f[None])[0]


def _started(lp: TransportLp, g: Floats | None) -> _ColumnGeneration:
    # With forbidden pairs a sample could be infeasible.
    size = 0 if lp.geometry.forbids else min(lp.geometry.shape)
    if g is None and size >= ALWAYS_SAMPLED:
        return _ColumnGeneration(lp, _from_a_sample(lp))
    method = _ColumnGeneration(lp, np.zeros(len(lp.b)) if g is None else g)
    if size >= SAMPLED_FROM and method.uncovered > UNCOVERED:
        method.centre_on(_from_a_sample(lp))
    return method


def _to_the_optimum(lp: TransportLp, method: _ColumnGeneration) -> PrimalDuals:
    while not method.is_optimal:
        yield from method.round()
    # High penalties leave a large constant in the potentials, or large jumps that no mass crosses.
    # These cost digits, so the method restarts without the constant, and if need be from 0.
    for kept in (1.0, 0.0):
        if (typical := method.outsized_cost()) is None:
            break
        g = method.solution.g
        order = np.argsort(g)
        median = g[order[np.searchsorted(lp.b[order].cumsum(), 0.5)]]
        method.centre_on(g := kept * (g - median) if typical else 0 * g, typical)
        if not typical and method.f.min() >= 0:
            return PrimalDual(g, vertex.cleaned(lp, method.solution.plan))
        while not method.is_optimal:
            yield from method.round()
    return PrimalDual(method.solution.g, vertex.cleaned(lp, method.solution.plan))


def solve(lp: TransportLp, g: Floats | None) -> PrimalDuals:
    # Each row gets the same number of pairs, so the rows should be the larger side.
    if len(lp.b) > 2 * len(lp.a):
        return by_columns(lp, g, solve)
    return _to_the_optimum(lp, _started(lp, g))


def finish(lp: TransportLp, start: PrimalDual) -> PrimalDuals:
    """Solves it from potentials and a plan that are both nearly optimal."""
    return _to_the_optimum(lp, _ColumnGeneration(lp, *start))


def optimum(lp: TransportLp, g: Floats | None) -> PrimalDual:
    return completed(solve(lp, g))
