"""A cost given as a matrix, or as one matrix for each input."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bench_ot._geometry.base import Cost
from bench_ot._kernels.rows import Rows
from bench_ot._kernels.simd import aligned, padded
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, as_numbers, frozen, reject

CHEAPER = "a Grid or a PointCloud cost needs no matrix"


class Dense(Cost):
    """Holds a private copy. A matrix with fewer rows is filled up with rows that get no mass."""

    def __init__(self, matrices: Sequence[ArrayLike]) -> None:
        names = [f"cost {a}" if len(matrices) > 1 else "the cost" for a in range(len(matrices))]
        arrays = [as_numbers(matrix, name) for matrix, name in zip(matrices, names, strict=True)]
        for array, name in zip(arrays, names, strict=True):
            if array.ndim != 2 or array.size == 0:
                raise ValueError(f"{name} must be a matrix with entries, not shape {array.shape}")
            if array.shape[1] != arrays[0].shape[1]:
                raise ValueError(
                    f"{name} has {array.shape[1]} columns and cost 0 has {arrays[0].shape[1]}: "
                    "all must end on the same barycenter points"
                )
        entries = len(arrays) * max(array.size for array in arrays)
        machine.require_memory(16.0 * entries, "a dense cost with its kernel", CHEAPER)
        self._fill(arrays)
        self.range = (np.inf, -np.inf)
        for matrix, name in zip(self._arrays(), names, strict=True):
            self._inspect(matrix, name)

    def _fill(self, arrays: Sequence[NDArray[Any]]) -> None:
        self._heights = [len(array) for array in arrays]
        self._matrices = len(arrays)
        n, k = self._shape = (max(self._heights), arrays[0].shape[1])
        stack = aligned(len(arrays) * n, k).reshape(len(arrays), n, padded(k))
        stack[:, :, k:] = np.inf
        for matrix, array in zip(stack, arrays, strict=True):
            for start in range(0, k, 64) if array.T.flags.c_contiguous else [None]:
                # A transpose is copied in strips that stay in the cache.
                columns = slice(k) if start is None else slice(start, min(start + 64, k))
                matrix[: len(array), columns] = array[:, columns]
            matrix[len(array) :] = matrix[0]
        self._stack = frozen(stack)

    def _inspect(self, matrix: Floats, name: str) -> None:
        low, high = float(matrix.min()), float(matrix.max())
        if not low > -np.inf:
            reject(np.isnan(matrix), f"{name} has NaN")
            reject(matrix == -np.inf, f"{name} has -inf (only +inf, a forbidden pair, is allowed)")
        if high == np.inf:
            self._forbids = True
            high = float(matrix.max(where=matrix < np.inf, initial=-np.inf))
        self.range = (min(low, self.range[0]), max(high, self.range[1]))

    def _arrays(self) -> list[Floats]:
        k = self._shape[1]
        return [matrix[:n, :k] for matrix, n in zip(self._stack, self._heights, strict=True)]

    def _derive(self, arrays: Sequence[Floats]) -> "Dense":
        derived = object.__new__(Dense)
        derived._fill(arrays)
        # The whole cost's range still bounds a part of it.
        derived.range, derived._forbids = self.range, self._forbids
        return derived

    def __repr__(self) -> str:
        each = f", one for each of {self._matrices} inputs" if self._matrices > 1 else ""
        return f"dense {self._shape[0]} x {self._shape[1]}{each}"

    @cached_property
    def _rows(self) -> Rows:
        return Rows.of_matrices(self._stack, self._shape[1])

    def _transposed(self) -> "Dense":
        return self._derive([matrix[:, : self._shape[1]].T for matrix in self._stack])

    def _select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> "Dense":
        chosen = inputs if self._matrices > 1 else np.array([0])
        if rows is None and columns is None and len(chosen) == self._matrices:
            return self
        arrays = [self._stack[a, :, : self._shape[1]] for a in chosen]
        if rows is not None:
            arrays = [array[rows] for array in arrays]
        if columns is not None:
            arrays = [array.take(columns, axis=1) for array in arrays]
        return self._derive(arrays)

    def _description(self) -> dict[str, Any]:
        return {"kind": "Dense", "matrices": self._arrays()}

    def _storable_entries(self) -> int:
        if self._stack.nbytes < machine.ALWAYS_FITS // 4:
            return 2**25
        return machine.available_memory() // 32

    def _allowed(self, index: int) -> NDArray[np.bool_]:
        return self._stack[index if self._matrices > 1 else 0, :, : self._shape[1]] < np.inf
