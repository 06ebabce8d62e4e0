"""A cost given as a matrix, or as one matrix for each input."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from bench_ot._geometry import offsets
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import HasRows
from bench_ot._kernels.core.matrices import copy_padded
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.core.simd import aligned, padded
from bench_ot._kernels.small.packed import Entries
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, frozen, reject

CACHED_ENTRIES = 2**15
CHUNK_ENTRIES = 2**18  # a converted chunk is inspected while it is in the cache

Extremes = tuple[float, float, float]  # the least, the largest and the largest finite cost


def _copy_rows(array: NDArray[Any], matrix: Floats) -> Extremes:
    height, k = array.shape
    if array.dtype == np.float64 and array.strides[1] == 8 and array.flags.aligned:
        return copy_padded(array, matrix)
    # A transpose is copied in strips that stay in the cache.
    width = 64 if array.size > CACHED_ENTRIES and array.strides[0] == array.itemsize else k
    converted = matrix[:height, :k]
    for start in range(0, k, width):
        converted[:, start : start + width] = array[:, start : start + width]
    return copy_padded(converted, matrix)


class _OnDemand:
    """Stands for an array whose rows are computed as they are copied."""

    def __init__(self, shape: tuple[int, int], block: Callable[[int, int], Floats]) -> None:
        self.shape, self.size, self._block = shape, shape[0] * shape[1], block

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Floats:
        return self._block(*rows.indices(len(self))[:2])


class DenseGeometry(HasRows):
    """Holds a private copy. A matrix with fewer rows is padded with rows that get no mass."""

    kind = "Dense"

    def __init__(self, arrays: Sequence[NDArray[Any]]) -> None:
        self._heights = list(map(len, arrays))
        self.matrices = len(arrays)
        n, k = self.shape = (max(self._heights), arrays[0].shape[1])
        stack = aligned(self.matrices * n, k).reshape(self.matrices, n, padded(k))
        self._extremes = [self._copy(array, stack[index]) for index, array in enumerate(arrays)]
        self._stack = frozen(stack)

    def _copy(self, array: NDArray[Any], matrix: Floats) -> Extremes:
        height = len(array)
        if array.size <= CHUNK_ENTRIES:
            found = _copy_rows(array[:], matrix)
        else:
            chunks = (rows for rows in self.chunks(CHUNK_ENTRIES) if rows.start < height)
            lows, highs, finite = zip(
                *(_copy_rows(array[x], matrix[x]) for x in chunks), strict=True
            )
            found = min(lows), max(highs), max(finite)
        if height < len(matrix):
            matrix[height:] = matrix[0]
        return found

    def inspect(self, names: Sequence[str], given: Sequence[Floats] | None = None) -> None:
        """Refuses NaN and -inf, and sets `range` and `forbids`, from what the copying found.

        `given` holds the same entries, in the shapes that an error message should refer to.
        """
        self.range, self.forbids = (np.inf, -np.inf), False
        for index, (low, high, finite) in enumerate(self._extremes):
            if low == -np.inf:
                matrix, name = (given or self._arrays())[index], names[index]
                reject(np.isnan(matrix), f"{name} has NaN")
                complaint = f"{name} has -inf (only +inf, a forbidden pair, is allowed)"
                reject(matrix == -np.inf, complaint)
            self.forbids |= high == np.inf
            self.range = (min(low, self.range[0]), max(finite, self.range[1]))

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
        return Entries.of_matrix(self._stack[0, :, : self.shape[1]], True)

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

    @staticmethod
    def of_rows(shape: tuple[int, int], block: Callable[[int, int], Floats]) -> "DenseGeometry":
        """The same for a matrix that `block` computes, of which it never holds a second copy."""
        return DenseGeometry.of([cast(Floats, _OnDemand(shape, block))])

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
