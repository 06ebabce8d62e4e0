"""At power 1 a graph's cost is a path's length, so transport is a minimum-cost flow on its edges."""

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.graphs.graph_geometry import GraphGeometry
from bench_ot._geometry.graphs.network import Network
from bench_ot._kernels.graphs.arcs import Arcs
from bench_ot._solvers.exact import network_flow, partial, vertex
from bench_ot._solvers.exact.network_flow import Flow
from bench_ot._solvers.exact.transport_lp import PrimalDual, TransportLp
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


def on_network(
    lp: TransportLp, network: Network, rows: Indices, columns: Indices
) -> tuple[PrimalDual, Flow]:
    """Solves a problem whose costs are the distances between these nodes."""
    count = network.count
    needed = NODE_BYTES * count + ARC_BYTES * len(network.arcs)
    memory.require(needed, "the flow on this graph", "use fewer nodes or edges")
    a, b = np.bincount(rows, lp.a, count), np.bincount(columns, lp.b, count)
    flow = network_flow.solve(network, a, b, lp.charge)
    arcs, ranks = flow.arcs(), _places(flow.forest.downstream(flow.upwards), count)
    i, j, masses = vertex.of_flow(arcs, ranks, a, b)
    plan = vertex.cleaned(lp, Pairs(_places(rows, count)[i], _places(columns, count)[j], masses))

    def best_columns(side: TransportLp, g: Floats, points: Indices) -> Indices:
        if side is lp:
            return network.reversed().nearest(columns, -g)[1][rows[points]]
        return network.nearest(rows, -g)[1][columns[points]]

    g = shaved(-flow.potentials[columns], lp.b)
    return vertex.with_every_point(lp, PrimalDual(g, plan), best_columns), flow


def solve(lp: TransportLp) -> PrimalDual:
    graph = lp.geometry
    assert isinstance(graph, GraphGeometry)
    (g, plan), flow = on_network(lp, graph.network, graph.row_nodes, graph.column_nodes)
    return PrimalDual(g, Routed.along(flow.forest.parents, plan))


def solve_partial(capped: TransportLp) -> PrimalDual:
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
        solution, flow = on_network(lp, network, rows, columns)
    (g, plan), parents = read(solution), flow.forest.parents[:count]
    return PrimalDual(g, Routed.along(np.where(parents < count, parents, -1), plan))
