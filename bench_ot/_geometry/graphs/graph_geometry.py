"""A power of the length of the shortest path, from some nodes of a graph to others."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bench_ot._geometry import offsets
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.computed import COPIES, Computed, PartlyStored, Stored
from bench_ot._geometry.graphs.network import LANDMARKS, Network
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import HasComponents, HasRoutes
from bench_ot._kernels.graphs.trees import Forest
from bench_ot._support.arrays import Floats, Indices, Mask
from bench_ot._support.pairs import Routed

# So many distances are solved on in less time than a flow takes, if they need so few searches.
FEW_PAIRS, FEW_SEARCHES = 2**14, 32
LARGE_PART = 32  # a smaller share of a matrix is always copied, since sweeps need its rows
LONG_SEARCH = 2e7  # nodes that are visited
SEARCH_WORK = 60.0  # the nanoseconds of a search, for each node


class PathCost(NamedTuple):
    network: Network
    power: float

    def of_lengths(self, lengths: Floats) -> Floats:
        """Raises them to the power, in place."""
        lengths **= self.power
        return lengths

    def costs(self, x: Indices, y: Indices) -> Floats:
        return np.ascontiguousarray(self.of_lengths(self.network.table(x, y)))

    def flipped(self) -> "PathCost":
        return PathCost(self.network.reversed(), self.power)


class GraphGeometry(Computed, HasComponents, HasRoutes):
    kind = "Graph"
    metric: PathCost
    most_whole = 2**17
    may_be_negative = _is_expected = False

    def forms(self) -> tuple[type[Computed], type[PartlyStored], type[Stored]]:
        return GraphGeometry, PartlyStoredGraph, StoredGraph

    @property
    def network(self) -> Network:
        return self.metric.network

    @property
    def row_nodes(self) -> Indices:
        return self._x

    @property
    def column_nodes(self) -> Indices:
        return self._y

    def __repr__(self) -> str:
        network, power = self.metric
        arcs = len(network.arcs)
        edges = f"{arcs} directed edges" if network.is_directed else f"{arcs // 2} edges"
        return f"Graph({network.count} nodes, {edges}{f', power={power:g}' * (power != 1)})"

    def arguments(self) -> dict[str, Any]:
        network, power = self.metric
        arcs, nodes = network.listed(), np.arange(network.count)
        edges = arcs if network.is_directed else arcs.where(arcs.rows < arcs.columns)
        lengths = {"shape": [network.count] * 2, **edges._asdict()}
        if not (np.array_equal(self._x, nodes) and np.array_equal(self._y, nodes)):
            lengths["between"] = [self._x, self._y]
        return {"lengths": lengths, "power": power, "directed": network.is_directed}

    def is_flow(self, n: int, k: int) -> bool:
        is_found_soon = min(n, k) <= max(FEW_SEARCHES, 2 * FEW_PAIRS / self.network.count)
        return self.metric.power == 1 and not (n * k <= FEW_PAIRS and is_found_soon)

    @property
    def is_large_flow(self) -> bool:
        return self.is_flow(*self.shape) and min(self.shape) * self.network.count > LONG_SEARCH

    def is_own_transpose(self, x: Indices, y: Indices) -> bool:
        return not self.network.is_directed and np.array_equal(x, y)

    def asymmetry(self) -> float:
        return 0.0 if self.is_own_transpose(self._x, self._y) else math.inf

    def is_symmetric(self) -> bool:
        return self.is_own_transpose(self._x, self._y) and not self.forbids

    def symmetrised(self, eta: float) -> tuple[Geometry, Floats]:
        return Geometry.symmetrised(self, eta)

    def _as_matrix(self) -> DenseGeometry:
        n, k = self.shape
        self._expect_all()
        if k < n:
            return DenseGeometry.of([self.metric.flipped().costs(self._y, self._x).T])
        return DenseGeometry.of_rows(self.shape, self._computed)

    def clouds(self) -> tuple[list[Floats], list[Floats]]:
        return [self.network.coordinates[self._x]], [self.network.coordinates[self._y]]

    @property
    def pass_work(self) -> float:
        n, k = self.shape
        searched = 0 if isinstance(self, Stored) else n * self.network.count
        return n * k * (6 + 0.1 * LANDMARKS) + SEARCH_WORK * searched

    @cached_property
    def forbids(self) -> bool:
        """In a directed graph that is not strongly connected, it may say so in vain."""
        if self.network.is_connected:
            return False
        return bool(np.ptp(self.network.components("strong")[np.r_[self._x, self._y]]))

    def components(self) -> tuple[Indices, Indices]:
        labels = self.network.components("weak")
        return labels[self._x], labels[self._y]

    def _gaps(self, rows: Any, columns: Any) -> tuple[Floats, Floats]:
        """Returns each row's distance to the nearest of some columns, and the converse."""
        back = self.network.reversed().nearest(self._y[columns])[0][self._x]
        return back, self.network.nearest(self._x[rows])[0][self._y]

    def partners(self, index: int, rows: Mask, columns: Mask) -> tuple[Mask, Mask]:
        back, forth = self._gaps(rows, columns)
        return rows & (back < np.inf), columns & (forth < np.inf)

    @cached_property
    def loose_range(self) -> tuple[float, float]:
        network, power = self.metric
        longest = network.diameter_bound
        if 2 * max(self.shape) < network.count:  # they may lie close together
            longest = min(network.longest_through(self._x[0], self._x, self._y), longest)
        return 0.0, float(np.float64(longest) ** power)

    def without_offsets(
        self, has_mass: Mask, eta: float, constraint: Floats | None
    ) -> tuple[Geometry, Offsets] | None:
        if (not eta and self.is_flow(*self.shape)) or not offsets.matter(self.span, 0.0, eta):
            return None
        if math.prod(self.shape) > self.most_whole:  # it is early to find all the paths
            farthest = max(gaps[gaps < np.inf].max(initial=0.0) for gaps in self._gaps(..., ...))
            if not offsets.matter(farthest**self.metric.power, self.typical_spread, eta):
                return None
        return super().without_offsets(has_mass, eta, constraint)

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        """A sample of single rows does not make it compute its matrix."""
        if stop - start == 1 and not self.is_known:
            return self._computed(start, stop)
        self._expect_all()
        return super().block(start, stop)

    def costs_between(self, index: int, rows: Indices, columns: Indices) -> Floats:
        self._expect_all()
        return super().costs_between(index, rows, columns)

    def _expect_all(self) -> None:
        if not (self._is_expected or self.is_known):
            self.network.expect(self._x, self._y)
            self._is_expected = True

    def c_transform(self, g: Floats) -> Floats:
        is_read_sooner = self.is_known and math.prod(self.shape) < 100 * len(self.network.arcs)
        if self.metric.power != 1 or is_read_sooner:
            return super().c_transform(g)
        backwards = self.network.reversed()
        return np.array([backwards.nearest(self._y, -potential)[0][self._x] for potential in g])

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        if self.is_known:
            return super().pair_costs(index, rows, columns)
        return self.metric.of_lengths(self.network.distances(self._x[rows], self._y[columns]))

    def route_costs(self, plan: Routed) -> Floats:
        network, (sources, targets) = self.network, (self._x[plan.rows], self._y[plan.columns])
        lengths = np.full(len(sources), np.inf)
        if plan.parents.size:
            if plan.parents.shape != (network.count,):
                raise ValueError("a plan's routes must give a parent for each node of the graph")
            lengths = Forest(plan.parents).path_lengths(network.arcs, sources, targets)
        if (lacking := lengths == np.inf).sum() * network.count > LONG_SEARCH:
            back, away = network.through(sources[lacking][0])
            lengths[lacking] = back[sources[lacking]] + away[targets[lacking]]
        if (lacking := lengths == np.inf).any():
            lengths[lacking] = network.distances(sources[lacking], targets[lacking])
        return self.metric.of_lengths(lengths)


