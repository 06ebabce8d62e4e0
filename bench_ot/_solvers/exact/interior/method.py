"""An exact barycenter by interior points, on the pairs that are nearly tight.

All pairs are priced after each step, so the list is mended long before the steps end. The last
iterate is projected onto the optimal face (Mehrotra and Ye 1993), which gives the last digits.

Arrays run over all inputs at once, as in `NormalEquations`. The masses are x and the slacks s. The
costs and the potentials are not multiplied by the inputs' weights, but the slacks are.
"""

from collections.abc import Iterator

import numpy as np

from bench_ot._kernels.exact import forest
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact.barycenter_pricing import Pricing, lower_bound, tidied
from bench_ot._solvers.exact.interior import mehrotra
from bench_ot._solvers.exact.interior.normal_equations import NormalEquations, column_coordinates
from bench_ot._solvers.exact.transport_lp import SHARP
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Indices, Mask
from bench_ot._support.pairs import Pairs

# HiGHS solves fewer in about the time that it takes to import LAPACK. One input's do not count.
FEWEST_CONSTRAINTS = 3500
FEWEST_EACH = 64  # with fewer for each input, pricing the inputs one by one takes too long
LIGHTEST_INPUT = 1e-6  # relative to the heaviest
NEGLIGIBLE = 1e-13  # points that together have less mass are left out
CANDIDATES, PRICED = 8, 6  # pairs for each point at the start, and for a violated column
LISTED = 2.5  # the first list is so many times as long as a vertex's
LEAST_DEPTH, MOST_DEPTH = 4.0, 30.0  # its depth, which is its largest slack, in eta
SHIFT, ADDED = 0.2, 0.5  # in that depth: what is added to the first slacks, and a new pair's most
LEAST_SLACK = 0.1  # of a new pair, in the geometric mean of the depth and the gap
HEAVY = 0.1  # the barrier's weight grows with a pair's bound, up to this share of a typical mass
DAMPING = 0.3  # of the potentials, in the curvature of one more pair at that depth
PROXIMAL = 3e-8  # without it, rounding in the tight pairs would hide one with little mass
MOST_STEPS, PROJECTIONS, REFINEMENTS = 150, 3, 3
# HiGHS's time grows as the squared constraints. It is faster if a factorisation takes so many
# flops for each at the start, and takes over at the second figure.
FIRST_FLOPS, MOST_FLOPS = 25.0, 200.0
FAINT_DAMPING = 1e-14  # of the projection, for potentials that no pair holds
VANISHED = 1e-3  # a mass that the projection shrinks to this share is 0


class Unsuitable(Exception):
    """The steps would take too long or too much memory, or they do not converge."""


def is_suitable(task: Task) -> bool:
    rows = np.count_nonzero(task.mu, axis=1)
    each = rows.mean() + min(rows.max(), task.k)
    return bool(
        (task.m - 1) * each > FEWEST_CONSTRAINTS
        and each >= FEWEST_EACH
        and task.weights.min() >= LIGHTEST_INPUT * task.weights.max()
        and not task.geometry.forbids
        and task.formulation.has_exact_rows
    )


def _vertex(plan: Pairs, task: Task) -> Pairs:
    """Cancels the cycles. Light pairs come last, so that little moves if one is not tight."""
    i, j, masses = plan.where(np.argsort(-plan.values))
    i, j, masses = forest.without_cycles(i, j + task.n, masses, task.n + task.k)
    return Pairs(i, j - task.n, masses)


