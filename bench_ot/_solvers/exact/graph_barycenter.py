"""Exact barycenters on a graph at power 1, with no distances between its nodes.

Interior points give the barycenter and the potentials, and the simplex each input's flow to it.
"""

import contextlib
import importlib
from collections.abc import Generator, Iterator

import numpy as np

from bench_ot._geometry.graphs.graph_geometry import GraphGeometry
from bench_ot._geometry.meter import ScaledMeter
from bench_ot._geometry.protocols import HasRows
from bench_ot._plans.rerouted import Infeasible
from bench_ot._plans.sparse import SparsePlans
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import barycenter, graph_paths
from bench_ot._solvers.exact.interior import on_edges
from bench_ot._solvers.exact.transport_lp import TransportLp
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Mask
from bench_ot._support.pairs import Pairs, Routed

FIRST_TRY, SHARPER = 1e-9, 20.0  # the gap at which an answer is tried, and its fall to the next
DUST = 10.0  # times the gap: so much of the barycenter's mass may be what the barrier holds up
# With more flops in a factorisation for each pair of each input, stored distances are faster.
MOST_FLOPS = 600.0


def _transports(task: Task, graph: GraphGeometry, nu: Floats) -> tuple[Floats, list[Pairs]]:
    """Returns each input's potentials at all the nodes, and its plan to the barycenter."""
    potentials, plans, columns = [], list[Pairs](), np.flatnonzero(nu)
    for mu in task.mu:
        part = graph.select(np.array([0]), rows := np.flatnonzero(mu), columns)
        meter = ScaledMeter(task.meter, len(rows) * len(columns) / (task.mu.size * task.k))
        lp = TransportLp(part, mu[rows], nu[columns], meter, task.threads)
        nodes = graph.row_nodes[rows], graph.column_nodes[columns]
        flows = graph_paths.OnNetwork(lp, graph.network, *nodes)
        flow = flows.optimum()
        i, j, masses = flows.solution(flow).plan
        potentials.append(flow.potentials)
        plans.append(Routed.along(flow.forest.parents, Pairs(rows[i], columns[j], masses)))
    return np.array(potentials), plans


def _at_nodes(task: Task, graph: GraphGeometry) -> Floats:
    return np.array([np.bincount(graph.row_nodes, mu, graph.network.count) for mu in task.mu])


def _of_a_majority(task: Task, graph: GraphGeometry, voters: Mask) -> tuple[Floats, list[Pairs]]:
    """By the triangle inequality, a measure with half of the weight is itself a barycenter."""
    nu = _at_nodes(task, graph)[voters.argmax(), graph.column_nodes]
    y, plans = _transports(task, graph, nu)
    y[voters] = -(task.weights[~voters] @ y[~voters]) / task.weights[voters].sum()
    return -y.take(graph.column_nodes, axis=1), plans


def _tidied(task: Task, graph: GraphGeometry, nu: Floats, dust: float) -> Floats:
    """Drops the lightest nodes, and gives each component just the mass that it must have."""
    order, (rows, columns) = np.argsort(nu), graph.components()
    nu, due = nu.copy(), np.bincount(rows, task.mu[0], columns.max() + 1)
    nu[order[nu[order].cumsum() < dust]] = 0.0
    totals = np.bincount(columns, nu)[columns]
    return nu * np.divide(due[columns], totals, out=np.zeros_like(nu), where=totals > 0)


def _candidates(task: Task, graph: GraphGeometry) -> Iterator[tuple[Floats, list[Pairs]]]:
    network, voters = graph.network, (task.mu == task.mu[task.weights.argmax()]).all(axis=1)
    if voters.all() or (not network.is_directed and task.weights @ voters >= 0.5):
        yield _of_a_majority(task, graph, voters)
        return
    if not network.listed().values.any():
        return
    with task.off_the_clock():
        importlib.import_module("scipy.linalg")
    equations, due = on_edges.FlowEquations(network, task.m, graph.column_nodes), FIRST_TRY
    is_slow = isinstance(graph, HasRows) and equations.flops > MOST_FLOPS * task.mu.size * task.k
    if is_slow or memory.shortfall(equations.bytes, "the factorisation"):
        return
    for gap, x, y in on_edges.steps(equations, _at_nodes(task, graph), task.weights, task.k):
        task.meter.charge(1)
        if gap < due:
            nu = _tidied(task, graph, equations.split(x)[1], DUST * gap)
            _, plans = _transports(task, graph, nu)
            yield -y.take(graph.column_nodes, axis=1), plans
            due = gap / SHARPER


def solve(task: Task) -> Generator[barycenter.Answer, None, barycenter.Answer]:
    """What it cannot prove optimal is left to the method for any cost."""
    graph = task.geometry
    assert isinstance(graph, GraphGeometry)
    with contextlib.suppress(FloatingPointError, Infeasible):
        for g, entries in _candidates(task, graph):
            if barycenter.is_proved(task, g, SparsePlans(graph, entries)):
                return g, entries
    return (yield from barycenter.solve(task))
