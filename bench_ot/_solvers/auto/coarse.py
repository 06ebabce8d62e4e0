"""A coarse-grid correction, for a grid with squared cost.

A plain step damps a wave of frequency k by about exp(-eta k^2 / 2), so the smooth waves are the
slow ones. On those the Hessian is eta / 2 times the Laplacian weighted by the target marginal,
and that is solved on a coarse grid of hat functions.
"""

import functools
import math

import numpy as np

from bench_ot._geometry.base import Cost
from bench_ot._geometry.grid import Grid
from bench_ot._kernels import banded
from bench_ot._solvers.core.task import Sweep, Task
from bench_ot._support.arrays import Floats, Indices

NODE_SPACING = 2.0  # in units of sqrt(eta): finer waves are left to the plain step
FACTOR_SWEEPS = 200.0  # the banded factorisation's multiply-adds, for each value in a sweep
SHORTEST_SIDE = 10
MASS_FLOOR = 0.1
GAIN = 0.7  # the map stretches some regions, where the Laplacian is too soft


def applies(cost: Cost) -> bool:
    return isinstance(cost, Grid) and cost.metric == "sqeuclidean" and cost._size > 1


def helps(task: Task) -> bool:
    """Not if the kernel is much narrower than a cell, nor if no coarser grid is left to go to."""
    grid = task.cost
    if not (isinstance(grid, Grid) and applies(grid)):
        return False
    return 4 * task.eta >= min(grid.spacing) ** 2 and max(grid.shape) >= SHORTEST_SIDE


@functools.lru_cache(maxsize=32)
def _axis(side: int, nodes: int) -> tuple[Floats, Floats, Floats]:
    """The hats (side x nodes), and the products of neighbouring hats and of their slopes.

    A product's column 3 i + d pairs node i with node i + d - 1.
    """
    # Nodes lie on grid points, so that no edge of the grid touches more than two hats.
    positions = np.interp(
        np.arange(side), np.linspace(0, side - 1, nodes).round(), np.arange(nodes)
    )
    hats = np.maximum(1 - np.abs(positions[:, None] - np.arange(nodes)), 0.0)

    def pairs(functions: Floats) -> Floats:
        around = np.pad(functions, ((0, 0), (1, 1)))
        products = [functions * around[:, d : d + nodes] for d in range(3)]
        return np.stack(products, axis=2).reshape(len(functions), 3 * nodes)

    # Each point takes half of the edge on either side of it.
    edges = np.pad(pairs(np.diff(hats, axis=0)), ((1, 1), (0, 0)))
    return hats, pairs(hats), (edges[1:] + edges[:-1]) / 2


@functools.lru_cache(maxsize=32)
def _band_layout(nodes: tuple[int, ...]) -> tuple[Indices, Indices, int]:
    """Which stencil entries lie in the lower band, where they go in it, and its height."""
    offsets = rows = np.zeros((), dtype=np.intp)
    inside = np.ones((), dtype=bool)
    for count in nodes:
        node, step = np.divmod(np.arange(3 * count), 3)
        rows = np.add.outer(rows * count, node)
        offsets = np.add.outer(offsets * count, step - 1)
        inside = np.logical_and.outer(inside, (node + step >= 1) & (node + step <= count))
    kept = np.flatnonzero(inside & (offsets >= 0))
    height = int(offsets.ravel()[kept].max()) + 1
    return kept, (rows * height + offsets).ravel()[kept], height


def _contract(values: Floats, matrices: list[Floats]) -> Floats:
    """Applies one matrix along each axis of a stack of grids."""
    count, after = len(values), values[0].size // len(matrices[-1])
    values = values.reshape(-1, len(matrices[-1])) @ matrices[-1]
    width = matrices[-1].shape[1]
    for matrix in matrices[-2::-1]:
        after //= len(matrix)
        values = matrix.T @ values.reshape(count * after, len(matrix), width)
        width *= matrix.shape[1]
    return values.reshape(count, -1)


class CoarseCorrection:
    def __init__(self, task: Task) -> None:
        assert isinstance(task.cost, Grid)
        self._task, self._grid = task, task.cost
        self._lengths = (np.array(self._grid.shape) - 1) * self._grid.spacing
        self._nodes = self._choose_nodes()
        self._axes = [_axis(*sizes) for sizes in zip(self._grid.shape, self._nodes, strict=True)]
        self._factor: Floats | None = None
        self._gain = GAIN

    def _choose_nodes(self) -> tuple[int, ...]:
        spacing = NODE_SPACING * math.sqrt(self._task.eta)
        budget = max(FACTOR_SWEEPS * self._task.m * self._grid._size, 1e6)
        while True:
            wanted = np.ceil(np.minimum(self._lengths / spacing, 255)) + 1
            nodes = tuple(int(count) for count in np.minimum(wanted, self._grid.shape))
            if math.prod(nodes) * math.prod(nodes[1:]) ** 2 <= budget or max(nodes) <= 2:
                return nodes
            spacing *= 1.2

    def _factorise(self, target: Floats) -> Floats:
        grid, eta = self._grid, self._task.eta
        masses = grid._spread(target[None], grid._column_points, 0.0)
        stencil: Floats = np.zeros(())
        for axis, step in enumerate(grid.spacing):
            products = [parts[2 if a == axis else 1] for a, parts in enumerate(self._axes)]
            stencil = stencil + eta / (2 * step**2) * _contract(masses, products)[0]
        kept, places, height = _band_layout(self._nodes)
        band = np.zeros((math.prod(self._nodes), height))
        band.ravel()[places] = stencil[kept]
        # The mass term keeps the correction bounded where the target is empty.
        lumped = self._restrict(masses)[0] + MASS_FLOOR / len(band)
        band[:, 0] += eta / self._lengths.max() ** 2 * lumped
        if not banded.factorise(band):
            self._gain = 0.0
        return band

    def _restrict(self, values: Floats) -> Floats:
        return _contract(values, [hats for hats, _, _ in self._axes])

    def retreat(self) -> None:
        self._factor = None
        self._gain /= 2

    def step(self, point: Sweep) -> Floats:
        """The plain step plus the correction, which keeps a barycenter's potentials centred."""
        grid = self._grid
        if self._factor is None:
            self._factor = self._factorise(point.target)
        if self._gain == 0:
            return point.step
        marginals = self._restrict(grid._spread(point.q, grid._column_points, 0.0))
        if self._task.beta is None:
            target = self._task.weights @ marginals
        else:
            target = self._restrict(grid._spread(point.target[None], grid._column_points, 0.0))
        coarse = self._gain * (target - marginals)
        banded.solve(self._factor, coarse)
        fine = _contract(coarse, [hats.T for hats, _, _ in self._axes])
        correction = grid._gather(fine, grid._column_points)
        correction += point.step
        return correction