class InteriorPoint:
    """Starts from an entropic solution g at eta."""

    def __init__(self, task: Task, g: Floats, eta: float) -> None:
        self._task, self._pricing = task, Pricing(task, task.mu > NEGLIGIBLE / task.n)
        mu = task.mu * self._pricing.has_mass
        self._mu = (mu / mu.sum(axis=1)[:, None]).ravel()
        self._coordinates = column_coordinates(task.geometry)
        self._g, (f, lists) = g, self._pricing.by_rows(g, CANDIDATES)
        self._f, self._transform = f, self._pricing.c_transform(f)
        self._use(self._first_pairs(self._joined(lists), eta), FIRST_FLOPS)
        self._f = f - SHIFT * self._depth
        self._s = self._weights * np.maximum(self._slacks(self._pairs, g), SHIFT * self._depth)
        x, rows = self._barrier / self._s, self._pairs.rows
        self._x = x / self._equations.row_sums(x)[rows] * self._mu[rows]
        self._face: Pairs | None = None

    def _joined(self, lists: list[Pairs]) -> Pairs:
        n, k = self._task.geometry.shape
        return Pairs.joined(Pairs(i + a * n, j + a * k, c) for a, (i, j, c) in enumerate(lists))

    def _by_input(self, pairs: Pairs) -> list[Pairs]:
        m, n, k = self._task.m, self._task.n, self._task.k
        ends = np.searchsorted(pairs.rows, n * np.arange(1, m))
        parts = (np.split(x, ends) for x in (pairs.rows % n, pairs.columns % k, pairs.values))
        return [Pairs(*part) for part in zip(*parts, strict=True)]

    def _slacks(self, pairs: Pairs, g: Floats) -> Floats:
        return pairs.values - self._f.ravel()[pairs.rows] - g.ravel()[pairs.columns]

    def _first_pairs(self, by_rows: Pairs, eta: float) -> Pairs:
        """Keeps a pair for each row, and one in each input for each column that it keeps."""
        task, column_slacks = self._task, self._task.weights @ self._transform
        best = by_rows.where(by_rows.holding(self._slacks(by_rows, self._g)).among_least(1))
        column_slacks[best.columns % task.k] = 0.0
        near = np.flatnonzero(column_slacks <= MOST_DEPTH * eta)
        by_columns = self._joined(self._pricing.by_columns(self._f, CANDIDATES, near)[1])
        pairs = Pairs.joined([by_rows, by_columns])
        pairs = pairs.where(np.unique(pairs.keys(), return_index=True)[1])
        slacks = self._slacks(pairs, self._transform)
        slacks = np.maximum(slacks, column_slacks[pairs.columns % task.k])
        vertex = self._pricing.has_mass.sum() + task.m * (column_slacks <= eta).sum()
        depth = np.quantile(slacks, min(LISTED * vertex / len(slacks), 1.0))
        self._depth = float(np.clip(depth, LEAST_DEPTH * eta, MOST_DEPTH * eta))
        return pairs.where(slacks <= self._depth)

    def _use(self, pairs: Pairs, most_flops: float = MOST_FLOPS) -> None:
        """The barrier has less weight on a light pair, whose potentials would otherwise stray."""
        task, mu = self._task, self._mu[pairs.rows]
        self._pairs, self._weights = pairs, task.weights[pairs.rows // task.n]
        self._equations = equations = NormalEquations(pairs, task.m, task.n, self._coordinates)
        self._capacities = equations.column_sums(mu).min(axis=0)
        constraints = np.count_nonzero(self._mu) + task.m * np.count_nonzero(self._capacities)
        is_slow = equations.flops > most_flops * constraints**2
        if is_slow or memory.shortfall(equations.bytes, "its factor"):
            raise Unsuitable
        self._bounds = np.minimum(mu, self._capacities[pairs.columns % task.k])
        heavy = HEAVY * (self._mu @ self._mu) / task.m
        self._barrier = np.minimum(self._bounds, heavy) * np.sqrt(self._weights)

    def _step(self) -> None:
        task, x, s, weights = self._task, self._x, self._s, self._task.weights[:, None]
        task.meter.charge(len(x) / (task.mu.size * task.k))
        # The pairs that are not listed would hold the potentials back about so much.
        curvatures = x @ s / self._depth**2 / np.sqrt(task.m * weights**3)
        damping = DAMPING * curvatures * self._equations.column_sums(x)
        residual = self._weights * self._slacks(self._pairs, self._g) - s
        proximal = PROXIMAL * self._depth * self._weights / self._bounds
        point = mehrotra.Point(x, s, residual, self._barrier, proximal)
        change = mehrotra.step(self._equations, self._mu, point, damping)
        self._x, self._s = x + change.x, s + change.s
        self._f, self._g = self._f + change.f / weights, self._g + change.g / weights

    def _violations(self) -> Floats:
        """Prices all pairs, and returns how far each column's potentials are too high."""
        self._transform = transform = self._pricing.c_transform(self._f)
        self._g = np.where(self._capacities > 0, self._g, self._task.centre(transform))
        return (self._g - transform).max(axis=0)

    def _extend(self, columns: Indices, gap: float) -> None:
        """Lists the nearly tight pairs of some columns, and puts them on the central path."""
        offered = self._joined(self._pricing.by_columns(self._f, PRICED, columns)[1])
        offered = offered.where(self._slacks(offered, self._g) < ADDED * self._depth)
        merged = Pairs.joined([self._pairs, offered])
        order = np.unique(merged.keys(), return_index=True)[1]
        if (is_old := order < len(self._x)).all():
            return
        level = gap / self._barrier.sum()
        self._use(merged.where(order))
        slacks = np.abs(self._slacks(self._pairs, self._g))
        s = self._weights * np.maximum(slacks, LEAST_SLACK * np.sqrt(gap * self._depth))
        x = np.minimum(level * self._barrier / s, self._bounds)
        x[is_old], s[is_old] = self._x, self._s
        self._x, self._s = x, s

    def steps(self) -> Iterator[float]:
        """Yields the complementarity gap after each step, until the plans are optimal vertices.

        If every projection fails, the plans are only as feasible as the last iterate.
        """
        projections = 0
        for _ in range(MOST_STEPS):
            earlier = self._x
            self._step()
            gap = float(self._x @ self._s)
            if not np.isfinite(gap):
                break
            cost = max(self._x @ np.abs(self._weights * self._pairs.values), self._depth / 100)
            if len(violated := np.flatnonzero(self._violations() > SHARP * cost)):
                self._extend(violated, gap)
            elif gap <= SHARP * min(cost, self._depth):
                face = self._pairs.holding(self._x).where(self._optimal_face(earlier))
                projected, projections = self._projected(face), projections + 1
                if projected or projections == PROJECTIONS:
                    self._face = projected or face
                    return
            yield gap
        raise Unsuitable

    def potentials(self) -> Floats:
        barycenter = self._equations.column_sums(self._x).mean(axis=0)
        return tidied(self._transform, self._task.weights, barycenter)

    def plans(self) -> list[Pairs]:
        if self._face:
            return [_vertex(plan, self._task) for plan in self._by_input(self._face)]
        return self._by_input(self._pairs.holding(self._x))

    def _tighten(self, face: Pairs, equations: NormalEquations) -> None:
        """Projects the potentials too, and keeps them if that raises the lower bound."""
        task, mu = self._task, self._mu.reshape(self._f.shape)
        slacks = task.weights[face.rows // task.n] * self._slacks(face, self._g)
        change = equations.project(-face.values * slacks, 0 * self._mu)
        f = self._f + change.f / task.weights[:, None]
        before = lower_bound(self._f, self._transform, mu, task.weights)
        g = self._pricing.c_transform(f)
        if lower_bound(f, g, mu, task.weights) > before:
            self._transform = g

    def _optimal_face(self, earlier: Floats) -> Mask:
        """Marks the pairs with more mass than slack, or that kept it (El-Bakry et al. 1994)."""
        x, slacks = self._x, self._s / self._weights / self._depth
        return (x > self._bounds * slacks) | (x > earlier / 2)

    def _projected(self, face: Pairs) -> Pairs | None:
        """Returns the nearest feasible masses on some pairs, if there are any."""
        task = self._task
        equations = NormalEquations(face, task.m, task.n, self._coordinates)
        x, damping = face.values, np.tile(FAINT_DAMPING * self._capacities, (task.m, 1))
        equations.factorise(x, damping)
        for _ in range(REFINEMENTS):
            x = equations.project(x, self._mu).masses
        x[x <= VANISHED * face.values] = 0.0
        rows, columns = equations.row_sums(x) - self._mu, equations.column_sums(x)
        errors = np.c_[rows.reshape(task.m, -1), columns - task.weights @ columns]
        if np.abs(errors).sum(axis=1).max() > FEASIBLE / 2:
            return None
        self._tighten(face, equations)
        return face.holding(x).where(x > 0)
