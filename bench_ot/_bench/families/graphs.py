"""Problem families on graphs. A docstring's first line is shown to users."""

import numpy as np

from bench_ot._geometry.graphs.graph import Graph
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.problem import Problem
from bench_ot._problems.transport import Transport
from bench_ot._support.arrays import Floats

SIDE_ROADS, BUMP_WIDTH = 0.25, 0.15


def road_network(size: int, power: float, rng: np.random.Generator) -> tuple[Graph, Floats]:
    """Joins random places in the unit square by a spanning tree and some more Delaunay edges."""
    from scipy import sparse, spatial
    from scipy.sparse.csgraph import minimum_spanning_tree

    if size < 3:
        raise ValueError(f"a road network's size must be at least 3, not {size}")
    places = rng.random((size, 2))
    pointers, heads = spatial.Delaunay(places).vertex_neighbor_vertices
    tails = np.arange(size, dtype=heads.dtype).repeat(np.diff(pointers))
    lengths = np.linalg.norm(places[tails] - places[heads], axis=1)
    is_built = (rng.random(len(tails)) < SIDE_ROADS) & (tails < heads)
    every, side_roads = (
        sparse.csr_array((values, (tails, heads)), shape=(size, size))
        for values in (lengths, lengths * is_built)
    )
    roads = side_roads.maximum(minimum_spanning_tree(every))
    return Graph(roads, power, directed=False), places


def _bumps(places: Floats, count: int, rng: np.random.Generator) -> Floats:
    squares = ((places - rng.uniform(0.2, 0.8, (count, 1, 2))) ** 2).sum(axis=2)
    masses = np.exp(-squares / (2 * BUMP_WIDTH**2)) * rng.uniform(0.5, 1.5, squares.shape)
    return masses / masses.sum(axis=1, keepdims=True)


def roads(size: int = 1000, eta: float = 0.01, seed: int = 0, power: float = 1.0) -> Problem:
    """Transport between two noisy bumps on a random road network of `size` nodes."""
    graph, places = road_network(size, power, rng := np.random.default_rng(seed))
    a, b = _bumps(places, 2, rng)
    return Transport(a, b, graph, eta=eta)


def road_bumps(
    size: int = 500, eta: float = 0.01, seed: int = 0, power: float = 2.0, inputs: int = 4
) -> Problem:
    """Barycenter of noisy bumps on a random road network of `size` nodes."""
    graph, places = road_network(size, power, rng := np.random.default_rng(seed))
    return Barycenter(_bumps(places, inputs, rng), graph, eta=eta)
