"""A cost given as a matrix, or as one matrix for each input."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._geometry import offsets
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import HasRows
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.core.simd import aligned, padded
from bench_ot._kernels.small.packed import Entries
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, extremes, frozen, reject

CACHED_ENTRIES = 2**15


class DenseGeometry(HasRows):
    """Holds a private copy. A matrix with fewer rows is padded with rows that get no mass."""

    kind = "Dense"

    def __init__(self, arrays: Sequence[NDArray[Any]]) -> None:
        self._heights = [len(array) for array in arrays]
        self.matrices = len(arrays)
        n, k = self.shape = (max(self._heights), arrays[0].shape[1])
        stack = aligned(len(arrays) * n, k).reshape(len(arrays), n, padded(k))
        for index, array in enumerate(arrays):
            self._copy(array, stack[index])
        self._stack = frozen(stack)

    def _copy(self, array: NDArray[Any], matrix: Floats) -> None:
        height, k = array.shape
        matrix[:, k:] = np.inf
        if array.size <= CACHED_ENTRIES:
            matrix[:height, :k] = array
        else:
            # A transpose is copied in strips that stay in the cache.
            width = 64 if array.T.flags.c_contiguous else k
            for rows in self.chunks(2**22):
                for start in range(0, k, width):
                    columns = slice(start, min(start + width, k))
                    matrix[:height][rows, columns] = array[rows, columns]
        if height < len(matrix):
            matrix[height:] = matrix[0]

    def inspect(self, names: Sequence[str], given: Sequence[Floats] | None = None) -> None:
        """Refuses NaN and -inf, and sets `range` and `forbids` in the same pass.

        `given` holds the same entries, in the shapes that an error message should refer to.
        """
        self.range, self.forbids = (np.inf, -np.inf), False
        for matrix, name in zip(given or self._arrays(), names, strict=True):
            low, high = extremes(matrix)
            if not low > -np.inf:
                reject(np.isnan(matrix), f"{name} has NaN")
                complaint = f"{name} has -inf (only +inf, a forbidden pair, is allowed)"
                reject(matrix == -np.inf, complaint)
            if high == np.inf:
                self.forbids = True
                high = float(matrix.max(where=matrix < np.inf, initial=-np.inf))
            self.range = (min(low, self.range[0]), max(high, self.range[1]))

    def _arrays(self) -> list[Floats]:
        k = self.shape[1]
        return [self._stack[index, :n, :k] for index, n in enumerate(self._heights)]

    def _derive(self, arrays: Sequence[Floats]) -> "DenseGeometry":
        derived = DenseGeometry(arrays)
        # The full cost's range still bounds a part of it.
        derived.range, derived.forbids = self.range, self.forbids
        return derived

    def __repr__(self) -> str:
        each = f", one for each of {self.matrices} inputs" if self.matrices > 1 else ""
        return f"dense {self.shape[0]} x {self.shape[1]}{each}"

    @cached_property
    def rows(self) -> Rows:
        return Rows.of_matrices(self._stack, self.shape[1])

    @property
    def entries(self) -> Entries:
        return Entries.of_matrix(self._stack[0, :, : self.shape[1]])

    def transposed(self) -> "DenseGeometry":
        return self._derive([matrix[:, : self.shape[1]].T for matrix in self._stack])

    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> "DenseGeometry":
        chosen = inputs if self.matrices > 1 else np.array([0])
        if rows is None and columns is None and len(chosen) == self.matrices:
            return self
        # With its padding a matrix is contiguous, or else `take` would first copy all of it.
        arrays = [self._stack[a, :, : self.shape[1] if columns is None else None] for a in chosen]
        if rows is not None:
            arrays = [array[rows] for array in arrays]
        if columns is not None:
            arrays = [array.take(columns, axis=1) for array in arrays]
        return self._derive(arrays)

    @property
    def nbytes(self) -> int:
        return self._stack.nbytes

    def arguments(self) -> dict[str, Any]:
        return {"matrices": self._arrays()}

    @staticmethod
    def of(arrays: Sequence[Floats]) -> "DenseGeometry":
        """Wraps arrays that the library has computed itself."""
        geometry = DenseGeometry(arrays)
        geometry.inspect(["the cost"] * len(arrays))
        return geometry

    def _may_have_offsets(self, eta: float) -> bool:
        """Tests a sample, which spares ordinary costs a pass over the matrix."""
        (n, k), largest = self.shape, max(map(abs, self.range))
        if not offsets.matter(largest, 0.0, eta) or largest > 1e300:
            return False
        if self.forbids:
            return True
        # No offset changes how much the difference of two rows varies.
        columns = self._stack[:, :, : k : 1 + k // 64]
        differences = np.sort(columns[:, 0] - columns[:, n // 2])
        quarter = differences.shape[1] // 4
        if (
            quarter > 2
            and 16 * (differences[:, -1 - quarter] - differences[:, quarter]).min() > largest
        ):
            return False
        return any(
            offsets.matter(largest, offsets.columns_and_spread(sample, False)[1], eta)
            for sample in columns[:, :: 1 + n // 16]
        )

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        if not self._may_have_offsets(eta):
            return None
        matrices = self._stack[:, :, : self.shape[1]]
        used = has_mass if self.matrices > 1 else np.atleast_2d(has_mass.any(axis=0))
        found = [
            offsets.columns_and_spread(matrix[rows], self.forbids)
            for matrix, rows in zip(matrices, used, strict=True)
        ]
        columns, spread = np.array([part for part, _ in found]), min(part for _, part in found)
        if constraint is not None:
            columns -= constraint @ columns if self.matrices > 1 else columns
        if not offsets.matter(np.abs(columns).max(), spread, eta):
            columns[:] = 0.0
        rows = np.array([offsets.minima(m - c, 1) for m, c in zip(matrices, columns, strict=True)])
        if not (columns.any() or offsets.matter(np.abs(rows[used]).max(), spread, eta)):
            return None
        parts = zip(matrices, columns, rows, strict=True)
        rest = self.of([offsets.subtract(matrix, c, r[:, None]) for matrix, c, r in parts])
        error = 0.0 if constraint is None else 4 * ROUNDING * float(np.abs(columns).max())
        return rest, Offsets(rows, columns, error)

    def symmetrised(self, eta: float) -> tuple[Geometry, Floats]:
        [matrix] = self._arrays()
        halves = matrix.diagonal() / 2
        rest = offsets.subtract(matrix, halves, halves[:, None])
        if offsets.matter(np.abs(halves).max(), float(np.median(np.abs(rest))), eta):
            return self.of([(rest + rest.T) / 2]), halves
        exact = np.array_equal(matrix, matrix.T)
        return self if exact else self.of([(matrix + matrix.T) / 2]), np.zeros_like(halves)

    def row_count(self, index: int) -> int:
        return self._heights[index % self.matrices]
