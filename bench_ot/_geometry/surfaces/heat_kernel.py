"""The heat kernel of a mesh at time eta / 4, which stands for exp(-d^2 / eta).

It is the product of s kernels at time eta / (4 s), each a Gaussian in the geodesic distance
(Chernoff's formula). A path of length d is cheapest in s equal steps, so a step only has to reach
the diameter over s, and is sparse. The steps stop at nodes, which are a sample of the vertices if
they are much wider than the mesh's spacing.

Implicit steps with the cotangent Laplacian would be cheaper, but their kernel decays only
exponentially beyond a few times the blur, so their cost is not the squared distance there.
"""

import math
import threading
import weakref
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bench_ot._geometry.clouds.points import in_tree_order
from bench_ot._geometry.surfaces.mesh import Mesh
from bench_ot._kernels.surfaces.marching import Table
from bench_ot._kernels.surfaces.scaled_tiles import WIDEST_RANGE, ScaledTiles
from bench_ot._kernels.surfaces.tiles import Tiles
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats, Indices

SIDE, TILE_BYTES = 8, 324  # a tile's side, and its size with its summary
# A step's width is its standard deviation along an axis. These are in units of the mesh's spacing:
# below the first a sum over vertices starts to differ from an integral, and below the second a
# path pays for every edge that it crosses.
USUAL_WIDTH, LEAST_WIDTH = 0.45, 0.33
NODE_WIDTH = 0.75  # the same in units of the nodes' spacing, which is less even
NODE_SHARE = 0.4  # with more of the vertices as nodes, it is quicker to use all
STRIDE = 9.0  # in widths, the longest stride that is needed where the mesh allows enough steps
MARGIN = 3.0  # in widths, how far a step reaches beyond that
MOST_ENTRIES, MOST_ROW_ENTRIES = 2**24, 400  # a step may have the more that either allows
BALANCING_ROUNDS = 8
SAMPLED_STRIPS = 12
FINEST_ERROR = 1e-14  # of a log-sum-exp; what is dropped at this is lost in rounding
NUDGE = 1e-5  # the step of a central difference
KEPT_BYTES = 1e8  # of kernels that no run is using


def fewest_steps(mesh: Mesh) -> int:
    """With fewer, the steps would be too large to store."""
    share = max(MOST_ENTRIES / mesh.size, MOST_ROW_ENTRIES) / mesh.size
    radius = math.sqrt(share * mesh.area / math.pi)
    return 2 if share >= 1 else max(math.ceil(mesh.diameter / radius), 2)


def least_eta(mesh: Mesh) -> float:
    """Two steps err by less than an edge, however narrow they are."""
    steps = fewest_steps(mesh)
    return 0.0 if steps == 2 else 2 * steps * (LEAST_WIDTH * mesh.spacing) ** 2


def _padded(values: Floats) -> Floats:
    return np.pad(values, ((0, 0), (0, -values.shape[1] % SIDE)), constant_values=-np.inf)


