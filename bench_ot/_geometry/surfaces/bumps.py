"""The coarse space on a mesh: overlapping bumps that sum to 1.

As on a grid, the Hessian on smooth functions is eta / 2 times the Laplacian weighted by the column
marginal. Here that is the cotangent Laplacian.
"""

import math

import numpy as np

from bench_ot._geometry.grids.hat_functions import MASS_FLOOR
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.protocols import CoarseSpace
from bench_ot._geometry.surfaces.mesh import Mesh
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats

NODE_SPACING = 1.5  # in units of sqrt(eta): finer waves are left to the Sinkhorn step
MOST_NODES = 8000
REACH = 1.5  # of a bump, in units of the nodes' spacing


class Bumps(CoarseSpace):
    def __init__(self, mesh: Mesh, columns: Selection, eta: float) -> None:
        from scipy import sparse

        spacing = max(NODE_SPACING * math.sqrt(eta), math.sqrt(mesh.area / MOST_NODES))
        nodes, radius = np.unique(mesh.nearest_nodes(spacing)), REACH * spacing
        starts, vertices, distances = mesh.front().balls(nodes, radius, deadline.poll)
        heights = (1 - (distances / radius) ** 2).clip(0.0) ** 2
        heights /= np.bincount(vertices, heights)[vertices]
        self._bumps = sparse.csr_array((heights, vertices, starts), (len(nodes), mesh.size))
        self._bumps.eliminate_zeros()
        self._mesh, self._columns, self._eta = mesh, columns, eta

    def restrict(self, values: Floats) -> Floats:
        return np.ascontiguousarray((self._bumps @ self._columns.spread(values, 0.0).T).T)

    def prolong(self, coefficients: Floats) -> Floats:
        return self._columns.gather((self._bumps.T @ coefficients.T).T)

    def factorise(self, masses: Floats, diagonal: Floats | None = None) -> bool:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        mesh, bumps = self._mesh, self._bumps
        on_mesh = self._columns.spread(masses[None], 0.0)[0]
        densities = (on_mesh / mesh.areas)[mesh.triangles].mean(axis=1)
        squares = mesh.squared_sides
        total = squares.sum(axis=1)
        # The floor keeps a sliver from being infinitely stiff.
        stiffness = self._eta / 16 * densities / np.maximum(mesh.face_areas, 1e-3 * total + 1e-300)
        weights = stiffness[:, None] * (total[:, None] - 2 * squares)
        ends = tuple(np.roll(mesh.triangles, turn, axis=1).ravel() for turn in (1, 2))
        links = sparse.csr_array((weights.ravel(), ends), (mesh.size, mesh.size))
        links += links.T
        own = links.sum(axis=1)
        if diagonal is not None:
            own += self._columns.spread(diagonal[None], 0.0)[0]
        # The mass term keeps the correction bounded where the marginal is empty.
        lumped = bumps @ on_mesh + MASS_FLOOR / bumps.shape[0]
        ground = sparse.diags_array(self._eta / mesh.diameter**2 * lumped)
        coarse = bumps @ (sparse.diags_array(own) - links) @ bumps.T + ground
        if not np.isfinite(coarse.data).all():
            return False
        options = {"SymmetricMode": True}
        self._factor = splu(coarse.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        return True

    def solve(self, values: Floats) -> None:
        values[:] = self._factor.solve(values.T).T
