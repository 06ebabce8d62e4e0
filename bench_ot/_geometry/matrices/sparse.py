"""A cost given as a SciPy sparse matrix, or one for each input. An absent pair is forbidden."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bench_ot._geometry import offsets
from bench_ot._geometry.base import Cheapest, Geometry, OperatorFactory, relative_difference
from bench_ot._geometry.cost import Cost, check_widths, names_of
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.small.packed import Entries
from bench_ot._kernels.sweeps import sparse_rows
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, Mask, SparseRows, as_numbers, is_sparse
from bench_ot._support.pairs import Pairs

LONGEST_SIDE = 2**31 - 1  # the kernels number columns in 32 bits


class SparseGeometry(HasSparseRows):
    """Each of `lists` holds one input's allowed pairs, once each and with finite costs."""

    kind = "Sparse"
    forbids = True

    def __init__(self, lists: Sequence[Pairs], heights: Sequence[int], width: int) -> None:
        self._lists = [pairs.where(np.argsort(pairs.keys(), kind="stable")) for pairs in lists]
        self._heights, self.matrices, self.shape = list(heights), len(lists), (max(heights), width)
        costs = np.concatenate([pairs.values for pairs in lists])
        self.range = (float(costs.min(initial=np.inf)), float(costs.max(initial=-np.inf)))

    def __repr__(self) -> str:
        each = f", one for each of {self.matrices} inputs" if self.matrices > 1 else ""
        pairs = sum(len(pairs.values) for pairs in self._lists)
        return f"sparse {self.shape[0]} x {self.shape[1]} with {pairs} pairs{each}"

    def allowed(self, index: int) -> Pairs:
        return self._lists[index % self.matrices]

    @cached_property
    def _compressed(self) -> SparseRows:
        """All the inputs' entries in compressed sparse row form, with row pointers for each."""
        bounds, (_, columns, costs) = np.arange(self.shape[0] + 1), Pairs.joined(self._lists)
        pointers = np.array([np.searchsorted(pairs.rows, bounds) for pairs in self._lists])
        pointers[1:] += np.cumsum(pointers[:-1, -1:], axis=0)
        return pointers, columns.astype(np.intc), costs

    def compressed(self, index: int) -> SparseRows:
        pointers, columns, costs = self._compressed
        starts = pointers[index % self.matrices]
        return starts - starts[0], columns[starts[0] : starts[-1]], costs[starts[0] : starts[-1]]

    @cached_property
    def rows(self) -> Rows:
        return Rows.of_sparse(*self._compressed, self.shape[1])

    @cached_property
    def entries(self) -> Entries:
        return Entries.of_sparse(*self.compressed(0), self.shape[1])

    def asymmetry(self) -> float:
        i, j, costs = self.allowed(0)
        if self.shape[0] != self.shape[1]:
            return np.inf
        return relative_difference(costs, self.pair_costs(0, j, i), self.typical_spread)

    @cached_property
    def _transpose(self) -> "SparseGeometry":
        (n, k), lists = self.shape, [pairs.transposed() for pairs in self._lists]
        return SparseGeometry(lists, [k] * self.matrices, n)

    def transposed(self) -> "SparseGeometry":
        return self._transpose

    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> "SparseGeometry":
        chosen = inputs if self.matrices > 1 else np.array([0])
        if rows is None and columns is None and len(chosen) == self.matrices:
            return self
        lists, (n, k) = [self._lists[a] for a in chosen], self.shape
        if rows is not None:
            lists = [_of_rows(pairs, rows, n) for pairs in lists]
        if columns is not None:
            lists = [_of_rows(pairs.transposed(), columns, k).transposed() for pairs in lists]
        heights = [n if rows is None else len(rows)] * len(lists)
        return SparseGeometry(lists, heights, k if columns is None else len(columns))

    def arguments(self) -> dict[str, Any]:
        matrices = [
            {"shape": [height, self.shape[1]], **pairs._asdict()}
            for pairs, height in zip(self._lists, self._heights, strict=True)
        ]
        return {"matrices": matrices}

    def row_count(self, index: int) -> int:
        return self._heights[index % self.matrices]

    def partners(self, index: int, rows: Mask, columns: Mask) -> tuple[Mask, Mask]:
        i, j, _ = self.allowed(index)
        usable, (n, k) = rows[i] & columns[j], self.shape
        return np.bincount(i[usable], minlength=n) > 0, np.bincount(j[usable], minlength=k) > 0

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        return self.allowed(index).at(rows, columns, absent=np.inf)

    def _reduced(self, index: int, g: Floats) -> Pairs:
        pairs = self.allowed(index)
        return pairs.holding(pairs.values - g[pairs.columns])

    def c_transform(self, g: Floats) -> Floats:
        return np.array([_row_minima(self._reduced(a, g[a]), self.shape[0]) for a in range(len(g))])

    def cheapest(self, index: int, g: Floats, count: int, threads: int) -> Cheapest:
        reduced = self._reduced(index, g)
        minima = _row_minima(reduced, self.shape[0])
        slacks = reduced.holding(reduced.values - minima[reduced.rows])
        chosen = slacks.among_least(count) | slacks.transposed().among_least(1)
        return Cheapest(minima, self.allowed(index).where(chosen & (reduced.values < np.inf)))

    def transport_cost(
        self, row_sums: Floats, v: Floats, eta: float, operators: OperatorFactory
    ) -> Floats:
        totals = np.empty(len(v))
        for index in range(len(v)):
            rows, _, costs = self.allowed(index)
            softmax = np.empty(len(costs))
            sparse_rows.softmax(*self.compressed(index), v[index], eta, softmax, 1)
            totals[index] = (row_sums[index, rows] * softmax) @ costs
        return totals

    @cached_property
    def typical_spread(self) -> float:
        pairs = self._lists[0]
        above = pairs.values - _row_minima(pairs, self.shape[0])[pairs.rows]
        above = above[above > 0]
        return float(min(above.max(), 4 * np.median(above))) if len(above) else 0.0

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        """Removes only the rows' offsets."""
        rows = np.nan_to_num(self.c_transform(np.zeros((self.matrices, self.shape[1]))), posinf=0.0)
        if not offsets.matter(np.abs(rows).max(), self.typical_spread, eta):
            return None
        parts = zip(self._lists, rows, strict=True)
        rest = [pairs.holding(pairs.values - minima[pairs.rows]) for pairs, minima in parts]
        removed = Offsets(rows, np.zeros((self.matrices, self.shape[1])))
        return SparseGeometry(rest, self._heights, self.shape[1]), removed


