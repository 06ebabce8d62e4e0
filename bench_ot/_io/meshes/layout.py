"""Places a graph's nodes in the plane, so that their distances resemble those along its edges."""

from typing import Any

import numpy as np

from bench_ot._support import deadline
from bench_ot._support.arrays import Floats

PIVOTS = 16
MOST_LAID_OUT = 30  # components; the nodes of smaller ones are scattered over their squares


def _pivot_mds(lengths: Any) -> Floats:
    """Classical scaling from the distances to a few nodes (Brandes and Pich 2007)."""
    from scipy.sparse.csgraph import dijkstra

    gaps, rows = dijkstra(lengths, directed=False, indices=0), list[Floats]()
    for _ in range(PIVOTS):
        deadline.poll()
        rows.append(dijkstra(lengths, directed=False, indices=gaps.argmax()))
        gaps = np.minimum(gaps, rows[-1]) if len(rows) > 1 else rows[0]
    squares = np.square(np.transpose(rows) / (np.max(rows) or 1.0))
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    values, axes = np.linalg.eigh(squares.T @ squares)
    # The product's singular values are those of squared lengths, so half of their power is undone.
    return squares @ axes[:, :-3:-1] / np.maximum(values[:-3:-1], 1e-9 * values[-1] or 1.0) ** 0.25


def of_graph(lengths: Any) -> Floats:
    """Each component gets a square whose area is its share of the nodes, the largest first."""
    from scipy.sparse.csgraph import connected_components

    lengths = lengths.tocsr()
    labels = connected_components(lengths, directed=False)[1]
    sizes, places = np.bincount(labels), np.zeros((len(labels), 2))
    members = np.split(np.argsort(labels, kind="stable"), sizes.cumsum()[:-1])
    rng, width = np.random.default_rng(0), 1.3 * len(labels) ** 0.5
    left = top = row_height = 0.0
    for rank, component in enumerate(np.argsort(-sizes, kind="stable")):
        nodes, side = members[component], sizes[component] ** 0.5
        if rank < MOST_LAID_OUT:
            own = _pivot_mds(lengths[nodes][:, nodes])
            own = (own - own.min(axis=0)) / (np.ptp(own, axis=0).max() or 1.0)
        else:
            own = rng.random((len(nodes), 2))
        if left + side > width:
            left, top, row_height = 0, top + 1.1 * row_height, 0
        places[nodes] = (own * side + [left, top]) * [1, -1]
        left, row_height = left + 1.1 * side, max(row_height, side * max(own[:, 1].max(), 0.2))
    return places
