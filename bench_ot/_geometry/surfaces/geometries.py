"""The geometries behind `Surface`: a matrix for a small mesh, and the heat kernel for any other."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from bench_ot._geometry.base import Geometry, OperatorFactory
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.protocols import Coarsenable, CoarseSpace
from bench_ot._geometry.surfaces import layout
from bench_ot._geometry.surfaces.bumps import Bumps
from bench_ot._geometry.surfaces.heat_kernel import HeatKernel
from bench_ot._geometry.surfaces.kernel_cache import KernelCache
from bench_ot._geometry.surfaces.mesh import Mesh
from bench_ot._support.arrays import Floats, Indices

COARSE_FROM = 100.0  # times eta; with a smaller span, Sinkhorn steps damp every error quickly


class OnMesh(Geometry):
    kind = "Surface"
    mesh: Mesh

    def __repr__(self) -> str:
        return f"Surface({len(self.mesh.vertices)} vertices, {len(self.mesh.faces)} faces)"

    def arguments(self) -> dict[str, Any]:
        return {"vertices": self.mesh.vertices, "faces": self.mesh.faces}

    def at(self, eta: float) -> Self:
        if eta == 0:
            raise ValueError(
                "a Surface needs a positive eta; for exact transport along the mesh's edges, give "
                "their lengths to bo.Graph"
            )
        return self


class SmallSurface(OnMesh, DenseGeometry):
    """Holds the matrix of squared distances. Its parts are ordinary dense costs."""

    def __init__(self, mesh: Mesh) -> None:
        matrix = mesh.squared_distances(mesh.places)[:, mesh.places]
        super().__init__([(matrix + matrix.T) / 2])
        self.inspect(["the cost"])
        self.mesh = mesh

    def __reduce__(self) -> tuple[type, tuple[Mesh]]:
        return SmallSurface, (self.mesh,)


class HeatSurface(OnMesh, Coarsenable):
    """The cost between some of a mesh's vertices, which are given as places in the mesh's order.

    Its entries are -eta ln K, for the heat kernel K at its `eta`. Until `at` has set that, they are
    the squared distances that those approximate, and so are its `range` and `typical_spread`.
    """

    forbids = False

    def __init__(
        self, kernels: KernelCache, rows: Selection, columns: Selection, eta: float | None = None
    ) -> None:
        self.kernels, self.mesh, self.eta = kernels, kernels.mesh, eta
        self.row_points, self.column_points = rows, columns
        self.shape, self.range = (len(rows), len(columns)), (0.0, self.mesh.diameter**2)
        self._latest: Self | None = None

    def at(self, eta: float) -> Self:
        super().at(eta)
        if eta < (least := layout.least_eta(self.mesh)):
            least *= 1.01  # so that the printed figure is enough
            raise ValueError(
                f"eta = {eta:.3g} is too small for this mesh, whose edges are about "
                f"{self.mesh.resolution:.3g} long; it needs at least {least:.3g}, which is a "
                f"blur of {math.sqrt(least / 2):.3g}. Raise eta, refine the mesh, or use bo.Graph"
            )
        latest = self if eta == self.eta else self._latest
        if latest is None or latest.eta != eta:
            self._latest = latest = type(self)(
                self.kernels, self.row_points, self.column_points, eta
            )
        return latest

    @property
    def kernel(self) -> HeatKernel:
        assert self.eta is not None
        return self.kernels.at(self.eta)

    @property
    def working_bytes(self) -> float:
        """Eta-scaling needs a rough kernel beside its own."""
        return 1.5 * self.kernels.estimated_bytes(self.eta) if self.eta else 0.0

    def transposed(self) -> Self:
        return type(self)(self.kernels, self.column_points, self.row_points, self.eta)

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> Self:
        if rows is None and columns is None:
            return self
        points = self.row_points.narrowed(rows), self.column_points.narrowed(columns)
        return type(self)(self.kernels, *points, self.eta)

    def _from(self, places: Indices) -> Floats:
        """Returns the costs from some places to all."""
        if self.eta is None:
            return self.mesh.squared_distances(places)
        sources = np.full((len(places), self.mesh.size), -np.inf)
        sources[np.arange(len(places)), places] = 0.0
        return -self.eta * self.kernel.row_lse(sources)

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        rows, columns = self.row_points.grid_indices[start:stop], self.column_points.grid_indices
        is_turned = len(columns) < len(rows) and self.eta is not None
        few, many = (columns, rows) if is_turned else (rows, columns)
        block = np.empty((len(few), len(many)))
        for first in range(0, len(few), layout.SIDE):
            part = slice(first, first + layout.SIDE)
            block[part] = self._from(few[part])[:, many]
        return np.ascontiguousarray(block.T) if is_turned else block

    def matrix(self, index: int = 0) -> Floats:
        return self.block(0, self.shape[0])

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        sources, positions = np.unique(rows, return_inverse=True)
        return Geometry.pair_costs(
            self.select(np.array([0]), sources, None), index, positions, columns
        )

    def is_symmetric(self) -> bool:
        return np.array_equal(self.row_points.grid_indices, self.column_points.grid_indices)

    def asymmetry(self) -> float:
        return 0.0 if self.is_symmetric() else math.inf

    def is_connected_at(self, eta: float) -> bool:
        return min(self.shape) == len(self.mesh.vertices) and eta >= self.mesh.resolution**2

    def neighbour_cost(self) -> float:
        """A debiased barycenter starts at a quarter of it, which the kernel must allow."""
        return max(self.mesh.resolution**2, 4 * layout.least_eta(self.mesh))

    @cached_property
    def typical_spread(self) -> float:
        return self.range[1] / 2

    def _mean_costs(self, v: Floats, eta: float, operators: OperatorFactory) -> Floats:
        potentials = self.column_points.spread(v)
        return self.row_points.gather(
            self.kernels.at(eta).mean_costs(potentials, operators.threads)
        )

    def mean_costs(self, index: int, v: Floats, eta: float, operators: OperatorFactory) -> Floats:
        return self._mean_costs(v[None], eta, operators)[0]

    def transport_cost(
        self, row_sums: Floats, v: Floats, eta: float, operators: OperatorFactory
    ) -> Floats:
        return (row_sums * self._mean_costs(v, eta, operators)).sum(axis=1)

    def heaviest_terms(self, v: Floats, eta: float) -> Floats:
        sums = self.kernels.at(eta).row_lse(self.column_points.spread(v[None]))
        return self.row_points.gather(sums)[0]

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        """Only bounds it from above, which is enough for a gap. The sum would take every row."""
        return self.kernel.largest_cost * left.sum(axis=1) * right.sum(axis=1)

    def gains_from_coarsening(self, eta: float) -> bool:
        return self.span > COARSE_FROM * eta

    def coarse_space(self, eta: float, inputs: int, threads: int = 1) -> CoarseSpace:
        return Bumps(self.mesh, self.column_points, eta)
