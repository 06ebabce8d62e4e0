"""A minimum-cost flow on arcs of any length and unbounded capacity, by the network simplex.

From a tree of shortest paths it takes few pivots, if the mass mostly drifts one way. If it does
not, each pivot moves a large part of the tree. The method then starts again with the potentials
boxed in, as in `any_cost`, which keeps the trees small until their flows are nearly right.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.graphs.network import Network
from bench_ot._kernels.exact.simplex import Simplex
from bench_ot._kernels.graphs.trees import Forest
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._solvers.exact.transport_lp import ROUNDOFF
from bench_ot._support.arrays import ROUNDING, Floats, Indices
from bench_ot._support.pairs import Pairs

EFFORT = 2**22  # visits of nodes and arcs between two checks of the deadline
PATIENCE = 5.0  # the first attempt may take so many visits, times the node count to the power 1.5
FIRST_WIDTH, WIDENING = 1.0, 3.0  # of the boxes, in typical lengths
OUTSIZED = 100.0  # times the flow's cost: a longer arc without flow leaves the basis
RESTARTS = 3


class Flow(NamedTuple):
    """It runs on a forest, from higher potentials to lower ones."""

    forest: Forest
    upwards: Floats  # from each node to its parent; a root holds what its tree has left over
    potentials: Floats

    def arcs(self) -> Pairs:
        """Returns the tails, heads and amounts of the arcs with flow."""
        tails, heads = _ends(self.forest.parents, self.upwards)
        return Pairs(tails, heads, np.abs(self.upwards)).where(
            (self.forest.parents >= 0) & (self.upwards != 0)
        )


def _ends(parents: Indices, upwards: Floats) -> tuple[Indices, Indices]:
    """Returns the tail and the head of each node's arc. One without flow points to the parent."""
    nodes, is_up = np.arange(len(parents)), upwards >= 0
    return np.where(is_up, nodes, parents), np.where(is_up, parents, nodes)


