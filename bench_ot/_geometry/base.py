"""What every geometry offers, and the operator that a run makes from it.

Vectors come as the rows of a 2-D array, one for each input.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from bench_ot._geometry.line import Line
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.row_rules import RowRule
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
WHOLE_ENTRIES = 2**22  # of the largest matrix that is made for the sake of its small parts
# Of a log-sum-exp, where an operator can trade digits for time: as a rule, and in a sweep that only
# looks for a start.
USUAL_ERROR, ROUGH_ERROR = 4e-11, 1e-3


class Cheapest(NamedTuple):
    """What a pass finds at some column potentials g."""

    minima: Floats  # of C_ij - g_j, for each row
    pairs: Pairs  # with their costs; one may come twice


def difference(costs: Floats, others: Floats, scale: float) -> float:
    differ = costs != others
    costs, others = costs[differ], others[differ]
    sizes = np.minimum(np.abs(costs), np.abs(others)) + scale
    return float((np.abs(costs - others) / sizes).max(initial=0.0))


class Geometry(ABC):
    """An n x k cost, or one for each input. It never changes.

    The operations that are not abstract are right for any cost, since they read all of its
    blocks. A geometry overrides those that it can answer faster.
    """

    kind: ClassVar[str]  # its name in an archive
    shape: tuple[int, int]
    matrices = 1
    working_scale = 0.0  # of what a sweep adds to every exponent and takes off again, times eta

    @abstractmethod
    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        """Rows start to stop of input `index`'s cost."""

    @abstractmethod
    def transposed(self) -> "Geometry": ...

    @abstractmethod
    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> "Geometry":
        """The cost of some inputs, between some rows and columns; None stands for all."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """What its public class is rebuilt from: arrays and JSON's types."""

    def stored(self) -> dict[str, Any]:
        return {"kind": self.kind, **self.arguments()}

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
        """One block of all the rows, built within the deadline."""
        whole = np.empty(self.shape)
        for rows, block in self.blocks(index):
            whole[rows] = block
        return whole

    @cached_property
    def entries(self) -> Entries | None:
        """The cost for the kernels that solve a small problem whole, on some of its points."""
        return Entries.of_matrix(self.matrix()) if math.prod(self.shape) <= WHOLE_ENTRIES else None

    def _all_blocks(self) -> Iterator[Floats]:
        return (block for index in range(self.matrices) for _, block in self.blocks(index))

    @cached_property
    def forbids(self) -> bool:
        """Whether some pair costs +inf."""
        return any(block.max() == np.inf for block in self._all_blocks())

    @cached_property
    def range(self) -> tuple[float, float]:
        """The smallest and the largest cost that is finite."""
        low, high = np.inf, -np.inf
        for block in self._all_blocks():
            finite = block[block < np.inf] if self.forbids else block
            low, high = finite.min(initial=low), finite.max(initial=high)
        return float(low), float(high)

    @property
    def loose_range(self) -> tuple[float, float]:
        """Bounds on `range` that take no pass, for where a scale will do."""
        return self.range

    @property
    def span(self) -> float:
        """A bound on the difference of any two finite costs, as cheaply as one can be had."""
        low, high = self.loose_range
        return high - low

    def mean_detour(self, shares: Floats) -> float:
        """Half of `span`, or less if mass from these shares of the columns has less far to go."""
        return self.span / 2

    def has_no_gaps(self, eta: float) -> bool:
        """Whether it is known that steps within the blur lead from any point to any other."""
        return False

    @property
    def may_be_negative(self) -> bool:
        return self.loose_range[0] < 0

    def is_symmetric(self) -> bool:
        """Whether it is one finite cost among one set of points, but for float32's rounding."""
        if self.matrices > 1 or self.forbids or self.shape[0] != self.shape[1]:
            return False
        scale = self.typical_spread - self.range[0]
        for (_, ours), (_, mirrored) in zip(
            self.blocks(0), self.transposed().blocks(0), strict=True
        ):
            with np.errstate(over="ignore"):
                digits = 2.0**-22 if (ours == ours.astype(np.float32)).all() else 1e-14
            # A sum of many float32 terms is off by a share of their size, whatever its own.
            if (np.abs(ours - mirrored) > 1e-5 * (ours + scale) + digits * np.abs(ours)).any():
                return False
        return True

    def asymmetry(self) -> float:
        """The most by which a cost and its mirror image differ, as a share of their size."""
        if self.shape[0] != self.shape[1]:
            return math.inf
        only, points, worst = np.array([0]), np.arange(self.shape[0]), 0.0
        for rows, block in self.blocks(0):
            mirrored = self.select(only, None, points[rows]).matrix().T
            worst = max(worst, difference(block, mirrored, self.typical_spread))
        return worst

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> "tuple[Geometry, Offsets] | None":
        """The cost without its offsets, if they matter and it can find them.

        `has_mass` marks each input's rows. Under `constraint`, if there is one, the inputs' column
        offsets must sum to 0.
        """
        return None

    def symmetrised(self, eta: float) -> "tuple[Geometry, Floats]":
        """A symmetric cost made exactly so, without an offset common to rows and columns."""
        return self, np.zeros(self.shape[0])

    def points_of(self, index: int) -> int:
        """How many of the rows are input `index`'s own."""
        return self.shape[0]

    def of_input(self, index: int) -> "Geometry":
        """One input's cost, on its own rows."""
        if self.matrices == 1:
            return self
        return self.select(np.array([index]), np.arange(self.points_of(index)), None)

    def check_masses(self, masses: Floats, name: str, axis: int, index: int = 0) -> None:
        """Raises unless there is one mass for each row (axis 0) or column."""
        points, side = (self.shape[1], "columns") if axis else (self.points_of(index), "rows")
        if masses.size != points:
            raise ValueError(f"{name} has {masses.size} points but the cost has {points} {side}")

    def check_support(self, masses: Floats | None, axis: int, index: int = 0) -> None:
        """Raises if mass lies where the cost is not defined. None: any point may get some."""
        return None

    def column_order(self, columns: Indices) -> Indices:
        """The order of columns in which sweeps are fastest."""
        return columns

    def exact_row_order(self, rows: Indices) -> Indices:
        """The order of rows in which the problem at eta = 0 is solved and judged fastest."""
        return rows

    @property
    def line(self) -> Line | None:
        """The cost as one between points on a line, if it is."""
        return None

    def allowed(self, index: int) -> Pairs:
        """The pairs that are not forbidden, with their costs, in order."""
        blocks = self.blocks(index)
        return Pairs.joined(Pairs.of_array(x, x < np.inf, rows.start) for rows, x in blocks)

    def partners(self, index: int, rows: Mask, columns: Mask) -> tuple[Mask, Mask]:
        """Those of these rows, and of these columns, that have an allowed pair with the others."""
        leave, reached = np.zeros_like(rows), np.zeros_like(columns)
        for part, block in self.blocks(index):
            usable = (block < np.inf) & rows[part, None] & columns
            leave[part] = usable.any(axis=1)
            reached |= usable.any(axis=0)
        return leave, reached

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        costs = np.empty(len(rows))
        for part, block in self.blocks(index):
            inside = (part.start <= rows) & (rows < part.stop)
            costs[inside] = block[rows[inside] - part.start, columns[inside]]
        return costs

    def cheapest(self, index: int, g: Floats, count: int, threads: int) -> Cheapest:
        """Each row's `count` best pairs, and each column's that is nearest to its row's best."""
        minima, found = np.empty(self.shape[0]), []
        for rows, block in self.blocks(index):
            reduced = block - g
            minima[rows] = reduced.min(axis=1)
            slacks = Pairs.of_array(reduced - minima[rows, None], reduced < np.inf)
            i, j, _ = slacks.where(slacks.among_least(count) | slacks.transposed().among_least(1))
            found.append(Pairs(i + rows.start, j, block[i, j]))
        return Cheapest(minima, Pairs.joined(found))

    def c_transform(self, g: Floats) -> Floats:
        """min_j C_ij - g_j."""
        result = np.empty((len(g), self.shape[0]))
        for index, potential in enumerate(g):
            for rows, block in self.blocks(index):
                result[index, rows] = (block - potential).min(axis=1)
        return result

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        """left^T C right for each input, for vectors that are not negative."""
        result = np.zeros(len(left))
        for index in range(len(left)):
            for rows, block in self.blocks(index):
                sums = weighted_sum(right[index], block) if self.forbids else block @ right[index]
                result[index] += weighted_sum(left[index, rows], sums)
        return result

    def transport_cost(
        self, row_sums: Floats, v: Floats, eta: float, operators: "OperatorFactory"
    ) -> Floats:
        """<C, X> for each input, where X's rows are row_sums times softmax(v - C / eta)."""
        means = (self.mean_costs(index, own, eta, operators) for index, own in enumerate(v))
        return np.array([sums @ own for sums, own in zip(row_sums, means, strict=True)])

    def mean_costs(self, index: int, v: Floats, eta: float, operators: "OperatorFactory") -> Floats:
        """Of each row, under softmax(v - C / eta)."""
        means = np.empty(self.shape[0])
        for rows, block in self.blocks(index):
            exponents = v - block / eta
            softmax = np.exp(exponents - np.maximum(log_sum_exp(exponents), -1e300))
            means[rows] = weighted_sum(softmax, block)
        return means

    def finest_detail(self) -> float:
        """For a symmetric cost, how far apart near neighbours are; from a sample of points."""
        n = self.shape[0]
        sample, lows = range(0, n, 1 + n // 64), []
        for i in sample:
            row = self.block(i, i + 1)[0]
            lows.append(np.min(row - row[i], where=row > row[i], initial=np.inf))
        return float(np.sort(lows)[len(lows) // 16])

    @cached_property
    def typical_spread(self) -> float:
        """A row's usual range of costs, from a sample; a few huge costs do not move it."""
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
    """Makes every operator of one run, whatever the geometry."""

    threads: int = 1
    allowed_error: float = USUAL_ERROR

    @abstractmethod
    def __call__(
        self, geometry: Geometry, meter: Meter | None = None, *, store: bool = False
    ) -> "GibbsOperator":
        """A new operator. With `store` it may spend memory to make later sweeps faster."""

    def allowing(self, error: float) -> Self:
        return replace(self, allowed_error=error)


class GibbsOperator(ABC):
    """Sums over a geometry's Gibbs kernel, charged to a meter. It holds state, so it has one user.

    Potentials here are divided by eta, so the plan of (u, v) is exp(u_i + v_j - C_ij / eta).
    """

    error = 0.0  # of the last sweep's log-sum-exps, beyond rounding

    def __init__(self, geometry: Geometry, meter: Meter, factory: OperatorFactory) -> None:
        self.geometry, self.meter, self.factory = geometry, meter, factory
        self.threads, self.allowed_error = factory.threads, factory.allowed_error
        self._companions: dict[Geometry, GibbsOperator] = {}

    @abstractmethod
    def row_lse(self, v: Floats, eta: float) -> Floats:
        """ln sum_j exp(v_j - C_ij / eta)."""

    @abstractmethod
    def sweep(self, v: Floats, rule: RowRule, eta: float) -> tuple[Floats, Floats]:
        """`row_lse`, and the log column sums of the plan whose u is `rule(row_lse)`.

        A row that a `PowerRule` gives no mass may be skipped, and its `row_lse` is then arbitrary.
        """

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        """Each input's row softmax above a threshold, for the v of the last sweep.

        None if an input has more than `limit` such entries, or if the geometry has no rows.
        """
        return None

    def entries_price(self, eta: float) -> float:
        """How many sweeps' time `large_entries` takes, or 0 if it is about one."""
        return 0.0

    def row_means(self, v: Floats, values: Floats | None, eta: float) -> tuple[Floats, Floats]:
        """For one input: `row_lse`, and (n, channels) means under each row's softmax.

        They are of the columns' (k, channels) values, or with None of the row's costs. A row with
        no partner has means of 0.
        """
        if values is not None:
            return means_by_sums(lambda exponents: self.row_lse(exponents, eta), v, values)
        return self.row_lse(v[None], eta)[0], self.geometry.mean_costs(0, v, eta, self.factory)[
            :, None
        ]

    def rough(self, eta: float) -> "GibbsOperator | None":
        """An operator with few digits, for early sweeps, if it is far faster."""
        return None

    def allowing(self, error: float) -> Self:
        """Sets `allowed_error`, for sweeps at any eta but the last one's."""
        self.allowed_error, self.factory = error, self.factory.allowing(error)
        return self

    @cached_property
    def transposed(self) -> "GibbsOperator":
        return self.factory(self.geometry.transposed(), self.meter, store=True)

    def companion(self, geometry: Geometry) -> "GibbsOperator":
        """The same user's operator for a second geometry. The caller charges its work."""
        if geometry not in self._companions:
            self._companions[geometry] = self.factory(geometry, store=True)
        return self._companions[geometry]


def means_by_sums(
    row_lse: Callable[[Floats], Floats], v: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """`GibbsOperator.row_means`, from a log-sum-exp for each channel once none is negative."""
    lowest = values.min(axis=0)
    sums = row_lse(np.ascontiguousarray(np.vstack([v, v + safe_log((values - lowest).T)])))
    means = np.exp(sums[1:] - np.maximum(sums[0], -1e300)).T + lowest
    return sums[0], np.where(sums[0, :, None] > -np.inf, means, 0.0)