class GivenGraph(GraphGeometry):
    """A user's graph. Once a problem has needed all its distances, it keeps them for later ones."""

    _all_pairs: Computed | None = None

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> Computed:
        if self._whole:
            return super().select(inputs, rows, columns)
        kept, (x, y) = self._all_pairs, self._points(rows, columns)
        is_all, is_known = rows is None and columns is None, kept is not None and kept.is_known
        if kept and is_known and (is_all or self.has_room_for(len(x) * len(y))):
            return kept.select(inputs, rows, columns)
        selected = super().select(inputs, rows, columns)
        if is_all and isinstance(selected, Stored):
            self._all_pairs = selected
        return selected


class PartlyStoredGraph(GraphGeometry, PartlyStored):
    pass


class StoredGraph(GraphGeometry, Stored):
    @property
    def kept_bytes(self) -> int:
        """A flow never asks for the matrix, so that takes no room from others until it is known."""
        return self.nbytes * self.is_known

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> Any:
        """A symmetric matrix may fill the memory alone. Its large parts are then found again."""
        x, y = self._points(rows, columns)
        is_large = math.prod(self.shape) / LARGE_PART < len(x) * len(y) < math.prod(self.shape)
        is_alone = self.is_own_transpose(self._x, self._y)
        if is_large and is_alone and not self.has_room_for(len(x) * len(y), COPIES + 1):
            return GraphGeometry(x, y, self.metric, self)
        return super().select(inputs, rows, columns)
