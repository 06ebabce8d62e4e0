import pytest

from bench_ot._geometry.graphs import graph_geometry
from bench_ot._geometry.graphs.network import Network


@pytest.fixture
def as_if_large(monkeypatch):
    """Small graphs go the way of large ones."""
    monkeypatch.setattr(graph_geometry, "FEW_PAIRS", 0)
    monkeypatch.setattr(graph_geometry.GraphGeometry, "most_whole", 0)


@pytest.fixture
def searches(monkeypatch):
    """Lists how many nodes each call for distances searches from."""
    counts = []

    def counted(method, count):
        def call(network, sources, targets):
            counts.append(count(sources, targets))
            return method(network, sources, targets)

        return call

    table = counted(Network.table, lambda x, y: len(x) * (len(x) <= len(y)))
    monkeypatch.setattr(Network, "table", table)
    monkeypatch.setattr(Network, "distances", counted(Network.distances, lambda x, _: len(x)))
    return counts
