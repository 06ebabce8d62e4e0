"""The coarse space of the squared cost, on a grid or among points that are binned on one.

A Sinkhorn step damps a wave of frequency k by about exp(-eta k^2 / 2), so the smooth waves are the
slow ones. On those the Hessian is eta / 2 times the Laplacian weighted by the column marginal,
which is banded on a coarse grid of hat functions.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bench_ot._geometry.protocols import BandedSpace
from bench_ot._kernels.newton import banded
from bench_ot._kernels.small.coarse_grid import CoarseGrid
from bench_ot._support.arrays import Floats, Indices

NODE_SPACING = 2.0  # in units of sqrt(eta): finer waves are left to the Sinkhorn step
FACTOR_SWEEPS = 200.0  # multiply-adds that the factorisation may take for each value in a sweep
FEWEST_NODES = 0.4  # with a smaller share of its nodes along an axis, a space misses the slow waves
SHORTEST_SIDE = 10
MASS_FLOOR = 0.1
MOST_HAT_VALUES = 2**20  # the hats along one axis are stored as a dense matrix


@functools.lru_cache(maxsize=32)
def _axis(side: int, nodes: int) -> tuple[Floats, Floats, Floats]:
    """Returns the hats (side x nodes), and neighbours' products of values and of derivatives.

    Column 3 i + d of a product pairs node i with node i + d - 1.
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
    """Returns the stencil entries in the lower band, their positions in it, and its height."""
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


class Columns(Protocol):
    """Scatters values on the columns to the full grid, and gathers them back (the transpose)."""

    def spread(self, values: Floats, fill: float) -> Floats: ...

    def gather(self, values: Floats) -> Floats: ...


class HatFunctions(BandedSpace):
    def __init__(
        self,
        sides: tuple[int, ...],
        spacing: Sequence[float],
        columns: Columns,
        eta: float,
        budget: float,
    ) -> None:
        """`budget` limits the multiply-adds of the factorisation."""
        self._sides, self._spacing, self._columns, self._eta = sides, spacing, columns, eta
        self._lengths = (np.array(sides) - 1) * spacing
        self._mass_term = eta / self._lengths.max() ** 2
        self._place_nodes(max(budget, 1e6))

    def _place_nodes(self, budget: float) -> None:
        self._budget, self.nodes = budget, self._choose_nodes(budget)
        self._axes = [_axis(*sizes) for sizes in zip(self._sides, self.nodes, strict=True)]
        self._laplacian = [  # a term for each axis, with a matrix for each axis
            [
                self._eta / (2 * step**2) * slopes if a == axis else overlaps
                for a, (_, overlaps, slopes) in enumerate(self._axes)
            ]
            for axis, step in enumerate(self._spacing)
        ]

    def coarser(self, share: float) -> "HatFunctions | None":
        other = copy.copy(self)
        HatFunctions._place_nodes(other, share * self._budget)
        kept = np.divide(other.nodes, self.nodes).min()
        return other if kept >= FEWEST_NODES else None

    def _choose_nodes(self, budget: float) -> tuple[int, ...]:
        spacing = NODE_SPACING * math.sqrt(self._eta)
        most = [min(max(MOST_HAT_VALUES // side, 1), 255) for side in self._sides]
        while True:
            wanted = np.ceil(np.minimum(self._lengths / spacing, most)) + 1
            nodes = tuple(int(count) for count in np.minimum(wanted, self._sides))
            if math.prod(nodes) * math.prod(nodes[1:]) ** 2 <= budget or max(nodes) <= 2:
                return nodes
            spacing *= 1.2

    def restrict(self, values: Floats) -> Floats:
        on_grid = self._columns.spread(values, 0.0)
        return _contract(on_grid, [hats for hats, _, _ in self._axes])

    def prolong(self, coefficients: Floats) -> Floats:
        on_grid = _contract(coefficients, [hats.T for hats, _, _ in self._axes])
        return self._columns.gather(on_grid)

    def hessian(self, masses: Floats, diagonal: Floats | None = None) -> Floats:
        on_grid = self._columns.spread(masses[None], 0.0)
        stencil: Floats = np.zeros(())
        for products in self._laplacian:
            stencil = stencil + _contract(on_grid, products)[0]
        if diagonal is not None:
            overlaps = [parts[1] for parts in self._axes]
            stencil = stencil + _contract(self._columns.spread(diagonal[None], 0.0), overlaps)[0]
        kept, positions, height = _band_layout(self.nodes)
        band = np.zeros((math.prod(self.nodes), height))
        band.ravel()[positions] = stencil[kept]
        # The mass term keeps the correction bounded where the marginal is empty.
        lumped = self.restrict(masses[None])[0] + MASS_FLOOR / len(band)
        band[:, 0] += self._mass_term * lumped
        return band

    def compiled(self) -> CoarseGrid:
        """The same for a kernel, if the columns are all of the grid's points."""
        hats = [hats for hats, _, _ in self._axes]
        return CoarseGrid(hats, self._laplacian, _band_layout(self.nodes), self._mass_term)

    def factorise(self, masses: Floats, diagonal: Floats | None = None) -> bool:
        self._band = self.hessian(masses, diagonal)
        return banded.factorise(self._band)

    def solve(self, values: Floats) -> None:
        banded.solve(self._band, values)
