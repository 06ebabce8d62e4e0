"""All the pairs of a matrix of distances, numbered so that they can be solved in blocks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bench_ot._batch import by_function, measures, on_graphs, pairs
from bench_ot._batch.losses import require_symmetric_function
from bench_ot._batch.measures import Measures
from bench_ot._batch.pairs import Collection, PairBatch, Statuses, Terms
from bench_ot._batch.self_terms import Halves, divergences, require_one_rho, require_symmetry
from bench_ot._engine.goal import Goal
from bench_ot._geometry.base import MOST_PACKED_ENTRIES, Geometry
from bench_ot._geometry.clouds.function import FunctionGeometry
from bench_ot._geometry.computed import Computed
from bench_ot._problems.penalties import Penalties
from bench_ot._support import deadline, machine, memory
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.files import digest_of
from bench_ot._support.host import ignoring_float_errors
from bench_ot._version import VERSION

MIRRORED_WITHIN = 1e-13
SELF_TERM_SHARE = 1e-5  # times a value's accuracy; symmetric steps give those digits for nothing
BLOCK_ENTRIES, PAIR_OVERHEAD = 2e8, 2000  # about a second's work
SORTED_POINT = 10  # a point on a line takes as long as so many entries
ENOUGH_BLOCKS, ENOUGH_PAIRS = 16, 256  # to keep a cluster busy, and a machine's threads


def gathered(
    given: Any, cost: Any, others: Any, power: float = 1.0, period: Any = None
) -> tuple[Geometry, list[Measures]]:
    """The cost and each side's measures, from the arguments of `distances`."""
    lists = {"measures": given} | ({} if others is None else {"others": others})
    if isinstance(cost, str) or callable(cost):
        return measures.of_clouds(lists, cost, power, period)
    if power != 1 or period is not None:
        raise ValueError(
            "power and period go with a metric for a cost; on one support, give them to PointCloud"
        )
    geometry = measures.single_geometry(cost)
    if others is None and len(set(geometry.shape)) > 1:
        raise ValueError(
            "the cost is {} x {}: without others it must be square".format(*geometry.shape)
        )
    named = enumerate(lists.items())
    sides = [measures.on_support(rows, name, geometry, axis) for axis, (name, rows) in named]
    if isinstance(geometry, FunctionGeometry):
        return by_function.on_used_points(geometry, sides)
    return geometry, sides


class Block(NamedTuple):
    number: int
    values: Floats
    statuses: Statuses


@dataclass(frozen=True)
class PairNumbering:
    """A divergence's self terms, each measure with itself, come first. Then the matrix by rows."""

    height: int
    width: int
    is_divergence: bool
    is_mirrored: bool  # then only the upper triangle is solved
    first_target: int  # the measure of its first column

    @property
    def self_terms(self) -> int:
        return self.first_target + self.width if self.is_divergence else 0

    @cached_property
    def first_columns(self) -> Indices:
        rows = np.arange(self.height)
        return rows + self.is_divergence if self.is_mirrored else 0 * rows

    @cached_property
    def row_starts(self) -> Indices:
        return self.self_terms + np.append(0, (self.width - self.first_columns).cumsum())

    @property
    def total(self) -> int:
        return int(self.row_starts[-1])

    def pairs(self, numbers: Indices) -> tuple[Indices, Indices]:
        """The source and the target of each numbered pair."""
        rows = np.maximum(np.searchsorted(self.row_starts, numbers, "right") - 1, 0)
        targets = self.first_target + self.first_columns[rows] + numbers - self.row_starts[rows]
        is_self = numbers < self.self_terms
        return np.where(is_self, numbers, rows), np.where(is_self, numbers, targets)

    def name(self, number: int) -> str:
        [source], [target] = self.pairs(np.array([number]))
        if number >= self.self_terms:
            return f"({source}, {target - self.first_target})"
        is_row = number < self.height
        return f"{f'row {number}' if is_row else f'column {number - self.height}'} with itself"


