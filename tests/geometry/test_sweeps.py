"""Every sweep equals a plain log-sum-exp, on every vector path and thread count."""

import functools

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.clouds import cloud
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.given import Dense
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._support.arrays import safe_log
from tests import oracles
from tests.marks import slow
from tests.oracles import logsumexp

SIDES = [1, 2, 3, 7, 13, 31, 37]


def random_cost(kind, rng, inputs):
    n, k = rng.choice([*SIDES, 64, 101], 2)
    if kind == "grid":
        shape = [
            (rng.choice([1, 2, 67, 131, 257]),),
            rng.choice(SIDES, 2),
            rng.choice(SIDES[:4], 3),
        ]
        shape = tuple(shape[rng.integers(3)])
        metric = ["sqeuclidean", "sqeuclidean", "cityblock"][rng.integers(3)]
        cost = bo.Grid(shape, metric, list(rng.uniform(0.5, 2, len(shape))))
    elif kind == "cloud":
        dimension = rng.choice([1, 2, 3, 11])
        metric = ["sqeuclidean", "euclidean", "cityblock"][rng.integers(3)]
        cost = bo.PointCloud(
            rng.normal(size=(n, dimension)), rng.normal(size=(k, dimension)), metric
        )
    else:
        arrays = rng.uniform(-0.3, 0.7, (inputs if rng.random() < 0.4 else 1, n, k))
        if rng.random() < 0.5:
            arrays[:, :, 1:][rng.random((len(arrays), n, k - 1)) < 0.3] = rng.choice(
                [np.inf, 1e200]
            )
        return Dense(list(arrays)), list(arrays) * (inputs // len(arrays)), 1.0
    matrix = oracles.matrix(cost)
    return cost, [matrix] * inputs, np.ptp(matrix) or 1.0


def assert_close(ours, expected, size):
    # Exponents of this size are themselves only known to a few ulp.
    np.testing.assert_allclose(ours, expected, rtol=1e-14, atol=1e-10 + 2e-15 * size)


def expected_sweeps(matrices, eta, spread, rng):
    """For each sweep: v, its row rule, the row log-sums, the rows with mass, the log columns."""
    inputs, (n, k) = len(matrices), matrices[0].shape
    mu = rng.random((inputs, n)) ** rng.choice([1, 60]) * (rng.random((inputs, n)) < 0.7)
    mu[:, 0] += 0.1
    mu /= mu.sum(axis=1, keepdims=True)
    v = rng.normal(size=(inputs, k)) * rng.choice([0, 3, 0.1 * spread / eta])
    if rng.random() < 0.3:
        v[:, 1:][rng.random((inputs, k - 1)) < 0.5] = -np.inf
    log_mu, log_kernels = safe_log(mu), -np.array(matrices) / eta

    def log_columns(u):
        return v + logsumexp(u[:, :, None] + log_kernels, axis=1)

    # Small moves reuse the stored kernel, and large ones must not.
    for move in (0, 0.5, 4, 60, 0.1):
        v = v + move * rng.normal(size=v.shape)
        u, softness = log_mu + move * rng.normal(size=mu.shape), rng.choice([1e-9, 0.01, 0.7])
        rows = logsumexp(v[:, None] + log_kernels, axis=2)
        yield v, PowerRule.of_masses(mu, log_mu), rows, mu > 0, log_columns(log_mu - rows)
        yield v, PowerRule.of_potentials(u), rows, mu > 0, log_columns(u)
        rule = PowerRule(log_mu, softness)
        if move == 0.5:  # as a plain function, which no operator can fuse
            rule = rule.__call__
        yield v, rule, rows, mu > 0, log_columns(log_mu + (softness - 1) * rows)


def check_run_of_sweeps(cost, eta, spread, expected, threads):
    operator, size = CpuOperators(threads)(geometry_of(cost), store=True), spread / eta
    for v, rule, rows, has_mass, columns in expected:
        row_lse, log_q = operator.sweep(v, rule, eta)
        assert_close(row_lse[has_mass], rows[has_mass], size)
        assert_close(log_q, columns, size)
        assert_close(operator.row_lse(v, eta), rows, size)


@functools.cache
def random_run(kind, seed):
    """The vector paths share it, since the oracle takes most of the time."""
    rng = np.random.default_rng(seed)
    cost, matrices, spread = random_cost(kind, rng, rng.choice([1, 2, 3, 9]))
    eta = spread * [1, 1e-2, 2e-3, 5e-4, 1e-4, 1e-6][seed % 6]
    matrices = matrices[:3] if kind == "grid" else matrices
    return cost, eta, spread, list(expected_sweeps(matrices, eta, spread, rng))


@pytest.mark.parametrize("kind", ["grid", "cloud", "dense"])
@pytest.mark.parametrize("seed", range(24))
def test_sweeps_are_exact(vector_path, kind, seed):
    check_run_of_sweeps(*random_run(kind, seed), threads=1 + seed % 3)


@pytest.mark.parametrize("threads", [slow(2), 3])
@pytest.mark.parametrize(
    ("kind", "inputs", "eta"),
    [("dense", 1, 0.02), ("dense", 3, 0.02), ("dense", 1, 1e-4), ("cloud", 1, 1e-3)],
)
def test_threaded_row_sweeps_are_exact(kind, inputs, eta, threads, monkeypatch):
    monkeypatch.setattr(cloud, "STORED_ENTRIES", 300_000)  # some rows stored, most not
    rng = np.random.default_rng(threads)
    n, k = (1601, 1555) if inputs == 1 else (307, 301)
    cost = bo.PointCloud(rng.random((n, 2)), rng.random((k, 2)))
    matrix = oracles.matrix(cost)
    cost = cost if kind == "cloud" else Dense([matrix])
    check_run_of_sweeps(cost, eta, 2.0, expected_sweeps([matrix] * inputs, eta, 2.0, rng), threads)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("eta", [0.05, 1e-3, 1e-5])
def test_threads_do_not_change_a_grids_bits(vector_path, metric, eta):
    rng = np.random.default_rng(0)
    grid, v, mu = (
        bo.Grid((150, 61), metric),
        rng.normal(size=(3, 9150)),
        rng.random((3, 9150)) / 4575,
    )
    one, three = (
        CpuOperators(t)(geometry_of(grid), store=True).sweep(
            v, PowerRule.of_masses(mu, np.log(mu)), eta
        )
        for t in (1, 3)
    )
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("kind", ["grid", "cloud", "dense"])
@pytest.mark.parametrize("seed", range(12))
def test_the_other_operations_match_the_matrix(kind, seed):
    rng = np.random.default_rng(seed)
    cost, [matrix], spread = random_cost(kind, rng, 1)
    (n, k), eta = matrix.shape, spread * [0.1, 1e-3, 1e-5][seed % 3]
    f, g = (0.1 * spread * rng.normal(size=(1, size)) for size in (n, k))
    left, right = rng.random((1, n)) / n, rng.random((1, k)) / k
    finite = matrix[np.isfinite(matrix)]
    np.testing.assert_allclose(cost.range, [finite.min(), finite.max()], atol=1e-12)
    np.testing.assert_allclose(cost.block(0, n), matrix, atol=1e-10)
    np.testing.assert_allclose(cost.softmin(g, 0)[0], (matrix - g).min(axis=1), atol=1e-10)
    expected = -eta * logsumexp((f.T - matrix) / eta, axis=0)
    np.testing.assert_allclose(cost.softmin(f, eta, axis=0)[0], expected, rtol=1e-12, atol=1e-10)
    np.testing.assert_allclose(
        geometry_of(cost).bilinear(left, right), left[0] @ matrix @ right[0], atol=1e-12
    )
    rows, columns = oracles.sweep(matrix, g[0] / eta, left[0], eta)
    assert_close(cost.sweep(g, left, eta)[1][0], columns, spread / eta)
    plan = left.T * np.exp((g - matrix) / eta - rows[:, None])
    ours = geometry_of(cost).transport_cost(left, g / eta, eta, CpuOperators())
    np.testing.assert_allclose(ours, oracles.objective(plan, matrix, 0), atol=1e-9 * spread)


def test_a_soft_minimums_axis_counts_from_the_end_too_and_is_checked():
    cost = bo.PointCloud([0, 1], [2, 5])
    assert cost.softmin([0, 0], 0, axis=-1).tolist() == [[4, 1]]
    assert cost.softmin([0, 0], 0, axis=-2).tolist() == [[1, 16]]
    with pytest.raises(ValueError, match="axis must be 0 or 1"):
        cost.softmin([0, 0], 0, axis=2)
