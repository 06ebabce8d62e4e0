"""A minimum-cost flow on arcs of any length and unbounded capacity, by the network simplex.

From a tree of shortest paths it takes few pivots, if the mass mostly drifts one way. If it does
not, each pivot moves a large part of the tree. The method then starts again: from interior points
if the graph suits them, and else with the potentials boxed in, as in `any_cost`, which keeps the
trees small until their flows are nearly right.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.graphs.network import Network
from bench_ot._kernels.exact.simplex import Simplex
from bench_ot._kernels.graphs.trees import Forest
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._solvers.exact.interior import crossover
from bench_ot._solvers.exact.transport_lp import ROUNDOFF, ROUNDOFF_SHARE
from bench_ot._support.arrays import ROUNDING, Floats, Indices
from bench_ot._support.pairs import Pairs

EFFORT = 2**22  # visits of nodes and arcs between two checks of the deadline
FIRST_EFFORT = 2**24  # the flow is then given out, to be the answer if the run is cut short
# For each node, the first attempt may take so many visits times the root of the node count, or the
# second figure if that is less.
PATIENCE, MOST_PATIENCE = 12.0, 1500.0
AFTER_CROSSOVER = 2.0  # times as many, before interior points are asked for a better start
FIRST_WIDTH, WIDENING = 1.0, 3.0  # of the boxes, in typical lengths
OUTSIZED = 100.0  # times the flow's cost: a longer arc without flow leaves the basis
RESTARTS = 3


class Flow(NamedTuple):
    """It runs on a forest, from higher potentials to lower ones."""

    forest: Forest
    upwards: Floats  # from each node to its parent; a root holds what its tree has left over
    potentials: Floats
    is_optimal: bool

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

    def _heaviest(self, labels: Indices) -> Indices:
        """Returns a node for each label. Rounding errors do least harm there."""
        most, chosen = np.zeros(len(labels)), np.full(len(labels), -1)
        np.maximum.at(most, labels, self._masses)
        nodes = np.flatnonzero(self._masses == most[labels])
        chosen[labels[nodes]] = nodes
        return chosen[chosen >= 0]

    def spanning(self, edges: Network) -> Forest:
        """Returns a tree of shortest paths along these edges in each component."""
        return Forest(edges.nearest(self._heaviest(self._network.components("weak")))[2])

    def pivoted(self, forest: Forest, effort: float = math.inf) -> Flow:
        """Pivots from a forest whose trees are balanced, to the optimum if the effort allows."""
        upwards = np.where(forest.parents >= 0, forest.subtree_sums(self._supplies), 0.0)
        lengths = self._lengths(forest, upwards)
        lengths[lengths == np.inf] = self._missing
        simplex = Simplex(self._supplies)
        simplex.start_from_forest(forest.parents, forest.order, upwards, lengths)
        simplex.offer(*self._arcs)
        is_optimal, forest = self._pivot(simplex, effort), Forest(simplex.parents)
        forest = forest.rerooted(self._heaviest(forest.roots()))
        return Flow(forest, forest.subtree_sums(self._supplies), simplex.potentials, is_optimal)

    def in_boxes(self) -> Forest:
        """Any node may trade mass with a hub, at a price a little beyond its last potential."""
        count, lengths = len(self._supplies), self._arcs.values
        nodes, hub = np.arange(count), np.full(count, count)
        supplies, centres = np.append(self._supplies, 0.0), np.zeros(count)
        forest, sample = Forest(np.append(hub, -1)), lengths[:: 1 + len(lengths) // 1000]
        width = FIRST_WIDTH * float(np.median(sample[sample > 0])) if sample.any() else 1.0
        widest, masses = 4 * count * self._network.diameter_bound, np.append(self._masses, 0.0)
        width = min(width, widest) or 1.0
        for rounds in itertools.count():
            upwards = np.append(forest.subtree_sums(supplies)[:count], 0.0)
            is_top = forest.parents[:count] == count
            parents, traded = np.where(is_top, -1, forest.parents[:count]), upwards[:count][is_top]
            unmoved, own = np.abs(traded), forest.subtree_sums(masses)[:count][is_top]
            is_done = unmoved.sum() <= ROUNDOFF and (unmoved <= ROUNDOFF_SHARE * own).all()
            if is_done or (rounds and width > WIDENING * widest):
                break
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
        if unmoved.sum() > FEASIBLE:
            raise Infeasible(unmoved.sum() / 2)
        return Forest(parents)

    def restart(self, flow: Flow) -> Forest | None:
        """Returns a forest to go on from, if rounding has spoilt the flow or its potentials."""
        forest, upwards, parents = flow.forest, flow.upwards, flow.forest.parents
        lengths, amounts = self._lengths(forest, upwards), np.abs(upwards)
        is_real = amounts > 4 * ROUNDING * forest.subtree_sums(self._masses)
        is_usable = is_real & (lengths < np.inf)
        cost = amounts[is_usable] @ lengths[is_usable]
        is_cut = ~is_real & (lengths > OUTSIZED * cost)
        if is_cut.any():
            # Such an arc carries nothing, and takes the digits of the potentials beyond it.
            for cut in (is_cut, is_cut & (amounts == 0)):
                rest = Forest(np.where(cut, -1, parents))
                if np.abs(rest.subtree_sums(self._supplies)[rest.parents < 0]).sum() <= ROUNDOFF:
                    break
            return rest
        # A light flow loses its direction once a heavy one has come and gone on its arc.
        tails, heads = _ends(parents, upwards)
        is_uphill = is_real & (parents >= 0) & (flow.potentials[tails] < flow.potentials[heads])
        is_off_centre = self._masses @ np.abs(flow.potentials) > OUTSIZED**2 * cost
        return forest if is_uphill.any() or is_off_centre else None

    def on_real_arcs(self, flow: Flow) -> Flow:
        """Drops what rounding has left on arcs that the graph lacks."""
        is_missing = self._lengths(flow.forest, flow.upwards) == np.inf
        if not is_missing.any():
            return flow
        forest = Forest(np.where(is_missing, -1, flow.forest.parents))
        return flow._replace(forest=forest, upwards=forest.subtree_sums(self._supplies))

    def if_feasible(self, flow: Flow) -> list[Flow]:
        return [self.on_real_arcs(flow)] if self.is_feasible(flow) else []

    def is_feasible(self, flow: Flow) -> bool:
        is_lost = (flow.forest.parents < 0) | (self._lengths(flow.forest, flow.upwards) == np.inf)
        return bool(np.abs(flow.upwards[is_lost]).sum() <= FEASIBLE)


def flows(
    network: Network, a: Floats, b: Floats, charge: Callable[[float], None]
) -> Iterator[Flow]:
    """Yields flows of the masses a at the nodes to b. Only the last is marked as optimal.

    `charge` is told how many arcs were priced.
    """
    problem, size = _Problem(network, a, b, charge), network.count + 1000
    patience = size * min(PATIENCE * math.sqrt(size), MOST_PATIENCE)
    flow = problem.pivoted(problem.spanning(network.either_way()), min(patience, FIRST_EFFORT))
    if not flow.is_optimal and patience > FIRST_EFFORT:
        yield from problem.if_feasible(flow)
        flow = problem.pivoted(flow.forest, patience - FIRST_EFFORT)
    with contextlib.suppress(FloatingPointError):
        for edges in () if flow.is_optimal else crossover.forests(network, a - b, charge):
            if (
                flow := problem.pivoted(problem.spanning(edges), AFTER_CROSSOVER * patience)
            ).is_optimal:
                break
            yield from problem.if_feasible(flow)
    if not (flow.is_optimal and problem.is_feasible(flow)):
        flow = problem.pivoted(problem.in_boxes())
    for _ in range(RESTARTS):
        if (forest := problem.restart(flow)) is None:
            break
        before, flow = flow, problem.pivoted(forest)
        if np.array_equal(flow.forest.parents, before.forest.parents):
            break
    yield problem.on_real_arcs(flow)