class Layout:
    """The steps of the kernel at one eta: their number, their reach and their nodes."""

    def __init__(self, mesh: Mesh, eta: float) -> None:
        resolved = eta / (2 * (USUAL_WIDTH * mesh.spacing) ** 2)
        enough = 2 * mesh.diameter**2 / (eta * STRIDE**2)
        self.mesh, self.eta = mesh, eta
        self.steps = max(int(min(resolved, enough)), 2)
        if resolved < enough:
            self.steps = max(self.steps, fewest_steps(mesh))
        width = math.sqrt(eta / (2 * self.steps))
        self.radius = mesh.diameter / self.steps + max(MARGIN * width, mesh.spacing)
        self.nodes, self.areas = np.arange(mesh.size), mesh.areas
        if width > NODE_WIDTH * mesh.spacing:
            self._thin(min(width / NODE_WIDTH, math.sqrt(mesh.area) / 8))

    def _thin(self, spacing: float) -> None:
        mesh = self.mesh
        nearest = mesh.nearest_nodes(spacing)
        # Paths must be able to stop at both ends of a long edge.
        coarse = mesh.triangles[mesh.squared_sides.max(axis=1) > 4 * spacing**2]
        nearest[coarse] = coarse
        if len(nodes := np.unique(nearest)) < NODE_SHARE * mesh.size:
            self.nodes = nodes[in_tree_order(mesh.chart[nodes])]
            self.areas = np.bincount(nearest, mesh.areas)[self.nodes]

    @property
    def is_thinned(self) -> bool:
        return len(self.nodes) < self.mesh.size

    def tables(self, sources: Indices, will_take: Callable[[int], None]) -> list[Table]:
        """Marches from some nodes: to the nodes, and if those are not all, to the vertices."""
        mesh, among_nodes = self.mesh, np.full(self.mesh.size, -1)
        among_nodes[self.nodes] = np.arange(len(self.nodes))
        columns = [among_nodes, np.arange(mesh.size)][: 1 + self.is_thinned]
        tables = [Table(each, will_take) for each in columns]
        mesh.front().fill(sources, self.radius, mesh.diameter, tables, deadline.poll)
        return tables

    @cached_property
    def nbytes(self) -> float:
        """Estimates the kernel's size from a sample of its rows."""
        count = len(self.nodes)
        strips = np.unique(np.linspace(0, count - 1, SAMPLED_STRIPS).astype(np.intp) // SIDE)
        rows = (SIDE * strips[:, None] + np.arange(SIDE)).ravel()
        rows = rows[rows < count]
        tiles = [
            len(table.finished()[1]) for table in self.tables(self.nodes[rows], lambda _: None)
        ]
        return TILE_BYTES * (tiles[0] + 2 * sum(tiles[1:])) * count / len(rows)


class Step:
    """A Gaussian step between two sets of vertices, in the quickest form that its range allows."""

    def __init__(self, tiles: Tiles, rate: float, *, may_scale: bool = True) -> None:
        self._rate, self.largest_exponent = rate, rate * tiles.largest
        is_scaled = may_scale and rate * tiles.widest_range <= WIDEST_RANGE
        self._tiles = ScaledTiles(tiles, rate, deadline.poll) if is_scaled else tiles
        self.nbytes = self._tiles.nbytes

    def row_lse(self, v: Floats, error: float, threads: int = 1) -> Floats:
        depth = math.log(self._tiles.widest / error)
        if isinstance(self._tiles, ScaledTiles):
            return self._tiles.row_lse(v, depth, threads, deadline.poll)
        return self._tiles.row_lse(v, self._rate, depth, threads, deadline.poll)

    def nudged(self) -> "list[Step]":
        """Returns it with the exponents multiplied by 1 + NUDGE, and by 1 - NUDGE."""
        tiles = self._tiles
        tiles = tiles.unscaled(deadline.poll) if isinstance(tiles, ScaledTiles) else tiles
        return [Step(tiles, self._rate * (1 + x), may_scale=False) for x in (NUDGE, -NUDGE)]


def _slope(low: Floats, high: Floats) -> Floats:
    return np.subtract(high, low, out=np.zeros_like(low), where=low > -np.inf) / (2 * NUDGE)


class HeatKernel:
    """A symmetric kernel whose diagonal is about 1. It is immutable, so threads may share it."""

    def __init__(self, layout: Layout) -> None:
        mesh, self._taken = layout.mesh, 0
        self._size, self._eta = mesh.size, layout.eta
        rate = min(layout.steps * mesh.diameter**2 / layout.eta, 1e280)
        tables = layout.tables(layout.nodes, self._will_take)
        among_nodes = Tiles(*tables[0].finished(), True, deadline.poll)
        first = last = self._middle = Step(among_nodes, rate)
        if layout.is_thinned:
            to_nodes = Tiles(*tables[1].finished(), False, deadline.poll)
            last = Step(to_nodes.transposed(deadline.poll), rate)
            first = Step(to_nodes, rate)
        self._steps = [first, *[self._middle] * (layout.steps - 2), last]
        self.nbytes = sum(step.nbytes for step in {first, self._middle, last})
        self._balance(layout)

    def _will_take(self, size: int) -> None:
        before, self._taken = self._taken, self._taken + size
        if self._taken.bit_length() > before.bit_length():  # asking the system is slow
            memory.require(self._taken, "the surface's kernel", "use a coarser mesh")

    def _balance(self, layout: Layout) -> None:
        """Weighs the steps so that they conserve heat, which allows for curvature and borders."""
        mesh, count, areas = layout.mesh, len(layout.nodes), np.log(layout.areas)[None]
        scales = np.zeros_like(areas)
        for _ in range(BALANCING_ROUNDS):
            sums = self._middle.row_lse(_padded(scales + areas), FINEST_ERROR)
            scales = (scales - sums[:, :count]) / 2
        ends = -self._steps[-1].row_lse(_padded(scales + areas), FINEST_ERROR)[:, : mesh.size]
        # Heat spreads over the area pi eta, but over no less than a vertex and no more than all.
        spread = -mesh.area * math.expm1(-math.pi * layout.eta / mesh.area)
        ends += np.log(np.maximum(spread, mesh.areas)) / 2
        # These are the logarithms of the factors between the steps, and of those at both ends.
        self._stops, self._ends = _padded(2 * scales + areas), _padded(ends)

    def _through(
        self, v: Floats, steps: list[Step], stops: Floats, error: float, threads: int
    ) -> Floats:
        v = _padded(v) + self._ends
        for left, step in zip(reversed(range(len(steps))), steps, strict=True):
            v = step.row_lse(v, error / len(steps), threads)
            v += stops if left else self._ends
        return v[:, : self._size]

    def row_lse(self, v: Floats, error: float = FINEST_ERROR, threads: int = 1) -> Floats:
        """Returns ln sum_j K_ij exp(v_j) for each row of v, to within `error`."""
        return self._through(v, self._steps, self._stops, error, threads)

    def mean_costs(self, v: Floats, threads: int) -> Floats:
        """Returns the mean squared distance under each row's softmax, for each row of v.

        Over s steps from x to y, the exponents' mean sum is d(x, y)^2 / eta, plus at each stop the
        mean exponent of a step that no potential drives. Both are derivatives of log-sum-exps.
        """
        nudged = {step: step.nudged() for step in {*self._steps, self._middle}}
        idle = _slope(*(step.row_lse(self._stops, FINEST_ERROR) for step in nudged[self._middle]))
        sums = []
        for side, nudge in enumerate((NUDGE, -NUDGE)):
            steps = [nudged[step][side] for step in self._steps]
            sums.append(self._through(v, steps, self._stops + nudge * idle, FINEST_ERROR, threads))
        return (self._eta * _slope(*sums)).clip(0.0)

    @cached_property
    def largest_cost(self) -> float:
        """An upper bound on -eta ln K: the price of the dearest path that the steps allow."""
        stop, end = (-x[x > -np.inf].min() for x in (self._stops, self._ends))
        exponent = sum(step.largest_exponent + stop for step in self._steps) - stop + 2 * end
        return float(self._eta * exponent)


class HeatKernels:
    """A mesh's kernels by eta. All its problems, their solvers and their referees share them."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self._lock = mesh, threading.Lock()
        self._alive = weakref.WeakValueDictionary[float, HeatKernel]()
        self._recent: list[HeatKernel] = []
        self._sizes: dict[float, float] = {}

    def __reduce__(self) -> tuple[type, tuple[Mesh]]:
        return HeatKernels, (self.mesh,)

    def nbytes(self, eta: float) -> float:
        if eta not in self._sizes:
            self._sizes[eta] = Layout(self.mesh, eta).nbytes
        return self._sizes[eta]

    def at(self, eta: float) -> HeatKernel:
        while not self._lock.acquire(timeout=0.05):
            deadline.poll()
        try:
            if (kernel := self._alive.get(eta)) is None:
                room = memory.room(KEPT_BYTES, leaving=0.5)
                while sum(each.nbytes for each in self._recent) > room:
                    del self._recent[0]
                kernel = self._alive[eta] = HeatKernel(Layout(self.mesh, eta))
            self._recent = [*(each for each in self._recent if each is not kernel), kernel]
            return kernel
        finally:
            self._lock.release()
