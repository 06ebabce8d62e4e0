"""Applies a Gauss transform to two clouds as one block, or cluster by cluster if that is faster."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.clouds.points import PRUNED_FROM
from bench_ot._geometry.gauss_transform.block_sums import DirectSum, GaussTransform
from bench_ot._geometry.gauss_transform.clusters import CELL, CellCounts, PointGroup
from bench_ot._geometry.gauss_transform.frame import Frame
from bench_ot._geometry.gauss_transform.parameters import LatticeParameters, best_lattice
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats

ENTRY_WORK, STORED_ENTRY_WORK, SKIPPED_ENTRY_WORK, ROW_WORK = 2.0, 0.8, 0.3, 200.0
CELL_WORK, SINGLE_CELL_WORK = 1.2, 0.5  # the same for an entry in a sweep by cells
LEAST_VISITED = 0.1  # however narrow the kernel, such a sweep visits this share of the pairs
NEGLIGIBLE = 45.0  # a block is skipped if its sums are below e^-45 of the totals
NODE_BYTES = 18.0  # what a transform keeps; it takes as much again while it runs
WORTH_SPLITTING = 3.0  # clusters are tried if one lattice takes this many times the least work
NEAR_CLUSTERS = 2.0  # a guess at how many clusters are near enough to another to matter

BlockSum = GaussTransform | DirectSum
Groups = tuple[list[PointGroup], list[PointGroup]]  # of the rows, and of the columns
Lattice = tuple[Frame, LatticeParameters]
DirectOperators = Callable[[Floats, Floats], GibbsOperator]


def _log_sum(first: Floats, second: Floats) -> Floats:
    """Computes `np.logaddexp`, which is slow, only where both terms matter. That is rare."""
    total = np.maximum(first, second)
    both = np.flatnonzero(np.minimum(first, second) > total - NEGLIGIBLE)
    total[both] = np.logaddexp(first[both], second[both])
    return total


def _work_on(lattice: Lattice | None) -> float:
    return lattice[1].work if lattice else math.inf


class WorkModel:
    """Estimates the work of sweeping two clouds directly and on a lattice."""

    def __init__(self, x: Floats, y: Floats, eta: float, allowed_error: float) -> None:
        self.x, self.y, self.eta, self.allowed_error = x, y, eta, allowed_error

    @cached_property
    def _cell_counts(self) -> tuple[CellCounts, CellCounts]:
        return CellCounts(self.x, self.eta), CellCounts(self.y, self.eta)

    @property
    def _entries(self) -> float:
        (n, k), (rows, columns) = (len(self.x), len(self.y)), self._cell_counts
        return n * min(k, 50 + 2 * k * math.sqrt(rows.collision_rate * columns.collision_rate))

    def cells_work(self, *, single: bool) -> float:
        """Returns the work of one sweep by cells, in float32 or in float64."""
        pairs = len(self.x) * len(self.y)
        visited = min(self._entries + LEAST_VISITED * pairs, pairs)
        return (SINGLE_CELL_WORK if single else CELL_WORK) * visited

    def direct_work(self, storable: float = 0) -> float:
        """Returns the work of one sweep, or of one log-sum-exp, pair by pair."""
        n, k, entries = len(self.x), len(self.y), self._entries
        if entries <= storable:
            return STORED_ENTRY_WORK * entries
        skipped = SKIPPED_ENTRY_WORK * (n * k - entries) * (k < PRUNED_FROM)
        return ENTRY_WORK * entries + skipped + ROW_WORK * (n + k) / 2

    def _least_work(self, points: int, radius: float) -> float:
        lattice = best_lattice([radius] * self.x.shape[1], points, self.allowed_error)
        return lattice.work if lattice else math.inf

    @cached_property
    def least_lattice_work(self) -> float:
        return self._least_work(len(self.x) + len(self.y), 2.0)

    def lattice(self) -> Lattice | None:
        """Returns the best lattice, or None if none is accurate enough and fits in memory."""
        frame = Frame(self.x, self.y, self.eta)
        if not frame.rounding < self.allowed_error / 2:
            return None
        lattice = best_lattice(frame.radii, len(self.x) + len(self.y), self.allowed_error / 2)
        return (frame, lattice) if lattice and memory.fits(2 * self.extra_bytes(lattice)) else None

    def extra_bytes(self, lattice: LatticeParameters) -> float:
        """As many nodes as there are points count among the run's vectors."""
        return NODE_BYTES * max(math.prod(lattice.sides) - len(self.x) - len(self.y), 0)

    def _dense_cell_size(self) -> float:
        """Returns how many points of each cloud a cell needs for a lattice to beat direct sums."""
        size = 16.0
        while ENTRY_WORK * size**2 < self._least_work(int(2 * size), CELL / 2):
            size *= 1.5
            if size > len(self.x) + len(self.y):
                break
        return size

    def groups(self) -> Groups:
        size, ratio = self._dense_cell_size(), math.sqrt(len(self.x) / len(self.y))
        return self._cell_counts[0].groups(size * ratio), self._cell_counts[1].groups(size / ratio)

    def between(self, rows: PointGroup, columns: PointGroup) -> "WorkModel":
        return WorkModel(rows.points, columns.points, self.eta, self.allowed_error)


