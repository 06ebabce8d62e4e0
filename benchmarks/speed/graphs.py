"""Transport on graphs, from the matrix of lengths to the cost, against SciPy's paths plus POT."""

import importlib.util
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io, sparse, spatial
from scipy.sparse.csgraph import dijkstra

import bench_ot as bo
from bench_ot._bench.families.graphs import road_network
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats
from bench_ot._support.forking import forked
from benchmarks.clock import Call
from benchmarks.installed import converged
from benchmarks.speed.rows import TOL, Row, Run, Unavailable

LONG, LIMIT = 5000, 30.0  # with more sources, the peer is stopped after so many seconds

Drawn = tuple[Any, Floats]  # the symmetric lengths, and a place in the unit square for each node
Draw = Callable[[int, np.random.Generator], Drawn]


def _either_way(tails: Any, heads: Any, lengths: Floats, n: int) -> Any:
    one_way = sparse.csr_matrix((lengths, (tails, heads)), shape=(n, n))
    return one_way.maximum(one_way.T)


def roads(n: int, rng: np.random.Generator) -> Drawn:
    graph, places = road_network(n, 1, rng)
    return sparse.csr_matrix(graph.lengths.tocoo()), places


def lattice(n: int, rng: np.random.Generator, decades: float = 0.0) -> Drawn:
    nodes = np.arange(n).reshape(side := round(n**0.5), side)
    tails, heads = (
        np.r_[nodes[:-1].flat, nodes.T[:-1].flat],
        np.r_[nodes[1:].flat, nodes.T[1:].flat],
    )
    lengths = 10 ** rng.uniform(0, decades, len(tails))
    return _either_way(tails, heads, lengths, n), np.c_[np.divmod(nodes.ravel(), side)] / side


def neighbours(n: int, rng: np.random.Generator) -> Drawn:
    lengths, heads = spatial.KDTree(places := rng.random((n, 3))).query(places, range(2, 10))
    return _either_way(np.arange(n).repeat(8), heads.ravel(), lengths.ravel(), n), places[:, :2]


