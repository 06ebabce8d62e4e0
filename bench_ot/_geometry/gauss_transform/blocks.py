"""How two clouds are crossed at one eta: whole, or piece by piece, whichever is less work."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.clouds.points import PRUNED_FROM
from bench_ot._geometry.gauss_transform.clusters import CELL, Census, Piece
from bench_ot._geometry.gauss_transform.crossings import Crossing, Direct, GaussTransform
from bench_ot._geometry.gauss_transform.frame import Frame
from bench_ot._geometry.gauss_transform.layout import Layout, best_layout
from bench_ot._support import deadline, machine
from bench_ot._support.arrays import Floats

ENTRY_WORK, STORED_ENTRY_WORK, SKIPPED_ENTRY_WORK, ROW_WORK = 2.0, 0.8, 0.3, 200.0
NEGLIGIBLE = 45.0
NODE_BYTES = 80.0  # four arrays, for a solver and its referee
WORTH_CUTTING = 3.0  # times the work that a bridge's points alone take
PARTNERS = 2.0  # of a cluster, as a guess: pieces that are too far to matter are skipped


def _log_sum(first: Floats, second: Floats) -> Floats:
    """`np.logaddexp` is slow, and for most points one piece is all that counts."""
    total = np.maximum(first, second)
    both = np.flatnonzero(np.minimum(first, second) > total - NEGLIGIBLE)
    total[both] = np.logaddexp(first[both], second[both])
    return total


class Ways(NamedTuple):
    """What a route builds its crossings with."""

    pairwise: Callable[[Floats, Floats], GibbsOperator]
    threads: int


class WorkModel:
    """What it would take to sweep two clouds in each way."""

    def __init__(self, x: Floats, y: Floats, eta: float, allowed_error: float) -> None:
        self.x, self.y, self.eta, self.allowed_error = x, y, eta, allowed_error

    @cached_property
    def _censuses(self) -> tuple[Census, Census]:
        return Census(self.x, self.eta), Census(self.y, self.eta)

    def pairwise_work(self, storable: float = 0) -> float:
        """Of one sweep, or of one log-sum-exp."""
        (n, k), (rows, columns) = (len(self.x), len(self.y)), self._censuses
        entries = n * min(k, 50 + 2 * k * math.sqrt(rows.crowding * columns.crowding))
        if entries <= storable:
            return STORED_ENTRY_WORK * entries
        skipped = SKIPPED_ENTRY_WORK * (n * k - entries) * (k < PRUNED_FROM)
        return ENTRY_WORK * entries + skipped + ROW_WORK * (n + k) / 2

    def _least_work(self, points: int, radius: float) -> float:
        layout = best_layout([radius] * self.x.shape[1], points, self.allowed_error)
        return layout.work if layout else math.inf

    @cached_property
    def least_bridge_work(self) -> float:
        return self._least_work(len(self.x) + len(self.y), 2.0)

    def bridge(self) -> tuple[Frame, Layout] | None:
        frame = Frame(self.x, self.y, self.eta)
        if not frame.rounding < self.allowed_error / 2:
            return None
        layout = best_layout(frame.radii, len(self.x) + len(self.y), self.allowed_error / 2)
        if layout is None or machine.memory_shortfall(NODE_BYTES * math.prod(layout.sides), ""):
            return None
        return frame, layout

    def _crowd(self) -> float:
        """How many points, of each cloud, make a cell worth its share of a lattice."""
        crowd = 16.0
        while ENTRY_WORK * crowd**2 < self._least_work(int(2 * crowd), CELL / 2):
            crowd *= 1.5
            if crowd > len(self.x) + len(self.y):
                break
        return crowd

    def pieces(self) -> tuple[list[Piece], list[Piece]]:
        crowd, ratio = self._crowd(), math.sqrt(len(self.x) / len(self.y))
        return self._censuses[0].pieces(crowd * ratio), self._censuses[1].pieces(crowd / ratio)

    def between(self, rows: Piece, columns: Piece) -> "WorkModel":
        return WorkModel(rows.points, columns.points, self.eta, self.allowed_error)


class BlockedTransform:
    """Each piece of the rows meets each of the columns that is near enough to matter."""

    def __init__(
        self, survey: WorkModel, pieces: tuple[list[Piece], list[Piece]], ways: Ways
    ) -> None:
        self._survey, self._pieces, self._ways = survey, pieces, ways
        self._crossings: dict[tuple[int, int], Crossing] = {}
        self._planned: tuple[Frame, Layout] | None = None  # for the whole clouds, until it is built
        self.work = math.inf  # of one log-sum-exp

    @classmethod
    def best(cls, survey: WorkModel, ways: Ways, limit: float) -> "BlockedTransform | None":
        """None unless one takes less work than the limit."""
        if survey.least_bridge_work >= limit:
            return None
        bridge = survey.bridge()
        whole = bridge[1].work if bridge else math.inf
        if whole > WORTH_CUTTING * survey.least_bridge_work:
            route = cls(survey, survey.pieces(), ways)
            route.work = route._guessed_work()
            if route.work < min(0.7 * whole, limit):
                return route
        if bridge is None or whole >= limit:
            return None
        everything = [
            [Piece(slice(None), points, points[0], points[0], is_crowded=True)]
            for points in (survey.x, survey.y)
        ]
        route = cls(survey, (everything[0], everything[1]), ways)
        route.work = whole
        route._planned = bridge
        return route

    def _guessed_work(self) -> float:
        """Each piece is taken to meet others like the one that is nearest to it in size."""
        work = 0.0
        for own, others in (self._pieces, self._pieces[::-1]):
            clusters = [piece for piece in others if piece.is_crowded]
            if not clusters:
                return math.inf
            for piece in own:
                other = min(clusters, key=lambda each: abs(len(each.points) - len(piece.points)))
                survey = self._survey.between(piece, other)
                if piece.is_crowded:
                    bridge = survey.bridge()
                    least = min(bridge[1].work if bridge else math.inf, survey.pairwise_work())
                    work += least * min(PARTNERS, len(clusters)) / 2
                else:
                    alone = self._survey.between(piece, piece).pairwise_work()
                    work += 2 * alone + ROW_WORK / 4 * sum(len(each.points) for each in others)
        return work

    def _crossing(self, row: int, column: int) -> Crossing:
        if self._planned:
            whole = GaussTransform(
                self._survey.x, self._survey.y, *self._planned, self._ways.threads
            )
            self._crossings[0, 0], self._planned = whole, None
        if (crossing := self._crossings.pop((row, column), None)) is None:
            rows, columns = self._pieces[0][row], self._pieces[1][column]
            survey, ways = self._survey.between(rows, columns), self._ways
            bridge = survey.bridge() if rows.is_crowded and columns.is_crowded else None
            if bridge and bridge[1].work < survey.pairwise_work():
                crossing = GaussTransform(survey.x, survey.y, *bridge, ways.threads)
            else:
                crossing = Direct(ways.pairwise(survey.x, survey.y), survey.eta)
        self._crossings[row, column] = crossing
        if len(self._crossings) > 4 * sum(map(len, self._pieces)):  # memory stays linear
            del self._crossings[next(iter(self._crossings))]
        return crossing

    def _meetings(
        self, v: Floats, totals: Floats, *, back: bool
    ) -> Iterator[tuple[Piece, Piece, Crossing]]:
        """The most promising first. The caller adds each one's log-sums to `totals`."""
        own, others = self._pieces[::-1] if back else self._pieces
        weights = np.array([v[x.members].max() + math.log(len(x.points)) for x in others])
        lows, highs = np.array([x.low for x in others]), np.array([x.high for x in others])
        for index, piece in enumerate(own):
            gaps = np.maximum(np.maximum(lows - piece.high, piece.low - highs), 0.0)
            costs = np.square(gaps).sum(axis=1) / self._survey.eta
            bounds = weights - costs + 1e-14 * (costs + np.abs(weights.clip(-1e300)))
            for other in np.argsort(-bounds).tolist():
                if bounds[other] <= totals[piece.members].min() - NEGLIGIBLE:
                    break
                deadline.poll()
                ends = (other, index) if back else (index, other)
                yield piece, others[other], self._crossing(*ends)

    def _is_whole(self) -> bool:
        return isinstance(self._pieces[0][0].members, slice)

    def lse(self, v: Floats, *, back: bool = False) -> Floats:
        if self._is_whole():
            return self._crossing(0, 0).lse(v, back=back)
        totals = np.full(len(self._survey.y if back else self._survey.x), -np.inf)
        for own, other, crossing in self._meetings(v, totals, back=back):
            more = crossing.lse(v[other.members], back=back)
            totals[own.members] = _log_sum(totals[own.members], more)
        return totals

    def means(self, v: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        if self._is_whole():
            return self._crossing(0, 0).means(v, values)
        totals = np.full(len(self._survey.x), -np.inf)
        means = np.zeros((len(totals), 1 if values is None else values.shape[1]))
        for own, other, crossing in self._meetings(v, totals, back=False):
            part = None if values is None else values[other.members]
            more, their_means = crossing.means(v[other.members], part)
            before = totals[own.members]
            totals[own.members] = after = _log_sum(before, more)
            old, new = (np.exp(x - after.clip(-1e300))[:, None] for x in (before, more))
            means[own.members] = old * means[own.members] + new * their_means
        return totals, means
