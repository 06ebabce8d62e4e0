"""Nearly optimal spanning forests for a flow on a large graph with small separators."""

from collections.abc import Callable, Iterator

import numpy as np

from bench_ot._geometry.graphs.network import Network
from bench_ot._kernels.exact import forest
from bench_ot._solvers.exact.interior import on_edges
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs

# Other methods are faster on fewer nodes, unless the graph is so thin that all its cycles are long.
FEWEST_NODES, FEWEST_IF_THIN, THIN_DEGREE = 40_000, 5000, 2.1
DEPTH_POWER = 0.33  # a graph with small separators is at least its size to this power across
MOST_FLOPS = 2e4  # in a factorisation, for each arc
FIRST_GAP, SHARPER = 5e-3, 10.0


def _spanning(network: Network, arcs: Pairs, flows: Floats, potentials: Floats) -> Network:
    """Takes the arcs with flow, cancels their cycles, and joins the rest by the least slacks."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    count, (tails, heads, lengths) = network.count, arcs
    slacks = np.maximum(lengths - potentials[tails] + potentials[heads], 0.0)
    slacks /= np.median(lengths[lengths > 0])
    used = arcs.holding(flows).where(flows > slacks * flows.mean())
    acyclic = Pairs(*forest.without_cycles(*used.where(np.argsort(-used.values)), count))
    deadline.poll()
    ranked = Pairs.joined([arcs.holding(2 + slacks), acyclic.holding(np.ones(len(acyclic.rows)))])
    edges = Network.undirected(ranked, count).listed()
    tree = minimum_spanning_tree(edges.where(edges.rows < edges.columns).as_scipy((count, count)))
    tails, heads = (each.astype(np.intp) for each in tree.nonzero())
    return Network.undirected(Pairs(tails, heads, np.ones(len(tails))), count)


def forests(
    network: Network, supplies: Floats, charge: Callable[[float], None]
) -> Iterator[Network]:
    """Yields ever better ones, or none if interior points do not suit the graph."""
    count, arcs = network.count, len(network.arcs)
    if count < (FEWEST_IF_THIN if arcs < THIN_DEGREE * count else FEWEST_NODES):
        return
    if not network.diameter_bound or network.in_steps.diameter_bound < count**DEPTH_POWER:
        return
    equations, due = on_edges.FlowEquations(network, 1, np.arange(0)), FIRST_GAP
    if equations.flops > MOST_FLOPS * arcs or memory.shortfall(equations.bytes, "the factor"):
        return
    for gap, flows, potentials in on_edges.steps(equations, supplies[None], np.ones(1), 0):
        charge(arcs)
        if gap < due:
            yield _spanning(network, equations.arcs, flows, potentials[0])
            due = gap / SHARPER