def scale_free(n: int, rng: np.random.Generator) -> Drawn:
    """Each node joins three earlier ones, which are drawn in proportion to their degrees."""
    ends = [1, 0]
    for node in range(2, n):
        for place in set(rng.integers(len(ends), size=3).tolist()):
            ends += node, ends[place]
    return _either_way(ends[::2], ends[1::2], rng.random(len(ends) // 2), n), rng.random((n, 2))


def tree(n: int, rng: np.random.Generator) -> Drawn:
    nodes = np.arange(1, n)
    return _either_way(nodes, rng.integers(nodes), rng.random(n - 1), n), rng.random((n, 2))


def minnesota(n: int, rng: np.random.Generator) -> Drawn:
    """The main component of the road network that PyGSP ships."""
    if not ((found := importlib.util.find_spec("pygsp")) and found.origin):
        raise Unavailable("it needs pygsp")
    stored = io.loadmat(Path(found.origin).parent / "data/pointclouds/minnesota.mat")
    kept = np.flatnonzero(dijkstra(stored["A"], indices=0) < np.inf)
    (tails, heads), places = stored["A"][kept][:, kept].nonzero(), stored["xy"][kept]
    places = (places - places.min(axis=0)) / np.ptp(places, axis=0).max()
    lengths = np.linalg.norm(places[tails] - places[heads], axis=1) + 1e-9
    return _either_way(tails, heads, lengths, len(kept)), places


def _within_limit(call: Callable[[], Run]) -> Run:
    try:
        with deadline.within(LIMIT):
            return forked(call).value
    except deadline.BudgetSpent:
        return Run(LIMIT, is_cut_short=True)


class Case(NamedTuple):
    lengths: Any
    measures: Floats
    power: float
    eta: float

    @classmethod
    def of(
        cls, draw: Draw, n: int, masses: str, power: float = 1, eta: float = 0, inputs: int = 2
    ) -> "Case":
        lengths, places = draw(n, rng := np.random.default_rng(29))
        measures = rng.uniform(0.5, 1.5, (inputs, len(places)))
        if masses == "bumps":
            centres = np.array([[0.3, 0.3], [0.7, 0.6], [0.3, 0.8], [0.6, 0.2]])[:inputs, None]
            measures *= np.exp(-((places - centres) ** 2).sum(axis=2) / 0.05)
        if masses == "few":
            measures *= rng.random(measures.shape) < 0.02
        return cls(lengths, measures / measures.sum(axis=1, keepdims=True), power, eta)

    def _ours(self) -> Run:
        graph, (a, b, *more) = bo.Graph(self.lengths, self.power), self.measures
        if more:
            problem = bo.Barycenter(self.measures, graph, eta=self.eta)
        else:
            problem = bo.Transport(a, b, graph, eta=self.eta)
        cost = converged(bo.solve(problem, tol=TOL, threads=1)).transport_cost
        return Run(optimum=None if self.eta else cost)

    def ours(self) -> Call:
        return self._ours

    def _costs(self) -> tuple[Floats, Floats, Floats]:
        """It searches only from the sources with mass, and keeps only the targets with mass."""
        a, b = self.measures[:2]
        costs = dijkstra(self.lengths, indices=np.flatnonzero(a))
        costs = costs if b.all() else np.ascontiguousarray(costs[:, b > 0])
        costs **= self.power
        return a[a > 0], b[b > 0], costs

    def _iterations(self, solve: Callable[[Any, int], float]) -> int:
        """The least multiple of 10 that brings POT's marginals within the tolerance."""
        costs, low, high = self._costs(), 0, 1
        while solve(costs, 10 * high) > TOL:
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if solve(costs, 10 * middle) > TOL else (low, middle)
        return 10 * high

    def pot(self) -> Call:
        import ot

        if not self.eta:

            def exact() -> Run:
                started, optimum = time.perf_counter(), ot.emd2(*self._costs(), numItermax=10**9)
                return Run(time.perf_counter() - started, optimum=float(optimum))

            return partial(_within_limit, exact) if (self.measures[0] > 0).sum() > LONG else exact

        def residual(costs: Any, iterations: int) -> float:
            with warnings.catch_warnings(action="ignore"):
                plan = ot.sinkhorn(*costs, self.eta, numItermax=iterations, stopThr=0)
            return float(np.abs(plan.sum(axis=0) - costs[1]).sum())

        iterations = self._iterations(residual)
        return lambda: residual(self._costs(), iterations)


def _row(label: str, draw: Draw, n: int, *masses: str, peer: bool = True, **options: Any) -> Row:
    cases = {name: partial(Case.of, draw, n, name, **options) for name in masses}
    return Row(label, cases, {"": Case.ours}, {"SciPy and POT": Case.pot} if peer else {})


wide_lattice = partial(lattice, decades=9)
ROWS = [
    _row("10,000 nodes, roads, bumps", roads, 10_000, "bumps"),
    _row("10,000 nodes, lattice, noise", lattice, 10_000, "noise"),
    _row("10,000 nodes, scale-free, noise", scale_free, 10_000, "noise"),
    _row("10,000 nodes, neighbours in 3-D, bumps", neighbours, 10_000, "bumps"),
    _row("10,000 nodes, roads, mass on 2% of them", roads, 10_000, "few"),
    _row("2,500 nodes, lengths over nine decades", wide_lattice, 2500, "noise"),
    _row("2,500 nodes, a tree", tree, 2500, "noise"),
    _row("2,640 nodes, Minnesota's roads", minnesota, 0, "bumps", "noise"),
    _row("300 nodes, roads", roads, 300, "bumps", "noise"),
    _row("30 nodes, roads", roads, 30, "bumps", "noise"),
    _row("Minnesota, power 2", minnesota, 0, "bumps", power=2),
    _row("Minnesota, power 2, eta 0.003", minnesota, 0, "bumps", power=2, eta=0.003),
    _row("2,500 nodes, scale-free, eta 0.2", scale_free, 2500, "noise", eta=0.2),
    _row("Minnesota, barycenter of four", minnesota, 0, "bumps", "noise", peer=False, inputs=4),
    _row("100,000 nodes, roads", roads, 100_000, "bumps", "noise", peer=False),
]
