"""The public cost between the nodes of a graph."""

import math
from typing import Any

import numpy as np

from bench_ot._geometry.cost import Cost
from bench_ot._geometry.graphs.graph_geometry import GivenGraph, GraphGeometry, PathCost
from bench_ot._geometry.graphs.network import Network
from bench_ot._geometry.matrices.sparse import LONGEST_SIDE, from_arguments, stored_pairs
from bench_ot._kernels.graphs.arcs import Arcs
from bench_ot._support import machine
from bench_ot._support.arrays import as_numbers, is_sparse, number
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.pairs import Pairs

SYMMETRIC_WITHIN = 1e-6  # an edge's two lengths may have been rounded to float32
NODE_BYTES, EDGE_BYTES = 100.0, 200.0
LARGEST_COST = 1e250


def _refuse(entries: Pairs, offending: Any, complaint: str, advice: str = "") -> None:
    if offending.any():
        i, j, _ = entries.where(offending)
        raise ValueError(f"lengths has {complaint} at index {i[0]}, {j[0]}{advice}")


def _node_count(shape: tuple[int, ...], entries: int) -> int:
    if len(shape) != 2 or not 0 < shape[0] == shape[1] < LONGEST_SIDE:
        raise ValueError(
            f"lengths must be a square matrix, with a row for each node, not shape {shape}; "
            "for a list of edges, use scipy.sparse.coo_array((lengths, (i, j)), shape=(n, n))"
        )
    needed = NODE_BYTES * shape[0] + EDGE_BYTES * entries
    machine.require_memory(needed, "this graph", "use fewer nodes or edges")
    return shape[0]


def _of_sparse(matrix: Any) -> tuple[Pairs, int]:
    count = _node_count(matrix.shape, matrix.nnz)
    entries = stored_pairs(matrix, "lengths")
    return (entries.where(entries.values != 0) if matrix.dtype == bool else entries), count


def _of_array(given: Any) -> tuple[Pairs, int]:
    array = as_numbers(given, "lengths")
    is_stored = (array != 0) & (array != np.inf)
    count = _node_count(array.shape, int(np.count_nonzero(is_stored)))
    if array.dtype.kind == "f" and np.isposinf(array)[~np.eye(count, dtype=bool)].any():
        zeros = Pairs.of_array(array, array == 0)
        advice = (
            ", where it may be no edge or one of length 0; mark all absent edges alike, and give "
            "edges of length 0 as stored entries of a sparse matrix"
        )
        _refuse(zeros, zeros.rows != zeros.columns, "both inf and 0, the latter", advice)
    entries = Pairs.of_array(array, is_stored)
    return entries.holding(entries.values.astype(np.float64)), count


def _edges(lengths: Any) -> tuple[Pairs, int]:
    """Checks a matrix, or the form that `arguments` gives. Returns its edges and its node count."""
    if isinstance(lengths, dict):
        lengths = from_arguments(lengths)
    entries, count = (_of_sparse if is_sparse(lengths) else _of_array)(lengths)
    if not entries.values.min(initial=0.0) >= 0:
        _refuse(entries, np.isnan(entries.values), "NaN")
        _refuse(entries, entries.values < 0, "a negative length")
    return entries.where((entries.values < np.inf) & (entries.rows != entries.columns)), count


def _network(edges: Pairs, count: int, directed: bool | None) -> Network:
    if directed is not None and not directed:
        return Network.undirected(edges, count)
    arcs = Arcs(*edges, count)
    listed = Pairs(*arcs.listed())
    back = arcs.lengths_of(listed.columns, listed.rows)
    if np.array_equal(back, listed.values):
        return Network(arcs)
    if directed:
        return Network(arcs, Arcs(*listed.transposed(), count))
    differs = np.abs(back - listed.values) > SYMMETRIC_WITHIN * listed.values
    advice = (
        "; give directed=True if an entry leads only from its row to its column, "
        "or directed=False if it leads both ways"
    )
    _refuse(listed, differs, "an entry that differs from its mirror image", advice)
    return Network.undirected(edges, count)


class Graph(Cost, geometry=GraphGeometry):
    """The cost between the nodes of a graph: the length of the shortest path, to a power.

    Nodes that no path joins are a forbidden pair. At power 1 and eta = 0, transport is solved as a
    flow on the edges, and needs no matrix. docs/graphs.md says more.

    Parameters
    ----------
    lengths : SciPy sparse matrix or array_like
        Of shape (n, n): entry (i, j) is the length of the edge from node i to node j. In a sparse
        matrix every stored entry is an edge, even one of length 0, and of repeated entries the
        shortest counts. In an array, either 0 or ``inf`` means no edge. The diagonal is ignored.
    power : float, default 1
        The power of the path's length. 1 gives the Wasserstein-1 distance, and 2 the square of the
        Wasserstein-2 distance.
    directed : bool, optional
        With True an edge leads only from i to j. With False it leads both ways, and the shorter of
        (i, j) and (j, i) counts. By default `lengths` must be symmetric.

    Raises
    ------
    ValueError
        If `lengths` is not square, holds NaN or a negative length, marks absent edges by both 0 and
        ``inf``, or is not symmetric while `directed` is not given.

    Examples
    --------
    The way from node 0 to node 2 is shorter through node 1 than along their own edge.

    >>> graph = bo.Graph([[0, 1, 5], [1, 0, 2], [5, 2, 0]])
    >>> bo.solve(bo.Transport([1, 0, 0], [0, 0, 1], graph, eta=0)).transport_cost
    3.0
    """

    _inner: GraphGeometry

    @ignoring_float_errors
    def __init__(self, lengths: Any, power: float = 1.0, *, directed: bool | None = None) -> None:
        power = number(power, "power")
        if not (directed is None or isinstance(directed, bool | np.bool_)):
            raise ValueError(f"directed must be True, False or None, not {directed!r}")
        edges, count = _edges(lengths)
        longest = float(edges.values.max(initial=0.0)) * count
        if longest > 1 and max(power, 1) * math.log(longest) > math.log(LARGEST_COST):
            raise ValueError(f"a path might cost more than {LARGEST_COST:g}; rescale the lengths")
        nodes = np.arange(count)
        sides = lengths.get("between", [...] * 2) if isinstance(lengths, dict) else [...] * 2
        metric = PathCost(_network(edges, count, directed), power)
        super().__init__(GivenGraph(nodes[sides[0]], nodes[sides[1]], metric))

    @property
    def lengths(self) -> Any:
        """The edges as they were read, in a SciPy ``csr_array``. It is symmetric if undirected."""
        network = self._inner.network
        return network.listed().as_scipy((network.count, network.count))

    @property
    def power(self) -> float:
        """The power of a path's length."""
        return self._inner.metric.power

    @property
    def directed(self) -> bool:
        """Whether some edge has another length one way than the other, or leads only one way."""
        return self._inner.network.is_directed
