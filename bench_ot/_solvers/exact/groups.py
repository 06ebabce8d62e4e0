"""Groups of a cloud's points, which stand in for their members in a smaller problem."""

from typing import NamedTuple

import numpy as np

from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.clouds.points import in_tree_order
from bench_ot._geometry.line import unpermuted
from bench_ot._kernels.core import algebra
from bench_ot._kernels.exact import groups
from bench_ot._solvers.exact.transport_lp import ROUNDOFF_SHARE, PrimalDual, TransportLp
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

LEAF = 8  # points in a leaf of the k-d tree
STRADDLING = 2.0  # a leaf so many times as wide as those around it has no good centroid


class Groups(NamedTuple):
    """The groups are in tree order."""

    labels: Indices  # each point's group
    shares: Floats  # each point's mass
    masses: Floats
    centroids: Floats

    @classmethod
    def _ordered(cls, labels: Indices, shares: Floats, centroids: Floats) -> "Groups":
        order = in_tree_order(centroids)
        labels = unpermuted(np.arange(len(order)), order)[labels]
        return cls(labels, shares, algebra.sums_by(labels, shares, len(order)), centroids[order])

    @classmethod
    def singles(cls, points: Floats, masses: Floats) -> "Groups":
        return cls(np.arange(len(points)), masses, masses, points)

    @classmethod
    def reordered(cls, points: Floats, masses: Floats) -> "Groups":
        return cls._ordered(np.arange(len(points)), masses, points)

    @classmethod
    def of_duplicates(cls, points: Floats, masses: Floats) -> "Groups":
        # Equal points have equal keys, and sorting these clears most clouds quickly.
        keys = sum(axis * np.e**d for d, axis in enumerate(points.T))
        if np.diff(np.sort(keys)).all():
            return cls.reordered(points, masses)
        order = np.lexsort(points.T)
        is_first = np.r_[True, np.diff(points[order], axis=0).any(axis=1)]
        labels = unpermuted(is_first.cumsum() - 1, order)
        return cls._ordered(labels, masses, points[order[is_first]])

    @classmethod
    def of_neighbours(cls, points: Floats, masses: Floats) -> "Groups":
        """Merges the leaves of a cloud in tree order, except those that straddle a gap."""
        starts = np.arange(0, len(points), LEAF)
        sizes = (np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)).max(1)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(sizes, 4, "reflect"), 9)
        is_first = (sizes > STRADDLING * np.median(around, axis=1)).repeat(LEAF)[: len(points)]
        is_first[starts] = True
        labels, starts = is_first.cumsum() - 1, np.flatnonzero(is_first)
        shares = masses / np.add.reduceat(masses, starts)[labels]
        return cls._ordered(labels, masses, np.add.reduceat(shares[:, None] * points, starts))

    def means(self, values: Floats) -> Floats:
        return np.bincount(self.labels, values) / np.bincount(self.labels)

    def shared_out(self, plan: Pairs) -> Pairs:
        """Turns a plan from the groups into one from their members. A forest stays a forest."""
        if len(self.masses) == len(self.labels):
            members = unpermuted(np.arange(len(self.labels)), self.labels)
            return plan._replace(rows=members[plan.rows])
        # The heaviest member and entry come last, where the group's rounding error does no harm.
        members = np.lexsort((self.shares, self.labels))
        starts = np.r_[0, np.bincount(self.labels).cumsum()]
        rows, columns, flows = plan.where(np.lexsort((plan.values, plan.rows)))
        flows *= self.masses[rows] / plan.row_sums(len(self.masses))[rows]
        entries, places, pieces = groups.shared_out(
            rows, flows, starts, self.shares[members], ROUNDOFF_SHARE
        )
        return Pairs(members[places], columns[entries], pieces)


class Grouped(NamedTuple):
    """Both clouds of a problem, in groups."""

    whole: TransportLp
    rows: Groups
    columns: Groups

    @property
    def _cost(self) -> CloudGeometry:
        assert isinstance(self.whole.geometry, CloudGeometry)
        return self.whole.geometry

    def _between(self, rows: Groups, columns: Groups) -> TransportLp:
        geometry = CloudGeometry(rows.centroids, columns.centroids, self._cost.compiled_norm)
        return self.whole.smaller(geometry, rows.masses, columns.masses)

    def problem(self) -> TransportLp:
        return self._between(self.rows, self.columns)

    def shared_out(self, solution: PrimalDual) -> PrimalDual:
        """Returns a solution of `problem` as one of the whole. Members take their group's g."""
        plan = self.columns.shared_out(self.rows.shared_out(solution.plan).transposed())
        return PrimalDual(solution.g[self.columns.labels], plan.transposed())

    def refined(self, solution: PrimalDual) -> PrimalDual:
        """The same, but with a potential for each column that suits the groups of rows."""
        g, plan = self.shared_out(solution)
        if len(self.columns.masses) < len(g):
            members = Groups.singles(self._cost.embedded_points[1], self.whole.b)
            f = self.problem().shortlists(solution.g, 1).minima
            g = self._between(members, self.rows).shortlists(f, 1).minima
        return PrimalDual(g, plan)