def _row_minima(pairs: Pairs, count: int) -> Floats:
    minima = np.full(count, np.inf)
    np.minimum.at(minima, pairs.rows, pairs.values)
    return minima


def _of_rows(pairs: Pairs, rows: Indices, count: int) -> Pairs:
    """Returns the pairs of `rows`, renumbered by position in that list, which may repeat a row."""
    pairs = pairs.where(np.argsort(pairs.rows, kind="stable"))
    pointers = np.searchsorted(pairs.rows, np.arange(count + 1))
    lengths = np.diff(pointers)[rows]
    starts = np.repeat(pointers[rows] - (np.cumsum(lengths) - lengths), lengths)
    _, columns, values = pairs.where(starts + np.arange(len(starts)))
    return Pairs(np.repeat(np.arange(len(rows)), lengths), columns, values)


def _padding_or_pairs(name: str, kind: str, place: str) -> ValueError:
    return ValueError(
        f"{name} is a {kind} matrix with zeros {place}, which may be padding or pairs that cost "
        "nothing; build it as COO or CSR, with only the allowed pairs stored"
    )


def _stored_entries(matrix: Any, name: str) -> tuple[Any, Any, Any]:
    """Returns the rows, columns and values of the stored entries, explicit zeros included.

    BSR pads its blocks with zeros. DIA pads its diagonals, but never adds a diagonal of zeros.
    """
    if matrix.format == "dia":  # SciPy's conversions drop its zeros
        columns = np.arange(matrix.data.shape[1])
        rows = columns - matrix.offsets[:, None]
        inside = (rows >= 0) & (rows < matrix.shape[0]) & (columns < matrix.shape[1])
        is_zero = matrix.data == 0
        if ((inside & is_zero).any(axis=1) & (inside & ~is_zero).any(axis=1)).any():
            raise _padding_or_pairs(name, "DIA", "on a part of a diagonal")
        return rows[inside], inside.nonzero()[1], matrix.data[inside]
    listed = matrix.tocoo()
    if matrix.format == "bsr" and matrix.blocksize != (1, 1) and not listed.data.all():
        raise _padding_or_pairs(name, "BSR", "in its blocks")
    return listed.row, listed.col, listed.data


def stored_pairs(matrix: Any, name: str) -> Pairs:
    rows, columns, values = _stored_entries(matrix, name)
    values = as_numbers(values, name).astype(np.float64)
    return Pairs(rows.astype(np.intp), columns.astype(np.intp), values)


def from_arguments(form: Any) -> Any:
    """The SciPy matrix for the form that `arguments` gives."""
    from scipy import sparse

    indices = form["rows"], form["columns"]
    return sparse.coo_array((form["values"], indices), shape=tuple(form["shape"]))


def _checked(matrix: Any, name: str) -> tuple[Pairs, tuple[int, ...]]:
    """Validates a SciPy matrix, or the form that `arguments` gives, and returns its pairs."""
    matrix = matrix if is_sparse(matrix) else from_arguments(matrix)
    if len(matrix.shape) != 2 or not 0 < min(matrix.shape) <= max(matrix.shape) <= LONGEST_SIDE:
        raise ValueError(f"{name} must be a matrix with entries, not shape {matrix.shape}")
    machine.require_memory(150.0 * matrix.nnz, name, "allow fewer pairs")
    pairs = stored_pairs(matrix, name)
    for offending, complaint in [
        (np.isnan(pairs.values), "NaN"),
        (pairs.values == -np.inf, "-inf (only +inf, a forbidden pair, is allowed)"),
    ]:
        if offending.any():
            i, j, _ = pairs.where(offending)
            raise ValueError(f"{name} has {complaint} at index {i[0]}, {j[0]}")
    pairs = pairs.summed()  # SciPy too adds up a repeated pair; +inf comes out as NaN
    return pairs.where(np.isfinite(pairs.values)), matrix.shape


class Sparse(Cost, geometry=SparseGeometry):
    """The cost of a problem that was given sparse matrices."""

    _inner: SparseGeometry

    def __init__(self, matrices: Sequence[Any]) -> None:
        names = names_of(matrices)
        lists, shapes = zip(*map(_checked, matrices, names), strict=True)
        check_widths(shapes, names)
        super().__init__(SparseGeometry(lists, [shape[0] for shape in shapes], shapes[0][1]))
