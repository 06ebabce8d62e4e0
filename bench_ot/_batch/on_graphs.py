"""Finds a graph's shortest paths once, for all the pairs of some measures on it."""

import dataclasses

import numpy as np

from bench_ot._batch.measures import Measures
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.graphs.graph_geometry import FEW_SEARCHES, GraphGeometry
from bench_ot._kernels.small.packed import is_small


def on_used_nodes(
    geometry: Geometry, sides: list[Measures], eta: float, *, is_divergence: bool
) -> tuple[Geometry, list[Measures]]:
    """Narrows a graph's cost to the nodes with mass, unless the pairs will be solved as flows."""
    if not isinstance(geometry, GraphGeometry):
        return geometry, sides
    used = [np.unique(side.points) for side in (sides[0], sides[-1])]
    n, k = (round(side.usual_size) for side in (sides[0], sides[-1]))
    pairs = len(sides[0]) * len(sides[-1])
    are_many_small = is_small(n, k) and min(map(len, used)) < FEW_SEARCHES * pairs / 2
    if not eta and geometry.is_flow(n, k) and not are_many_small:
        return geometry, sides
    if is_divergence:
        used = [np.union1d(*used)] * 2
    parts = [None if len(nodes) == geometry.network.count else nodes for nodes in used]
    return geometry.select(np.array([0]), *parts), [
        dataclasses.replace(side, points=np.searchsorted(kept, side.points))
        for side, kept in zip(sides, used, strict=False)
    ]
