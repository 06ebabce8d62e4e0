"""How a mesh's heat kernel at one eta is cut into steps, and where those stop."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bench_ot._geometry.clouds.points import in_tree_order
from bench_ot._geometry.surfaces.mesh import Mesh
from bench_ot._kernels.core import algebra
from bench_ot._kernels.surfaces.marching import Table
from bench_ot._support import deadline
from bench_ot._support.arrays import Indices

SIDE, TILE_BYTES = 8, 324  # a tile's side, and its size with its summary
# A step's width is its standard deviation along an axis. These are in units of the mesh's edges. At
# the first, a sum over uneven vertices is close to an integral, and at the second, one over even
# vertices is. Below the third, a path pays for every edge that it crosses.
GOOD_WIDTH, FAIR_WIDTH, LEAST_WIDTH = 0.65, 0.52, 0.33
SAMPLED_FROM = 1.15  # at this width, vertices that are a width apart will do as nodes
NODE_SHARE = 0.5  # with more of the vertices as nodes, it is better to use all
# A stride is a step of the longest path, in widths. A longer one takes more memory, and each step
# adds an error. These are the least that is of use, that for sampled nodes, and the most for which
# a good width is kept.
SHORT_STRIDE, SAMPLED_STRIDE, LONG_STRIDE = 8.0, 12.5, 16.0
FEW_STEPS = 7  # so many among sampled nodes add little error
ROUGH_SPACING = 1.8  # in widths, of the nodes for a stage of eta-scaling
MARGIN = 3.5  # in widths, how far a step reaches beyond its stride
MOST_ENTRIES, MOST_ROW_ENTRIES = 2**24, 400  # a step may have the more that either allows
# Above this share of the squared diameter, heat feels the whole shape and not only the distance.
# The kernel is then one Gaussian among the nodes, between two short steps.
WIDE_FROM = 1e-2
WIDE_NODES, WIDE_VISITS = (500, 1500), 1e7  # each node's march visits every vertex
SHORT_ETAS = 1e-4, 2e-3  # as shares of the squared diameter
SAMPLED_STRIPS = 12


def fewest_steps(mesh: Mesh) -> int:
    """With fewer, the steps would be too large to store."""
    share = max(MOST_ENTRIES / mesh.size, MOST_ROW_ENTRIES) / mesh.size
    radius = math.sqrt(share * mesh.area / math.pi)
    return 2 if share >= 1 else max(math.ceil(mesh.diameter / radius), 2)


def least_eta(mesh: Mesh) -> float:
    """Two steps err by less than an edge, however narrow they are."""
    steps = fewest_steps(mesh)
    least = 0.0 if steps == 2 else 2 * steps * (LEAST_WIDTH * mesh.resolution) ** 2
    return min(least, WIDE_FROM * mesh.diameter**2)


def _equal_steps(mesh: Mesh, eta: float, is_rough: bool) -> tuple[int, float]:
    """Returns the number of steps, and the least distance between their nodes."""

    def with_width(width: float) -> float:
        return eta / (2 * (width * mesh.resolution) ** 2)

    def with_stride(stride: float) -> float:
        return 2 * mesh.diameter**2 / (eta * stride**2)

    if is_rough:
        steps = max(int(min(with_stride(SHORT_STRIDE), with_width(FAIR_WIDTH))), fewest_steps(mesh))
        return steps, ROUGH_SPACING * math.sqrt(eta / (2 * steps))
    if with_stride(SAMPLED_STRIDE) <= with_width(SAMPLED_FROM):
        few = min(with_stride(SHORT_STRIDE), with_width(SAMPLED_FROM), FEW_STEPS)
        steps = int(max(with_stride(SAMPLED_STRIDE), few, 2))
        return steps, math.sqrt(eta / (2 * steps))
    wanted = min(max(with_width(GOOD_WIDTH), with_stride(LONG_STRIDE)), with_width(FAIR_WIDTH))
    steps = max(int(min(wanted, with_stride(SHORT_STRIDE))), fewest_steps(mesh))
    return steps, min(mesh.resolution / 2, math.sqrt(eta / (2 * steps)))  # it thins dense spots


def _short_steps(mesh: Mesh) -> tuple[float, float]:
    """Returns the eta of the narrowest step whose nodes are affordable, and their spacing."""
    least, most = (share * mesh.diameter**2 for share in SHORT_ETAS)
    cell = float(np.clip(mesh.area / np.clip(WIDE_VISITS / mesh.size, *WIDE_NODES), least, most))
    resolved = 2 * (GOOD_WIDTH * mesh.resolution) ** 2
    return min(max(cell, resolved), most), 0.8 * math.sqrt(cell)


class Layout:
    """`step_eta` and `radius` are those of every step, but for the middle one of a wide kernel."""

    def __init__(self, mesh: Mesh, eta: float, *, is_rough: bool = False) -> None:
        self.mesh, self.eta = mesh, eta
        self.is_wide = eta > WIDE_FROM * mesh.diameter**2
        if self.is_wide:
            self.steps, (self.step_eta, spacing) = 3, _short_steps(mesh)
        else:
            self.steps, spacing = _equal_steps(mesh, eta, is_rough)
            self.step_eta = eta / self.steps
        margin = max(MARGIN * math.sqrt(self.step_eta / 2), 2 * mesh.resolution)  # any edge
        self.radius = mesh.diameter * self.step_eta / eta + margin
        nearest = mesh.nearest_nodes(spacing)
        nodes: Indices = np.unique(nearest)
        self.is_thinned = self.is_wide or len(nodes) < NODE_SHARE * mesh.size
        self.nodes: Indices = np.arange(mesh.size)
        self.areas = mesh.areas
        if self.is_thinned:
            self.nodes = nodes[in_tree_order(mesh.chart[nodes])]
            self.areas = algebra.sums_by(nearest, mesh.areas, mesh.size)[self.nodes]

    def _tables(self, sources: Indices, expected: Sequence[int]) -> list[Table]:
        """Marches from some nodes: to the nodes, and if it is thinned, to all the vertices."""
        mesh, among_nodes = self.mesh, np.full(self.mesh.size, -1)
        among_nodes[self.nodes] = np.arange(len(self.nodes))
        columns = [among_nodes, np.arange(mesh.size)][: 1 + self.is_thinned]
        tables = list(map(Table, columns, expected))
        marches = [(math.inf, tables[:1]), (self.radius, tables[1:])]
        for radius, filled in marches if self.is_wide else [(self.radius, tables)]:
            mesh.front().fill(sources, radius, mesh.diameter, filled, deadline.poll)
        return tables

    @cached_property
    def _tile_counts(self) -> list[int]:
        """Estimates those of its tables from a sample of their rows."""
        count, sampled = len(self.nodes), 1 if self.is_wide else SAMPLED_STRIPS
        strips = np.unique(np.linspace(0, count - 1, sampled).astype(np.intp) // SIDE)
        rows = (SIDE * strips[:, None] + np.arange(SIDE)).ravel()
        rows = rows[rows < count]
        tables = self._tables(self.nodes[rows], (0, 0))
        return [len(table.finished()[1]) * count // len(rows) for table in tables]

    @property
    def estimated_bytes(self) -> float:
        """The table that ends on all the vertices is also stored transposed."""
        return TILE_BYTES * (self._tile_counts[0] + 2 * sum(self._tile_counts[1:]))

    def tables(self) -> list[Table]:
        return self._tables(self.nodes, self._tile_counts)
