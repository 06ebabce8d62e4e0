"""All the pairs of a matrix of distances, numbered so that they can be solved in blocks."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bench_ot._batch import measures, pairs
from bench_ot._batch.measures import Measures
from bench_ot._batch.pairs import Collection, Solved
from bench_ot._batch.self_terms import require_one_rho, require_symmetry, without_rounding
from bench_ot._engine.goal import Goal
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._problems.penalties import Penalties
from bench_ot._solvers.core import small
from bench_ot._support import deadline, machine
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.files import digest_of
from bench_ot._support.host import ignoring_float_errors

MIRRORED_WITHIN = 1e-13
BLOCK_ENTRIES, PAIR_OVERHEAD = 2e8, 2000  # about a second's work
ENOUGH_BLOCKS, ENOUGH_PAIRS = 16, 256  # to keep a cluster busy, and a machine's threads


def gathered(given: Any, cost: Any, others: Any) -> tuple[Geometry, list[Measures]]:
    """From the arguments of `distances`."""
    lists = {"measures": given} | ({} if others is None else {"others": others})
    if isinstance(cost, str):
        return measures.of_clouds(lists, cost)
    geometry = geometry_of(as_cost(cost))
    if geometry.matrices > 1:
        raise ValueError("distances take one cost matrix, not a list of them")
    if others is None and len(set(geometry.shape)) > 1:
        raise ValueError(
            "the cost is {} x {}: without others it must be square".format(*geometry.shape)
        )
    named = enumerate(lists.items())
    return geometry, [
        measures.on_support(rows, name, geometry, axis) for axis, (name, rows) in named
    ]


class Block(NamedTuple):
    number: int
    values: Floats
    statuses: NDArray[np.uint8]


@dataclass(frozen=True)
class Layout:
    """First each measure with itself, for a divergence. Then the matrix, row by row."""

    height: int
    width: int
    is_divergence: bool
    is_mirrored: bool  # then only the upper triangle is solved
    first_target: int  # the measure of its first column

    @property
    def selves(self) -> int:
        return self.first_target + self.width if self.is_divergence else 0

    @cached_property
    def first_columns(self) -> Indices:
        rows = np.arange(self.height)
        return rows + self.is_divergence if self.is_mirrored else 0 * rows

    @cached_property
    def row_starts(self) -> Indices:
        return self.selves + np.append(0, (self.width - self.first_columns).cumsum())

    @property
    def total(self) -> int:
        return int(self.row_starts[-1])

    def pairs(self, numbers: Indices) -> tuple[Indices, Indices]:
        """Their sources and their targets."""
        rows = np.maximum(np.searchsorted(self.row_starts, numbers, "right") - 1, 0)
        targets = self.first_target + self.first_columns[rows] + numbers - self.row_starts[rows]
        is_self = numbers < self.selves
        return np.where(is_self, numbers, rows), np.where(is_self, numbers, targets)

    def name(self, number: int) -> str:
        [source], [target] = self.pairs(np.array([number]))
        if number >= self.selves:
            return f"({source}, {target - self.first_target})"
        is_row = number < self.height
        return f"{f'row {number}' if is_row else f'column {number - self.height}'} with itself"


@dataclass(frozen=True)
class Work:
    """Everything that a block needs, here or on another machine."""

    collection: Collection
    layout: Layout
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
        sources, targets, first_target, is_square = sides[0], sides[-1], 0, len(sides) == 1
        height, width = len(sources), len(targets)
        machine.require_memory(20.0 * height * width, "the matrix", "give fewer measures at a time")
        asymmetry = geometry.asymmetry() if is_divergence or is_square else math.inf
        if is_divergence:
            require_symmetry(asymmetry)
            require_one_rho(rho)
        if is_divergence and not is_square:
            sources = targets = sources.followed_by(targets)
            first_target = height
        is_mirrored = is_square and (is_divergence or asymmetry <= MIRRORED_WITHIN)
        is_mirrored &= not rho or rho.rows == rho.columns
        layout = Layout(height, width, is_divergence, is_mirrored, first_target)
        return cls(Collection(geometry, sources, targets, eta, rho), layout, goal)

    @cached_property
    def block_size(self) -> int:
        own = self.collection
        size = int(
            BLOCK_ENTRIES / (own.sources.usual_size * own.targets.usual_size + PAIR_OVERHEAD)
        )
        size = max(size, ENOUGH_PAIRS if own.shared_kernel else 1)
        return min(size, max(self.layout.total // ENOUGH_BLOCKS + 1, ENOUGH_PAIRS))

    @property
    def blocks(self) -> range:
        return range(math.ceil(self.layout.total / self.block_size))

    def span(self, block: int) -> range:
        """The numbers of its pairs."""
        return range(self.layout.total)[block * self.block_size : (block + 1) * self.block_size]

    def fingerprint(self) -> str:
        """Of all that decides a block's content."""
        own, layout = self.collection, self.layout
        shape = layout.height, layout.width, layout.is_divergence, layout.is_mirrored
        stated = own.geometry.stored(), own.sources.arrays, own.targets.arrays, own.eta
        soft = [list(own.rho), own.sources.totals, own.targets.totals] if own.rho else []
        return digest_of(
            [*stated, *soft, shape, self.block_size, self.goal.target.tol, self.goal.max_passes]
        )


