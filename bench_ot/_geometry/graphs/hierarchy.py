"""Distances from many sources, through a contraction hierarchy (Geisberger et al. 2008).

Nodes of low degree are removed round by round, and shortcuts keep the distances among the rest.
Some shortest path then climbs through ever later nodes, and descends through ever earlier ones. So
one sweep over the arcs does several searches at once, with no heap (PHAST: Delling et al. 2011).
"""

import numpy as np

from bench_ot._kernels.graphs import contraction, dijkstra
from bench_ot._kernels.graphs.arcs import Arcs
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, Mask
from bench_ot._support.pairs import Pairs

MOST_GROWTH = 1.6  # of the arcs that are left; a graph without small separators soon exceeds it
MOST_WORK = 80  # the arcs of all the rounds, over the graph's own
CORE = 2.0  # the last nodes are joined directly, by so many arcs for each of the graph's own
SLACK_ARCS = 2000


def _shortcuts(entering: Pairs, leaving: Pairs, count: int) -> Pairs:
    """Joins each arc into a node with each arc out of it. The latter are sorted by that node."""
    degrees = np.bincount(leaving.rows, minlength=count)
    repeats, starts = degrees[entering.columns], (degrees.cumsum() - degrees)[entering.columns]
    second = (starts - (repeats.cumsum() - repeats)).repeat(repeats) + np.arange(repeats.sum())
    lengths = entering.values.repeat(repeats) + leaving.values[second]
    return Pairs(entering.rows.repeat(repeats), leaving.columns[second], lengths)


def _cheap_to_remove(arcs: Pairs, count: int) -> Mask:
    """Marks nodes that need few shortcuts, no two of which are neighbours."""
    ins, outs = (np.bincount(ends, minlength=count) for ends in (arcs.columns, arcs.rows))
    order = np.argsort(added := ins * outs - ins - outs, kind="stable")
    candidates = order[added[order] <= max(added[order[count // 3]], 0)]
    return contraction.independent(arcs.rows, arcs.columns, candidates, count)


class Hierarchy:
    def __init__(self, climbing: Pairs, descending: Pairs, order: Indices) -> None:
        """Nodes are renumbered in the `order` of their removal, so a sweep writes in sequence."""
        self._ranks, self._climbing = np.argsort(order), len(climbing.rows)
        tails, heads, self._lengths = Pairs.joined([climbing, descending])
        self._ends = self._ranks[tails].astype(np.intc), self._ranks[heads].astype(np.intc)

    @classmethod
    def of(cls, given: Arcs) -> "Hierarchy | None":
        """It is None if the shortcuts would be too many."""
        arcs, nodes, size = given, np.arange(given.count), len(given) + SLACK_ARCS
        climbing, descending, order, work = [], [Pairs.none()], [], 0
        while len(nodes) ** 2 > CORE * size:
            deadline.poll()
            if len(arcs) > MOST_GROWTH * size or (work := work + len(arcs)) > MOST_WORK * size:
                return None
            left = Pairs(*arcs.listed()).where(~contraction.have_detours(arcs))
            is_removed = _cheap_to_remove(left, len(nodes))
            leaves, enters = is_removed[left.rows], is_removed[left.columns]
            leaving, entering = left.where(leaves), left.where(enters)
            if np.bincount(leaving.rows, minlength=len(nodes))[entering.columns].sum() > 8 * size:
                return None
            entering = entering.where(np.argsort(-entering.columns, kind="stable"))
            climbing.append(Pairs(nodes[leaving.rows], nodes[leaving.columns], leaving.values))
            descending.append(Pairs(nodes[entering.rows], nodes[entering.columns], entering.values))
            order.append(nodes[is_removed])
            shortcuts = _shortcuts(entering, leaving, len(nodes))
            tails, heads, lengths = Pairs.joined([left.where(~(leaves | enters)), shortcuts])
            nodes, places = nodes[~is_removed], (~is_removed).cumsum() - 1
            arcs = Arcs(places[tails], places[heads], lengths, len(nodes))
        places = np.arange(len(nodes))
        across = dijkstra.Search(arcs).table(places, places, deadline.poll)
        tails, heads, lengths = Pairs.of_array(across, across < np.inf)
        climbing.append(Pairs(nodes[tails], nodes[heads], lengths))
        return cls(Pairs.joined(climbing), Pairs.joined(descending[::-1]), np.r_[*order, nodes])

    def table(self, sources: Indices, targets: Indices) -> Floats:
        arcs = *self._ends, self._lengths, self._climbing, len(self._ranks)
        return contraction.table(*arcs, self._ranks[sources], self._ranks[targets], deadline.poll)