class _Problem:
    def __init__(
        self, network: Network, a: Floats, b: Floats, charge: Callable[[float], None]
    ) -> None:
        self._network, self._arcs, self._charge = network, network.listed(), charge
        self._supplies, self._masses = a - b, a + b
        # In place of an arc that the graph lacks, the basis holds one that no path is as long as.
        self._missing = 4 * network.diameter_bound * network.is_directed or 1.0

    def _lengths(self, forest: Forest, upwards: Floats) -> Floats:
        lengths = self._network.arcs.lengths_of(*_ends(forest.parents, upwards))
        return np.where(forest.parents >= 0, lengths, 0.0)

    def _pivot(self, simplex: Simplex, effort: float) -> bool:
        while effort > 0:
            priced, is_optimal = simplex.arcs_priced, simplex.improve(int(min(EFFORT, effort)))
            self._charge(simplex.arcs_priced - priced)
            if is_optimal:
                return True
            effort -= EFFORT
        return False

    def heaviest(self, labels: Indices) -> Indices:
        """Returns a node for each label. Rounding errors do least harm there."""
        most, chosen = np.zeros(len(labels)), np.full(len(labels), -1)
        np.maximum.at(most, labels, self._masses)
        nodes = np.flatnonzero(self._masses == most[labels])
        chosen[labels[nodes]] = nodes
        return chosen[chosen >= 0]

    def shortest_paths(self) -> Forest:
        network = self._network
        either_way = network.either_way()
        return Forest(either_way.nearest(self.heaviest(network.components("weak")))[2])

    def optimum(self, forest: Forest, effort: float = math.inf) -> Flow | None:
        """Pivots from a forest whose trees are balanced. It is None if the effort is too little."""
        upwards = np.where(forest.parents >= 0, forest.subtree_sums(self._supplies), 0.0)
        lengths = self._lengths(forest, upwards)
        lengths[lengths == np.inf] = self._missing
        simplex = Simplex(self._supplies)
        simplex.start_from_forest(forest.parents, forest.order, upwards, lengths)
        simplex.offer(*self._arcs)
        if not self._pivot(simplex, effort):
            return None
        forest = Forest(simplex.parents)
        return Flow(forest, forest.subtree_sums(self._supplies), simplex.potentials)

    def in_boxes(self) -> Forest:
        """Any node may trade mass with a hub, at a price a little beyond its last potential."""
        count, lengths = len(self._supplies), self._arcs.values
        nodes, hub = np.arange(count), np.full(count, count)
        supplies, centres = np.append(self._supplies, 0.0), np.zeros(count)
        forest, sample = Forest(np.append(hub, -1)), lengths[:: 1 + len(lengths) // 1000]
        width = FIRST_WIDTH * float(np.median(sample[sample > 0])) if sample.any() else 1.0
        while True:
            upwards = np.append(forest.subtree_sums(supplies)[:count], 0.0)
            is_top = forest.parents[:count] == count
            parents, traded = np.where(is_top, -1, forest.parents[:count]), upwards[:count][is_top]
            if (unmoved := np.abs(traded).sum()) <= ROUNDOFF:
                return Forest(parents)
            if width > 4 * WIDENING * count * (self._network.diameter_bound or 1.0):
                if unmoved > FEASIBLE:
                    raise Infeasible(unmoved / 2)
                return Forest(parents)
            costs = self._network.arcs.lengths_of(*_ends(parents, upwards[:count]))
            costs[is_top] = width + np.where(traded >= 0, 1, -1) * centres[is_top]
            costs[costs == np.inf] = 2 * width
            simplex = Simplex(supplies)
            simplex.start_from_forest(forest.parents, forest.order, upwards, np.append(costs, 0.0))
            trades = Pairs(nodes, hub, width + centres), Pairs(hub, nodes, width - centres)
            simplex.offer(*Pairs.joined([self._arcs, *trades]))
            self._pivot(simplex, math.inf)
            forest, centres = Forest(simplex.parents), simplex.potentials[:count]
            width *= WIDENING

    def restart(self, flow: Flow) -> Forest | None:
        """Returns a forest to go on from, if rounding has spoilt the flow or its potentials."""
        forest = flow.forest.rerooted(self.heaviest(flow.forest.roots()))
        parents, upwards = forest.parents, forest.subtree_sums(self._supplies)
        lengths, amounts = self._lengths(forest, upwards), np.abs(upwards)
        is_real = amounts > 4 * ROUNDING * forest.subtree_sums(self._masses)
        is_usable = is_real & (lengths < np.inf)
        is_cut = ~is_usable & (lengths > OUTSIZED * (amounts[is_usable] @ lengths[is_usable]))
        if is_cut.any():
            # Such an arc carries nothing, and takes the digits of the potentials beyond it.
            for cut in (is_cut, is_cut & ((amounts == 0) | (lengths == np.inf))):
                rest = Forest(np.where(cut, -1, parents))
                if np.abs(rest.subtree_sums(self._supplies)[rest.parents < 0]).sum() <= ROUNDOFF:
                    break
            return rest
        # A light flow loses its direction once a heavy one has come and gone on its arc.
        tails, heads = _ends(parents, upwards)
        is_uphill = is_real & (parents >= 0) & (flow.potentials[tails] < flow.potentials[heads])
        has_moved = self._masses @ np.abs(flow.potentials) > 1e4 * (amounts @ lengths)
        return forest if is_uphill.any() or has_moved else None

    def is_feasible(self, flow: Flow) -> bool:
        is_lost = (flow.forest.parents < 0) | (self._lengths(flow.forest, flow.upwards) == np.inf)
        return bool(np.abs(flow.upwards[is_lost]).sum() <= FEASIBLE)


def solve(network: Network, a: Floats, b: Floats, charge: Callable[[float], None]) -> Flow:
    """Moves the masses a at the nodes to b. `charge` is told how many arcs were priced."""
    problem = _Problem(network, a, b, charge)
    flow = problem.optimum(problem.shortest_paths(), PATIENCE * (network.count + 1000) ** 1.5)
    if flow is None or not problem.is_feasible(flow):
        flow = problem.optimum(problem.in_boxes())
    assert flow is not None
    for _ in range(RESTARTS):
        if (forest := problem.restart(flow)) is None:
            break
        before, flow = flow, problem.optimum(forest)
        assert flow is not None
        if np.array_equal(flow.forest.parents, before.forest.parents):
            break
    forest = flow.forest.rerooted(problem.heaviest(flow.forest.roots()))
    return flow._replace(forest=forest, upwards=forest.subtree_sums(a - b))