@ignoring_float_errors
def solve_block(work: Work, number: int, threads: int, seconds: float = math.inf) -> Block:
    span = work.span(number)
    with deadline.within(seconds):
        left, right = work.layout.pairs(np.arange(span.start, span.stop))
        solved = Solved(work.collection, left, right, work.goal, threads)
    objectives, costs = solved.verdicts[:, small.OBJECTIVE :].T.copy()
    if work.collection.rho:
        lifted, is_known = work.collection.lifted(left, right, objectives), np.isfinite(objectives)
        objectives = np.where(is_known, lifted.own, objectives)
        costs = np.where(is_known, np.exp(lifted.log_mass) * costs, costs)
    return Block(number, objectives if work.layout.is_divergence else costs, solved.statuses)


class Tally:
    """The blocks that have come in so far."""

    def __init__(self, work: Work) -> None:
        self._work, total = work, work.layout.total
        self._values = np.full(total, np.nan)
        self._statuses = np.full(total, pairs.OUT_OF_TIME, np.uint8)
        self.missing = set(work.blocks)

    def add(self, block: Block) -> None:
        span = self._work.span(block.number)
        self._values[span.start : span.stop] = block.values
        self._statuses[span.start : span.stop] = block.statuses
        self.missing.discard(block.number)

    @property
    def is_cut_short(self) -> bool:
        return bool((self._statuses == pairs.OUT_OF_TIME).any())

    def complaint(self) -> str | None:
        if not len(missed := np.flatnonzero(self._statuses)):
            return None
        name, statuses = self._work.layout.name, self._statuses
        misses = ((name(int(number)), pairs.STATUSES[statuses[number]]) for number in missed)
        return pairs.complaint(len(missed), len(statuses), "pairs", misses) + (
            " Such an entry is its best iterate's, inf if no plan is feasible, or NaN if unsolved."
        )

    def matrix(self) -> Floats:
        layout, collection, values = self._work.layout, self._work.collection, self._values
        matrix, selves = np.zeros((layout.height, layout.width)), values[: layout.selves]
        for row, first in enumerate(layout.first_columns.tolist()):
            own = values[layout.row_starts[row] : layout.row_starts[row + 1]]
            if layout.is_divergence:
                halves = (selves[row] + selves[layout.first_target + first :]) / 2
                mass = collection.sources.totals[row] if collection.rho else 1.0
                own = without_rounding(own, halves, collection.eta, self._work.goal, mass)
            matrix[row, first:] = own
            if layout.is_mirrored:
                matrix[first:, row] = own
        return matrix
