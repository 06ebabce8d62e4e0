"""The interfaces of a geometry, which is a cost, and of the operators that sweep it.

Vectors are passed as the rows of a 2-D array, with one row for each input.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bench_ot._geometry.line import Circle, Line
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.row_rules import PowerRule, RowRule
from bench_ot._kernels.small.packed import Entries
from bench_ot._support import deadline
from bench_ot._support.arrays import (
    Floats,
    Indices,
    Mask,
    SparseRows,
    log_sum_exp,
    safe_log,
    weighted_sum,
)
from bench_ot._support.pairs import Pairs

BLOCK_ENTRIES = 2**18
MOST_PACKED_ENTRIES = 2**22  # the largest matrix that is built for the small-problem kernel
# The error allowed in a log-sum-exp, if an operator can trade digits for time. The second applies
# to sweeps that only look for a start.
USUAL_ERROR, ROUGH_ERROR = 4e-11, 1e-3


class Cheapest(NamedTuple):
    """The result of a pricing pass at column potentials g."""

    minima: Floats  # each row's least C_ij - g_j
    pairs: Pairs  # the values are their costs, and a pair may be listed twice


class Shortlists(NamedTuple):
    """Equally many columns of least C_ij - g_j for each row, from the least up."""

    reduced: Floats
    columns: NDArray[np.intc]

    @property
    def minima(self) -> Floats:
        return np.ascontiguousarray(self.reduced[:, 0])

    def pairs(self) -> Pairs:
        n, count = self.columns.shape
        return Pairs(
            np.arange(n).repeat(count), self.columns.ravel().astype(np.intp), self.reduced.ravel()
        )


class SweepWork(NamedTuple):
    """Estimates of the nanoseconds that an operator takes for one input."""

    set_up: float
    each: float


def relative_difference(costs: Floats, others: Floats, scale: float) -> float:
    differ = costs != others
    costs, others = costs[differ], others[differ]
    sizes = np.minimum(np.abs(costs), np.abs(others)) + scale
    return float((np.abs(costs - others) / sizes).max(initial=0.0))


class Geometry(ABC):
    """An immutable n x k cost, or one such cost for each input.

    The default methods work for any cost, because they read all of its blocks. A subclass overrides
    those that it can compute faster.
    """

    kind: ClassVar[str]  # its name in an archive
    shape: tuple[int, int]
    matrices = 1
    dimension = 0  # the coordinates that it holds for each point
    exponent_offset = 0.0  # a sweep adds up to this / eta to its exponents, and subtracts it again

    @abstractmethod
    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        """Returns rows `start` to `stop` of the cost of input `index`."""

    @abstractmethod
    def transposed(self) -> "Geometry": ...

    @abstractmethod
    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> "Geometry":
        """Returns the cost of some inputs between some rows and columns. None selects all."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Returns the arguments that rebuild its public class, as arrays and JSON types."""

    def at(self, eta: float) -> Self:
        """Returns the cost of a problem with this eta, or raises if it has none.

        That is itself, unless its entries are defined by a kernel that is made for each eta.
        """
        return self

    @property
    def working_bytes(self) -> float:
        """What its operators cannot do without, beyond a run's vectors."""
        return 0.0

    def stored(self) -> dict[str, Any]:
        return {"kind": self.kind, **self.arguments()}

    def identity(self) -> Any:
        """Returns arrays and JSON types that tell it from other costs, for a digest."""
        return self.stored()

    def chunks(self, entries: int = BLOCK_ENTRIES) -> Iterator[slice]:
        n, k = self.shape
        height = max(1, entries // k)
        for start in range(0, n, height):
            if start:
                deadline.poll()
            yield slice(start, min(start + height, n))

    def blocks(self, index: int) -> Iterator[tuple[slice, Floats]]:
        return ((rows, self.block(rows.start, rows.stop, index)) for rows in self.chunks())

    def matrix(self, index: int = 0) -> Floats:
        """Returns the full matrix, and polls the deadline while building it."""
        matrix = np.empty(self.shape)
        for rows, block in self.blocks(index):
            matrix[rows] = block
        return matrix

    @cached_property
    def entries(self) -> Entries | None:
        """The cost in the form that the small-problem kernel reads, or None if it is too large."""
        return (
            Entries.of_matrix(self.matrix())
            if math.prod(self.shape) <= MOST_PACKED_ENTRIES
            else None
        )

    def _all_blocks(self) -> Iterator[Floats]:
        return (block for index in range(self.matrices) for _, block in self.blocks(index))

    @cached_property
    def forbids(self) -> bool:
        """Whether some pair costs +inf."""
        return any(block.max() == np.inf for block in self._all_blocks())

    @cached_property
    def range(self) -> tuple[float, float]:
        """The smallest and the largest finite cost."""
        low, high = np.inf, -np.inf
        for block in self._all_blocks():
            finite = block[block < np.inf] if self.forbids else block
            low, high = finite.min(initial=low), finite.max(initial=high)
        return float(low), float(high)

    @property
    def loose_range(self) -> tuple[float, float]:
        """Bounds on `range` that need no pass, for callers that only want a scale."""
        return self.range

    @property
    def span(self) -> float:
        """An upper bound on the difference of any two finite costs that is quick to compute."""
        low, high = self.loose_range
        return high - low

    def half_mean_cost_bound(self, weights: Floats) -> float:
        """Bounds half the mean cost between two columns that are drawn with these probabilities."""
        return self.span / 2

    def is_connected_at(self, eta: float) -> bool:
        """Whether hops of about the kernel's width are known to connect all the points."""
        return False

    @property
    def may_be_negative(self) -> bool:
        return self.loose_range[0] < 0

    def is_symmetric(self) -> bool:
        """Whether it is a single, finite and symmetric cost, up to float32's rounding."""
        if self.matrices > 1 or self.forbids or self.shape[0] != self.shape[1]:
            return False
        scale = self.typical_spread - self.range[0]
        for (_, block), (_, mirrored) in zip(
            self.blocks(0), self.transposed().blocks(0), strict=True
        ):
            with np.errstate(over="ignore"):
                precision = 2.0**-22 if (block == block.astype(np.float32)).all() else 1e-14
            # A float32 sum's error is relative to the size of its terms, even if they cancel.
            if (
                np.abs(block - mirrored) > 1e-5 * (block + scale) + precision * np.abs(block)
            ).any():
                return False
        return True

    def asymmetry(self) -> float:
        """Returns the largest relative difference between C_ij and C_ji."""
        if self.shape[0] != self.shape[1]:
            return math.inf
        only, points, worst = np.array([0]), np.arange(self.shape[0]), 0.0
        for rows, block in self.blocks(0):
            mirrored = self.select(only, None, points[rows]).matrix().T
            worst = max(worst, relative_difference(block, mirrored, self.typical_spread))
        return worst

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> "tuple[Geometry, Offsets] | None":
        """Splits off the row and column offsets, if they are large and can be found.

        `has_mass` marks each input's rows. If `constraint` is given, the inputs' column offsets
        must sum to 0 under those weights.
        """
        return None

    def symmetrised(self, eta: float) -> "tuple[Geometry, Floats]":
        """Returns the cost made exactly symmetric, less an offset h_i + h_j, and that h."""
        return self, np.zeros(self.shape[0])

    def row_count(self, index: int) -> int:
        """Returns the number of rows that input `index` has, without padding."""
        return self.shape[0]

    def of_input(self, index: int) -> "Geometry":
        """Returns one input's cost, without padding."""
        if self.matrices == 1:
            return self
        return self.select(np.array([index]), np.arange(self.row_count(index)), None)

    def check_masses(self, masses: Floats, name: str, axis: int, index: int = 0) -> None:
        """Raises unless there is one mass for each row (axis 0) or column."""
        points, side = (self.shape[1], "columns") if axis else (self.row_count(index), "rows")
        if masses.size != points:
            raise ValueError(f"{name} has {masses.size} points but the cost has {points} {side}")

    def check_support(self, masses: Floats | None, axis: int, index: int = 0) -> None:
        """Raises if mass lies where the cost is undefined. With None, any point may get mass."""
        return None

    def column_order(self, columns: Indices) -> Indices:
        """Returns the columns in the order that makes sweeps fastest."""
        return columns

    def exact_row_order(self, rows: Indices) -> Indices:
        """Returns the rows in the order that makes solving and scoring at eta = 0 fastest."""
        return rows

    @property
    def line(self) -> Line | None:
        """The cost as a `Line`, if its points lie in one dimension and it is convex."""
        return None

    @property
    def circle(self) -> Circle | None:
        """The same, if that dimension is periodic."""
        return None

    def allowed(self, index: int) -> Pairs:
        """Returns the pairs that are not forbidden, with their costs, in row-major order."""
        blocks = self.blocks(index)
        return Pairs.joined(Pairs.of_array(x, x < np.inf, rows.start) for rows, x in blocks)

    def partners(self, index: int, rows: Mask, columns: Mask) -> tuple[Mask, Mask]:
        """Narrows both masks to the points that have an allowed pair with the other mask."""
        linked_rows, linked_columns = np.zeros_like(rows), np.zeros_like(columns)
        for part, block in self.blocks(index):
            usable = (block < np.inf) & rows[part, None] & columns
            linked_rows[part] = usable.any(axis=1)
            linked_columns |= usable.any(axis=0)
        return linked_rows, linked_columns

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        costs = np.empty(len(rows))
        for part, block in self.blocks(index):
            inside = (part.start <= rows) & (rows < part.stop)
            costs[inside] = block[rows[inside] - part.start, columns[inside]]
        return costs

    def cheapest(self, index: int, g: Floats, count: int, threads: int) -> Cheapest:
        """Finds each row's `count` pairs of least reduced cost, and each column's best pair."""
        minima, found = np.empty(self.shape[0]), []
        for rows, block in self.blocks(index):
            reduced = block - g
            minima[rows] = reduced.min(axis=1)
            slacks = Pairs.of_array(reduced - minima[rows, None], reduced < np.inf)
            i, j, _ = slacks.where(slacks.among_least(count) | slacks.transposed().among_least(1))
            found.append(Pairs(i + rows.start, j, block[i, j]))
        return Cheapest(minima, Pairs.joined(found))

    def c_transform(self, g: Floats) -> Floats:
        """Returns min_j (C_ij - g_j)."""
        result = np.empty((len(g), self.shape[0]))
        for index, potential in enumerate(g):
            for rows, block in self.blocks(index):
                result[index, rows] = (block - potential).min(axis=1)
        return result

    def heaviest_terms(self, v: Floats, eta: float) -> Floats:
        """Returns each row's largest v_j - C_ij / eta, or its log-sum-exp if that is quicker."""
        return -self.c_transform(eta * v[None])[0] / eta

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        """Returns left^T C right for each input. The vectors must not be negative."""
        result = np.zeros(len(left))
        for index in range(len(left)):
            for rows, block in self.blocks(index):
                sums = weighted_sum(right[index], block) if self.forbids else block @ right[index]
                result[index] += weighted_sum(left[index, rows], sums)
        return result

    def transport_cost(
        self, row_sums: Floats, v: Floats, eta: float, operators: "OperatorFactory"
    ) -> Floats:
        """Returns <C, X> for each input, where row i of X is row_sums_i softmax(v - C_i / eta)."""
        means = (self.mean_costs(index, v[index], eta, operators) for index in range(len(v)))
        return np.array([sums @ mean for sums, mean in zip(row_sums, means, strict=True)])

    def mean_costs(self, index: int, v: Floats, eta: float, operators: "OperatorFactory") -> Floats:
        """Returns each row's mean cost under softmax(v - C / eta)."""
        means = np.empty(self.shape[0])
        for rows, block in self.blocks(index):
            exponents = v - block / eta
            softmax = np.exp(exponents - np.maximum(log_sum_exp(exponents), -1e300))
            means[rows] = weighted_sum(softmax, block)
        return means

    def neighbour_cost(self) -> float:
        """Estimates the cost between near neighbours from a sample. The cost must be symmetric."""
        n = self.shape[0]
        sample, nearest = range(0, n, 1 + n // 64), []
        for i in sample:
            row = self.block(i, i + 1)[0]
            nearest.append(np.min(row - row[i], where=row > row[i], initial=np.inf))
        return float(np.sort(nearest)[len(nearest) // 16])

    @cached_property
    def typical_spread(self) -> float:
        """A row's typical range of costs. It comes from a sample, and ignores a few huge costs."""
        n, k = self.shape
        spreads = []
        for i in range(0, n, 1 + n // 8):
            row = self.block(i, i + 1, i % self.matrices)[0, :: 1 + k // 256]
            row = np.sort(row[row < np.inf])
            if len(row):
                spreads.append(min(row[-1] - row[0], 4 * (row[len(row) // 2] - row[0])))
        return float(sorted(spreads)[len(spreads) // 2]) if spreads else 0.0


@dataclass(frozen=True)
class OperatorFactory(ABC):
    """Makes all the operators of one run, for any geometry."""

    threads: int = 1
    allowed_error: float = USUAL_ERROR
    # The relative error that a sum may also have from rounding to float32. Only a solver's
    # operators allow any: the referee, plans, refinements and readings stay in float64.
    rounding: float = 0.0

    @abstractmethod
    def __call__(
        self, geometry: Geometry, meter: Meter | None = None, *, store: bool = False
    ) -> "GibbsOperator":
        """Returns a new operator. With `store`, it may use memory to speed up later sweeps."""

    def allowing(self, error: float) -> Self:
        return replace(self, allowed_error=error)

    def with_rounding(self, rounding: float) -> Self:
        return replace(self, rounding=rounding)


class GibbsOperator(ABC):
    """Sums over a geometry's Gibbs kernel, and charges the work to a meter.

    It is stateful, so it must not be shared. Potentials here are divided by eta, so the plan of (u,
    v) is exp(u_i + v_j - C_ij / eta).
    """

    error = 0.0  # bounds the error of the last sweep's log-sum-exps, apart from rounding

    def __init__(self, geometry: Geometry, meter: Meter, factory: OperatorFactory) -> None:
        self.geometry, self.meter, self.factory = geometry, meter, factory
        self.threads, self.allowed_error = factory.threads, factory.allowed_error
        self._companions: dict[Geometry, GibbsOperator] = {}

    @abstractmethod
    def row_lse(self, v: Floats, eta: float) -> Floats:
        """Returns ln sum_j exp(v_j - C_ij / eta)."""

    @abstractmethod
    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        """Returns `row_lse`, and the log column sums of the plan whose u is `rule(row_lse)`.

        A row that a `PowerRule` gives no mass may be skipped, and its `row_lse` is then arbitrary.
        """

    def sweep_in_two_passes(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        """`sweep` for a rule that needs all the rows first."""
        row_lse = self.row_lse(v, eta)
        return row_lse, self.sweep(v, PowerRule.of_potentials(rule(row_lse)), eta)[1]

    def sweep_work(self, eta: float) -> SweepWork:
        """By default it is that of a stored kernel."""
        entries = math.prod(self.geometry.shape)
        return SweepWork(2.0 * entries, 0.25 * entries)

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        """Returns the entries of each input's row softmax that exceed a threshold.

        The result is None if an input has more than `limit` of them, or if it cannot list them.
        """
        return None

    def large_entries_work(self, eta: float) -> float:
        """Estimates the time of `large_entries` in sweeps. It is 0 if that is about one sweep."""
        return 0.0

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        """Returns one input's `row_lse`, and (n, channels) means under each row's softmax.

        It averages the columns' (k, channels) `values`, or the row's costs if those are None. A row
        with no allowed pair has means of 0.
        """
        if values is not None:
            return means_by_sums(lambda exponents: self.row_lse(exponents, eta), v, values)
        row_lse = self.row_lse(v[None], eta)[0]
        return row_lse, self.geometry.mean_costs(0, v, eta, self.factory)[:, None]

    def mean_costs_at(self, v: Floats, eta: float) -> Floats | None:
        """Returns the mean cost of each row with mass, if the last sweep found them on its way."""
        return None

    def rough(self, eta: float) -> "GibbsOperator | None":
        """Returns a less accurate operator for early sweeps, if there is a far faster one."""
        return None

    def allowing(self, error: float) -> Self:
        """Sets `allowed_error`. That may take effect only when eta next changes."""
        self.allowed_error, self.factory = error, self.factory.allowing(error)
        return self

    @cached_property
    def transposed(self) -> "GibbsOperator":
        return self.factory(self.geometry.transposed(), self.meter, store=True)

    def operator_for(self, geometry: Geometry) -> "GibbsOperator":
        """Returns a cached operator for a second geometry. The caller charges its work."""
        if geometry not in self._companions:
            self._companions[geometry] = self.factory(geometry, store=True)
        return self._companions[geometry]


def means_by_sums(
    row_lse: Callable[[Floats], Floats], v: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Computes `row_means` by a log-sum-exp for each channel, after making it non-negative."""
    lowest = values.min(axis=0)
    sums = row_lse(np.ascontiguousarray(np.vstack([v, v + safe_log((values - lowest).T)])))
    means = np.exp(sums[1:] - np.maximum(sums[0], -1e300)).T + lowest
    return sums[0], np.where(sums[0, :, None] > -np.inf, means, 0.0)
