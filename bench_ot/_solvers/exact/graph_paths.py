"""At power 1 a graph's cost is a path's length, so transport is a minimum-cost flow."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.graphs.graph_geometry import GraphGeometry
from bench_ot._geometry.graphs.network import Network
from bench_ot._kernels.core import algebra
from bench_ot._kernels.graphs.arcs import Arcs
from bench_ot._plans.rerouted import Infeasible
from bench_ot._solvers.exact import network_flow, partial, vertex
from bench_ot._solvers.exact.network_flow import Flow
from bench_ot._solvers.exact.transport_lp import PrimalDual, PrimalDuals, TransportLp
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Indices, shaved
from bench_ot._support.pairs import Pairs, Routed

NODE_BYTES, ARC_BYTES = 300.0, 70.0


def applies(geometry: Geometry) -> bool:
    return isinstance(geometry, GraphGeometry) and geometry.is_flow(*geometry.shape)


def _places(nodes: Indices, count: int) -> Indices:
    places = np.full(count, -1)
    places[nodes] = np.arange(len(nodes))
    return places


class OnNetwork:
    """A problem whose costs are the distances from the nodes `rows` to the nodes `columns`."""

    def __init__(self, lp: TransportLp, network: Network, rows: Indices, columns: Indices) -> None:
        self._lp, self._network, self._rows, self._columns = lp, network, rows, columns
        needed = NODE_BYTES * network.count + ARC_BYTES * len(network.arcs)
        memory.require(needed, "the flow on this graph", "use fewer nodes or edges")
        self._a = algebra.sums_by(rows, lp.a, network.count)
        self._b = algebra.sums_by(columns, lp.b, network.count)

    def _charge(self, arcs: float) -> None:
        """A pass reads all the pairs, or all the arcs if those are more."""
        lp = self._lp
        lp.meter.charge(arcs / max(len(lp.a) * len(lp.b), len(self._network.arcs)))

    def flows(self) -> Iterator[Flow]:
        return network_flow.flows(self._network, self._a, self._b, self._charge)

    def optimum(self) -> Flow:
        return deque(self.flows(), maxlen=1).pop()

    def _best_columns(self, side: TransportLp, g: Floats, points: Indices) -> Indices:
        if side is self._lp:
            best = self._network.reversed().nearest(self._columns, -g)[1][self._rows[points]]
        else:
            best = self._network.nearest(self._rows, -g)[1][self._columns[points]]
        if best.min() < 0:
            raise Infeasible(float(side.a[points[best < 0]].sum()))
        return best

    def solution(self, flow: Flow) -> PrimalDual:
        lp, count = self._lp, self._network.count
        ranks = _places(flow.forest.downstream(flow.upwards), count)
        a, b, left_over = self._a, self._b, np.where(flow.forest.parents < 0, flow.upwards, 0.0)
        supplies = np.clip(a - b - left_over, -b, a)
        i, j, masses = vertex.of_flow(flow.arcs(), ranks, supplies, vertex.staying(a, b))
        plan = Pairs(_places(self._rows, count)[i], _places(self._columns, count)[j], masses)
        g = shaved(-flow.potentials[self._columns], lp.b)
        return vertex.with_every_point(
            lp, PrimalDual(g, vertex.cleaned(lp, plan)), self._best_columns
        )

    def solutions(self, read: Callable[[PrimalDual], PrimalDual], count: int) -> PrimalDuals:
        """Gives each solution as `read` turns it, with its routes among the first nodes."""
        for flow in self.flows():
            (g, plan), parents = read(self.solution(flow)), flow.forest.parents[:count]
            found = PrimalDual(g, Routed.along(np.where(parents < count, parents, -1), plan))
            if not flow.is_optimal:
                yield found
        return found


def solve(lp: TransportLp) -> PrimalDuals:
    graph = lp.geometry
    assert isinstance(graph, GraphGeometry)
    problem = OnNetwork(lp, graph.network, graph.row_nodes, graph.column_nodes)
    return problem.solutions(lambda solution: solution, graph.network.count)


def solve_partial(capped: TransportLp) -> PrimalDuals:
    """Each point gets a node of its own, with an arc to or from its place and one to the dummy."""
    graph, (lp, read) = capped.geometry, partial.as_balanced(capped)
    assert isinstance(graph, GraphGeometry)
    (n, k), count = graph.shape, graph.network.count
    rows, columns = np.split(count + np.arange(len(lp.a) + len(lp.b)), [len(lp.a)])
    links = [
        (rows[:n], graph.row_nodes),
        (graph.column_nodes, columns[:k]),
        (np.tile(rows[:n], len(columns) - k), columns[k:].repeat(n)),
        (rows[n:].repeat(k), np.tile(columns[:k], len(rows) - n)),
    ]
    arcs = Pairs.joined([graph.network.listed(), *(Pairs(i, j, 0.0 * i) for i, j in links)])
    total = int(columns[-1]) + 1
    network = Network(Arcs(*arcs, total), Arcs(*arcs.transposed(), total))
    with partial.in_own_units(capped):
        return (yield from OnNetwork(lp, network, rows, columns).solutions(read, count))