@dataclass(frozen=True)
class Work:
    """Everything that a block needs, here or on another machine."""

    collection: Collection
    layout: PairNumbering
    goal: Goal

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        sides: list[Measures],
        eta: float,
        rho: Penalties | None,
        is_divergence: bool,
        goal: Goal,
    ) -> "Work":
        """`sides` are the rows' measures, and the columns' if those are others."""
        geometry, sides = on_graphs.on_used_nodes(geometry, sides, eta, is_divergence=is_divergence)
        sources, targets, first_target, is_square = sides[0], sides[-1], 0, len(sides) == 1
        height, width = len(sources), len(targets)
        machine.require_memory(10.0 * height * width, "the matrix", "give fewer measures at a time")
        asymmetry = geometry.asymmetry() if is_divergence or is_square else math.inf
        if is_divergence:
            require_symmetric_function(geometry)
            require_symmetry(asymmetry)
            require_one_rho(rho)
        if is_divergence and not is_square:
            sources = targets = sources.followed_by(targets)
            first_target = height
        is_mirrored = is_square and (is_divergence or asymmetry <= MIRRORED_WITHIN)
        is_mirrored &= not rho or rho.rows == rho.columns
        layout = PairNumbering(height, width, is_divergence, is_mirrored, first_target)
        goal = goal.adjusted(cost=not is_divergence, objective=is_divergence)
        return cls(Collection(geometry, sources, targets, eta, rho), layout, goal)

    @cached_property
    def block_size(self) -> int:
        collection = self.collection
        n, k = collection.sources.usual_size, collection.targets.usual_size
        entries = SORTED_POINT * (n + k) if collection.curve else n * k
        is_function = isinstance(collection.geometry, FunctionGeometry)  # its costs are stored
        size = int(
            (MOST_PACKED_ENTRIES if is_function else BLOCK_ENTRIES) / (entries + PAIR_OVERHEAD)
        )
        if isinstance(collection.geometry, Computed):  # its kernel must wait for a block's clock
            may_share = collection.eta and math.prod(collection.geometry.shape) <= 4 * n * k
            may_share = may_share and n * k <= MOST_PACKED_ENTRIES
        else:
            may_share = collection.shared_kernel is not None
        size = max(size, ENOUGH_PAIRS if may_share else 1)
        return min(size, max(self.layout.total // ENOUGH_BLOCKS + 1, ENOUGH_PAIRS))

    @property
    def self_blocks(self) -> int:
        """How many blocks hold self terms. They come first, and the others need their values."""
        return math.ceil(self.layout.self_terms / self.block_size)

    @property
    def share(self) -> float:
        return self.goal.accuracy.share if self.goal.accuracy else 0.0

    @property
    def blocks(self) -> range:
        pairs = self.layout.total - self.layout.self_terms
        return range(self.self_blocks + math.ceil(pairs / self.block_size))

    def span(self, block: int) -> range:
        """The numbers of its pairs."""
        numbers, size = range(self.layout.self_terms), self.block_size
        if block >= self.self_blocks:
            numbers, block = (
                range(self.layout.self_terms, self.layout.total),
                block - self.self_blocks,
            )
        return numbers[block * size : (block + 1) * size]

    def fingerprint(self) -> str:
        """A digest of all that decides a block's content."""
        collection, layout = self.collection, self.layout
        shape = layout.height, layout.width, layout.is_divergence, layout.is_mirrored
        sources, targets, rho = collection.sources, collection.targets, collection.rho
        stated = collection.geometry.identity(), sources.arrays, targets.arrays, collection.eta
        unbalanced = [list(rho), sources.totals, targets.totals] if rho else []
        limits = self.block_size, self.goal.target.tol, self.goal.max_passes
        return digest_of([*stated, *unbalanced, shape, *limits, VERSION, self.share])


def _divergences(
    work: Work, left: Indices, right: Indices, threads: int, self_terms: Floats
) -> Terms:
    collection, goal = work.collection, work.goal
    errors = (SELF_TERM_SHARE * work.share + 1e-15) * (np.abs(self_terms) + collection.eta)
    halves = Halves(
        [Terms(self_terms, errors, np.zeros(len(self_terms), np.uint8))] * 2, (left, right)
    )

    def again(_: int, measures: Indices, baselines: Floats) -> Terms:
        batch = PairBatch(collection, measures, measures, goal, threads, baselines=baselines)
        return batch.objectives()

    cross = PairBatch(collection, left, right, goal, threads, baselines=halves.values).objectives()
    return divergences(collection, (left, right), cross, halves, work.share, again)[0]


@ignoring_float_errors
def solve_block(
    work: Work,
    number: int,
    threads: int,
    self_terms: Floats,
    seconds: float = math.inf,
    max_memory: memory.Limit | None = None,
) -> Block:
    """`self_terms` are the values of the blocks that come first, once they are known."""
    span, collection = work.span(number), work.collection
    with deadline.within(seconds), memory.within(max_memory):
        left, right = work.layout.pairs(np.arange(span.start, span.stop))
        if number < work.self_blocks:
            goal = work.goal.adjusted(share=SELF_TERM_SHARE * work.share)
            terms = PairBatch(collection, left, right, goal, threads).objectives()
        elif work.layout.is_divergence:
            terms = _divergences(work, left, right, threads, self_terms)
        else:
            terms = PairBatch(collection, left, right, work.goal, threads).costs()
    return Block(number, terms.values, terms.statuses)


class Tally:
    """Puts each block into the matrix as it comes, so that no work is left for the end."""

    def __init__(self, work: Work) -> None:
        self._work, layout = work, work.layout
        self.self_terms = np.full(layout.self_terms, np.nan)
        # NumPy would ask for huge pages, which a virtual machine can take seconds to find.
        unsolved = bytearray(np.float64(np.nan).tobytes()) * (layout.height * layout.width)
        self.matrix = np.frombuffer(unsolved).reshape(layout.height, layout.width)
        if layout.is_divergence and layout.is_mirrored:
            np.fill_diagonal(self.matrix, 0.0)
        self._missed: dict[int, Statuses] = {}  # the statuses of blocks with a miss
        self.missing = set(work.blocks)

    def add(self, block: Block) -> None:
        layout, span = self._work.layout, self._work.span(block.number)
        if block.number < self._work.self_blocks:
            self.self_terms[span.start : span.stop] = block.values
        else:
            rows, targets = layout.pairs(np.arange(span.start, span.stop))
            self.matrix[rows, targets - layout.first_target] = block.values
            if layout.is_mirrored:
                self.matrix[targets, rows] = block.values
        if block.statuses.any():
            self._missed[block.number] = block.statuses
        self.missing.discard(block.number)

    @property
    def is_cut_short(self) -> bool:
        late = (pairs.OUT_OF_TIME in statuses for statuses in self._missed.values())
        return bool(self.missing) or any(late)

    def _misses(self) -> Iterator[tuple[str, str]]:
        for block in sorted(self.missing | self._missed.keys()):
            span = self._work.span(block)
            statuses = self._missed.get(block, np.full(len(span), pairs.OUT_OF_TIME))
            for place in np.flatnonzero(statuses).tolist():
                yield self._work.layout.name(span[place]), pairs.STATUSES[statuses[place]]

    def complaint(self) -> str | None:
        count = sum(len(self._work.span(block)) for block in self.missing)
        count += sum(int(np.count_nonzero(statuses)) for statuses in self._missed.values())
        if not count:
            return None
        return pairs.complaint(count, self._work.layout.total, "pairs", self._misses()) + (
            " Such an entry is its best iterate's, inf if no plan is feasible, or NaN if unsolved."
        )
