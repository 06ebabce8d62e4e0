"""Expands any geometry to matrices, for the refinements that only small problems can afford."""

import numpy as np

from bench_ot._geometry import offsets
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._support.arrays import Floats


def matrix_of(geometry: Geometry, index: int) -> Floats:
    if not isinstance(geometry, HasSparseRows):
        return geometry.matrix(index)
    matrix, (rows, columns, costs) = np.full(geometry.shape, np.inf), geometry.allowed(index)
    matrix[rows, columns] = costs
    return matrix


def reduced_geometry(geometry: Geometry, g: Floats) -> tuple[Geometry, Floats]:
    """Returns the reduced cost C - f - g without cancellation, and f, the c-transform of g."""
    matrices = [matrix_of(geometry, a % geometry.matrices) for a in range(len(g))]
    f = np.array([offsets.minima(c - x, 1) for c, x in zip(matrices, g, strict=True)])
    rests = [offsets.subtract(c, x, y[:, None]) for c, x, y in zip(matrices, g, f, strict=True)]
    return DenseGeometry.of(rests), f