class BlockedTransform:
    """Sums the block of each group of rows with each group of columns that is near enough."""

    def __init__(
        self, model: WorkModel, groups: Groups, direct: DirectOperators, threads: int
    ) -> None:
        self._model, self._groups, self._direct, self._threads = model, groups, direct, threads
        self._blocks: dict[tuple[int, int], BlockSum] = {}
        self._unbuilt: Lattice | None = None  # the lattice of a single block, until its first use
        self.work = math.inf  # the work of one log-sum-exp

    @classmethod
    def best(
        cls, model: WorkModel, limit: float, direct: DirectOperators, threads: int
    ) -> "BlockedTransform | None":
        """Returns the transform of least work, or None unless that is below `limit`."""
        if model.least_lattice_work >= limit:
            return None
        lattice = model.lattice()
        one_block_work = _work_on(lattice)
        if one_block_work > WORTH_SPLITTING * model.least_lattice_work:
            transform = cls(model, model.groups(), direct, threads)
            transform.work = transform._estimated_work()
            if transform.work < min(0.7 * one_block_work, limit):
                return transform
        if lattice is None or one_block_work >= limit:
            return None
        rows, columns = (
            [PointGroup(slice(None), x, x[0], x[0], is_cluster=True)] for x in (model.x, model.y)
        )
        transform = cls(model, (rows, columns), direct, threads)
        transform.work, transform._unbuilt = one_block_work, lattice
        memory.hold(transform, model.extra_bytes(lattice[1]))
        return transform

    def _estimated_work(self) -> float:
        """Assumes that each group pairs with clusters like the one nearest to it in size."""
        work = 0.0
        for groups, others in (self._groups, self._groups[::-1]):
            clusters = [group for group in others if group.is_cluster]
            if not clusters:
                return math.inf
            for group in groups:
                other = min(clusters, key=lambda each: abs(len(each.points) - len(group.points)))
                model = self._model.between(group, other)
                if group.is_cluster:
                    least = min(_work_on(model.lattice()), model.direct_work())
                    work += least * min(NEAR_CLUSTERS, len(clusters)) / 2
                else:
                    within = self._model.between(group, group).direct_work()
                    work += 2 * within + ROW_WORK / 4 * sum(len(each.points) for each in others)
        return work

    def _block(self, row: int, column: int) -> BlockSum:
        if self._unbuilt:
            single = GaussTransform(self._model.x, self._model.y, *self._unbuilt, self._threads)
            self._blocks[0, 0], self._unbuilt = single, None
        if (block := self._blocks.pop((row, column), None)) is None:
            rows, columns = self._groups[0][row], self._groups[1][column]
            model = self._model.between(rows, columns)
            lattice = model.lattice() if rows.is_cluster and columns.is_cluster else None
            if lattice and lattice[1].work < model.direct_work():
                block = GaussTransform(model.x, model.y, *lattice, self._threads)
                memory.hold(block, model.extra_bytes(lattice[1]))
            else:
                block = DirectSum(self._direct(model.x, model.y), model.eta)
        self._blocks[row, column] = block
        if len(self._blocks) > 4 * sum(map(len, self._groups)):  # this cache keeps memory linear
            del self._blocks[next(iter(self._blocks))]
        return block

    def _relevant_blocks(
        self, v: Floats, totals: Floats, *, transpose: bool
    ) -> Iterator[tuple[PointGroup, PointGroup, BlockSum]]:
        """Yields blocks by falling upper bound. The caller adds each one's log-sums to `totals`."""
        groups, others = self._groups[::-1] if transpose else self._groups
        weights = np.array([v[x.members].max() + math.log(len(x.points)) for x in others])
        lows, highs = np.array([x.low for x in others]), np.array([x.high for x in others])
        for index, group in enumerate(groups):
            gaps = np.maximum(np.maximum(lows - group.high, group.low - highs), 0.0)
            costs = np.square(gaps).sum(axis=1) / self._model.eta
            bounds = weights - costs + 1e-14 * (costs + np.abs(weights.clip(-1e300)))
            for other in np.argsort(-bounds).tolist():
                if bounds[other] <= totals[group.members].min() - NEGLIGIBLE:
                    break
                deadline.poll()
                ends = (other, index) if transpose else (index, other)
                yield group, others[other], self._block(*ends)

    def _is_one_block(self) -> bool:
        return isinstance(self._groups[0][0].members, slice)

    def lse(self, v: Floats, *, transpose: bool = False) -> Floats:
        if self._is_one_block():
            return self._block(0, 0).lse(v, transpose=transpose)
        totals = np.full(len(self._model.y if transpose else self._model.x), -np.inf)
        for group, other, block in self._relevant_blocks(v, totals, transpose=transpose):
            more = block.lse(v[other.members], transpose=transpose)
            totals[group.members] = _log_sum(totals[group.members], more)
        return totals

    def means(self, v: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        if self._is_one_block():
            return self._block(0, 0).means(v, values)
        totals = np.full(len(self._model.x), -np.inf)
        means = np.zeros((len(totals), 1 if values is None else values.shape[1]))
        for group, other, block in self._relevant_blocks(v, totals, transpose=False):
            part = None if values is None else values[other.members]
            more, block_means = block.means(v[other.members], part)
            before = totals[group.members]
            totals[group.members] = after = _log_sum(before, more)
            old, new = (np.exp(x - after.clip(-1e300))[:, None] for x in (before, more))
            means[group.members] = old * means[group.members] + new * block_means
        return totals, means
