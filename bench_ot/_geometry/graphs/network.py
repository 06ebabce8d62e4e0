"""A graph's arcs, its components, and the searches for shortest paths in it."""

from functools import cached_property

import numpy as np

from bench_ot._geometry.graphs.hierarchy import Hierarchy
from bench_ot._kernels.graphs import dijkstra
from bench_ot._kernels.graphs.arcs import Arcs
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

LANDMARKS = 8
# A hierarchy takes about as long to make as so many searches for each arc of a usual node, and at
# least as so many steps of a search.
MANY_SEARCHES, MANY_STEPS = 50, 150_000


class Network:
    """An immutable graph. An undirected one has each edge as two arcs."""

    def __init__(self, arcs: Arcs, backwards: Arcs | None = None) -> None:
        """A directed graph also has its arcs `backwards`."""
        self.arcs, self._backwards, self.count = arcs, backwards, arcs.count
        self.is_directed, self.is_much_searched = backwards is not None, False

    @classmethod
    def undirected(cls, edges: Pairs, count: int) -> "Network":
        return cls(Arcs(*Pairs.joined([edges, edges.transposed()]), count))

    def listed(self) -> Pairs:
        """Returns all the arcs: their tails, heads and lengths."""
        return Pairs(*self.arcs.listed())

    @cached_property
    def _reversed(self) -> "Network":
        assert self._backwards is not None
        other = Network(self._backwards, self.arcs)
        vars(other)["_reversed"] = self
        return other

    def reversed(self) -> "Network":
        return self._reversed if self.is_directed else self

    def either_way(self) -> "Network":
        return Network.undirected(self.listed(), self.count) if self.is_directed else self

    @cached_property
    def in_steps(self) -> "Network":
        """The same graph with undirected edges of length 1."""
        return Network.undirected(self.listed().holding(np.ones(len(self.arcs))), self.count)

    def nearest(
        self, sources: Indices, starts: Floats | None = None
    ) -> tuple[Floats, Indices, Indices]:
        """Returns each node's least start plus distance, its source's position, and its parent."""
        starts = np.zeros(len(sources)) if starts is None else np.ascontiguousarray(starts)
        return dijkstra.nearest(self.arcs, np.ascontiguousarray(sources), starts, deadline.poll)

    def table(self, sources: Indices, targets: Indices) -> Floats:
        """Returns the distances from some nodes to others. It searches from the fewer."""
        if len(targets) < len(sources):
            return self.reversed().table(targets, sources).T
        if self.is_much_searched and len(sources) > 1 and self._hierarchy:
            return self._hierarchy.table(sources, targets)
        return dijkstra.Search(self.arcs).table(sources, targets, deadline.poll)

    @cached_property
    def _hierarchy(self) -> Hierarchy | None:
        return Hierarchy.of(self.arcs)

    def expect(self, sources: Indices, targets: Indices) -> None:
        """Notes that all these distances will be asked for, which may be worth a hierarchy."""
        searches, many = (
            min(len(sources), len(targets)),
            MANY_SEARCHES * len(self.arcs) / self.count,
        )
        if self.is_much_searched or searches < many or searches * self.count < MANY_STEPS:
            return
        distances = self.nearest(sources[:1])[0]  # a search ends once it has met its targets
        reached = np.count_nonzero((distances <= distances[targets].max()) & (distances < np.inf))
        if reached * searches >= many * self.count and 8 * reached >= self.count:
            self.is_much_searched = self.reversed().is_much_searched = True

    def distances(self, sources: Indices, targets: Indices) -> Floats:
        """Returns the distance within each pair of nodes."""
        if len(np.unique(targets)) < len(np.unique(sources)):
            return self.reversed().distances(targets, sources)
        order, result = np.argsort(sources), np.empty(len(sources))
        search = dijkstra.Search(self.arcs)
        result[order] = search.pairs(sources[order], targets[order], deadline.poll)
        return result

    def components(self, connection: str) -> Indices:
        """Labels each node with its "weak" or its "strong" component."""
        if self.is_connected:
            return np.zeros(self.count, dtype=np.intp)
        return self._weak if connection == "weak" or not self.is_directed else self._strong

    def _labels(self, connection: str) -> Indices:
        from scipy.sparse.csgraph import connected_components

        matrix = self.listed().as_scipy((self.count, self.count))
        labels: Indices = connected_components(matrix, connection=connection)[1].astype(np.intp)
        return labels

    @cached_property
    def _weak(self) -> Indices:
        return self._labels("weak")

    @cached_property
    def _strong(self) -> Indices:
        return self._labels("strong")

    def through(self, node: int) -> tuple[Floats, Floats]:
        """Returns every node's distance to this one, and from it."""
        away = self.nearest(np.array([node]))[0]
        return self.reversed().nearest(np.array([node]))[0] if self.is_directed else away, away

    def longest_through(self, node: int, sources: Indices, targets: Indices) -> float:
        """Bounds the distances from some nodes to others, by the paths through one node."""
        back, away = self.through(node)
        return float(back[sources].max() + away[targets].max())

    @cached_property
    def _longest_through_one(self) -> float:
        nodes = np.arange(self.count)
        return self.longest_through(0, nodes, nodes)

    @property
    def is_connected(self) -> bool:
        """Whether a path leads from every node to every other."""
        return self._longest_through_one < np.inf

    @cached_property
    def diameter_bound(self) -> float:
        """An upper bound on every finite distance."""
        if self.is_connected:
            return self._longest_through_one
        if not self.is_directed:
            firsts = np.unique(self._weak, return_index=True)[1]
            return 2 * float(self.nearest(firsts)[0].max())
        (tails, _, lengths), longest = self.listed(), np.zeros(self.count)
        np.maximum.at(longest, tails, lengths)
        return float(longest.sum())

    @cached_property
    def coordinates(self) -> Floats:
        """Each node's distances from a few that lie far apart. Near nodes have similar ones."""
        either_way, found, least = self.either_way(), [], np.full(self.count, np.inf)
        for _ in range(LANDMARKS):
            distances = either_way.nearest(np.array([least.argmax()]))[0]
            found.append(np.minimum(distances, 2 * either_way.diameter_bound))
            least = np.minimum(least, found[-1])
        return np.transpose(found) / (either_way.diameter_bound or 1.0)
