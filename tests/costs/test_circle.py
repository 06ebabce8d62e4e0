"""Exact transport on a circle, by sorting."""

import numpy as np
import ot
import pytest

import bench_ot as bo
from bench_ot._kernels.exact import envelope
from bench_ot._solvers.exact import any_cost
from tests.costs.cases import on_torus


def drawn(seed):
    """Points that are spread, clustered, tied or equal, with equal or very uneven masses."""
    rng = np.random.default_rng(seed)
    (n, k), period = rng.integers(1, 40, 2), rng.choice([1e-3, 1, 360])
    k = n if seed % 2 else k
    x, y = (rng.normal(rng.random(), rng.choice([0.01, 0.2, 1]), size) for size in (n, k))
    if seed % 3 == 0:
        x, y = np.round(8 * x) / 8, np.round(8 * y) / 8
    a, b = (rng.random(size) ** [0, 0, 1, 6][seed % 4] for size in (n, k))
    if seed % 7 == 0:
        y, b = x, a
    return period * x, period * y, a / a.sum(), b / b.sum(), period, rng.choice([1, 1.4, 2, 5])


@pytest.mark.parametrize(
    "seeds", [range(40), pytest.param(range(40, 1500), marks=pytest.mark.slow)]
)
def test_it_is_pots_optimum(seeds, stepwise):
    for seed in seeds:
        x, y, a, b, period, power = drawn(seed)
        cost = bo.PointCloud(x, y, "euclidean", power=power, period=period)
        result = bo.solve(bo.Transport(a, b, cost, eta=0), "exact:compiled=off")
        matrix = on_torus(1, power=power)(x[:, None] / period, y[:, None] / period)
        assert result.converged, seed
        expected = pytest.approx(ot.emd2(a, b, matrix), rel=1e-7, abs=1e-11)
        assert result.transport_cost / period**power == expected, seed


@pytest.mark.parametrize("power", [1, 2, 2.5])
@pytest.mark.parametrize("k", [3000, 2777])
def test_it_needs_no_pass_over_the_pairs(power, k, monkeypatch):
    monkeypatch.delattr(any_cost, "solve")
    rng = np.random.default_rng(0)
    x, y = rng.vonmises(3, 1, 3000), rng.vonmises(-2, 4, k)
    cost = bo.PointCloud(x, y, "euclidean", power=power, period=2 * np.pi)
    result = bo.solve(bo.Transport(None, None, cost, eta=0))
    expected = ot.binary_search_circle(x / (2 * np.pi) % 1, y / (2 * np.pi) % 1, p=power, eps=1e-9)
    assert result.converged and result.passes < 0.01
    assert result.transport_cost / (2 * np.pi) ** power == pytest.approx(np.ravel(expected)[0])


@pytest.mark.parametrize("power", [1, 1.4, 2, 5])
@pytest.mark.parametrize("side", [-1, 1])
def test_targets_on_one_half_leave_the_other_unread(power, side):
    """The numbers just beyond the arrays' ends would win, if the c-transform read them."""
    rng = np.random.default_rng(0)
    x, places = np.sort(rng.random(30)) - 0.5, np.sort(side * rng.uniform(0.1, 0.4, 11))
    values = np.r_[-1e6, rng.random(9), -1e6]
    y, own = places[1:-1], values[None, 1:-1]
    expected = (on_torus(1, power=power)(x[:, None], y[:, None]) + own).min(axis=1)
    np.testing.assert_allclose(envelope.minima(x, y, own, 1.0, power, 1.0)[0], expected)
