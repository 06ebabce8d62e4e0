"""Kernels that are stored in float32 stay within their bound, and give way to float64."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._engine.target import Target
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.clouds.points import in_tree_order
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._geometry.operators import by_rows
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._kernels.core import simd
from bench_ot._kernels.core.constants import SINGLE_ERROR
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.sweeps.absorbed import AbsorbedKernel
from bench_ot._problems.problem import formulation_of
from tests.oracles import logsumexp


@pytest.fixture(params=simd.available_paths())
def each_path(request):
    before = simd.current_path()
    simd.use_path(request.param)
    yield
    simd.use_path(before)


@pytest.fixture
def precisions(monkeypatch):
    """Lists whether each stored kernel that is made is in float32, however small it is."""
    made = []

    def noting(rows, index, room, threads, is_single=False):
        made.extend([is_single] * bool(room))
        return AbsorbedKernel(rows, index, room, threads, is_single)

    monkeypatch.setattr(by_rows, "AbsorbedKernel", noting)
    monkeypatch.setattr(by_rows, "SINGLE_FROM", 0)
    return made


def operator_of(costs, threads=1):
    geometry = formulation_of(bo.Transport(None, None, costs, eta=1)).geometry
    return CpuOperators(threads, rounding=SINGLE_ERROR)(geometry, Meter(), store=True)


def swept(operator, v, eta):
    mu = np.full((1, operator.geometry.shape[0]), 1 / operator.geometry.shape[0])
    (row_lse,), (log_q,) = operator.sweep(v[None], PowerRule.of_masses(mu, np.log(mu)), eta)
    return row_lse, log_q


def assert_within_bound(found, costs, v, eta):
    exponents = v - costs / eta
    row_lse = logsumexp(exponents, axis=1)
    log_q = logsumexp(exponents - row_lse[:, None], axis=0) - np.log(len(costs))
    np.testing.assert_allclose(found[0], row_lse, rtol=1e-14, atol=SINGLE_ERROR)
    np.testing.assert_allclose(found[1], log_q, rtol=1e-14, atol=2 * SINGLE_ERROR)


def test_each_entry_is_within_the_bound_however_deep(each_path):
    costs = np.r_[0, np.random.default_rng(0).uniform(0, 169, 200_000)][None]
    kernel = AbsorbedKernel(operator_of(costs).geometry.rows, 0, 10**6, 1, True)
    row_lse, log_q = np.empty(1), np.empty(costs.size)
    kernel.sweep(np.zeros(costs.size), np.ones(1), True, 1.0, 170, row_lse, log_q, lambda: None)
    _, columns, shares = kernel.large_entries(0.0, costs.size, lambda: None)
    errors = np.abs(np.log(shares) + row_lse + costs[0, columns])
    assert len(columns) == costs.size
    assert SINGLE_ERROR / 4 < errors.max() < SINGLE_ERROR


@pytest.mark.parametrize("eta", [1, 0.01, 1e-5])
@pytest.mark.parametrize("form", ["matrix", "forbidden", "cloud"])
def test_sums_are_within_the_bound_as_the_potentials_move(each_path, precisions, form, eta):
    rng = np.random.default_rng(1)
    x, y = rng.random((101, 2)), rng.random((77, 2))
    costs = cdist(x, y, "sqeuclidean")
    if form == "forbidden":
        costs[rng.random(costs.shape) < 0.3] = np.inf
    operator, v = operator_of(bo.PointCloud(x, y) if form == "cloud" else costs), np.zeros(77)
    for move in 0, 1, 5, 30, 400, 0.1:
        v = v + move * rng.normal(size=77)
        assert_within_bound(swept(operator, v, eta), costs, v, eta)
    assert precisions[0]


@pytest.mark.parametrize("room", [0.3, 2])
def test_rows_from_a_tree_and_rows_without_room_are_rounded_too(each_path, room):
    rng = np.random.default_rng(2)
    x, y = rng.random((2, 600, 2))
    y, v, found = y[in_tree_order(y)], np.zeros(600), (np.empty(600), np.empty(600))
    rows, mu = Rows.of_points(x[None], y[None], SQEUCLIDEAN.code, True), np.full(600, 1 / 600)
    kernel = AbsorbedKernel(rows, 0, int(room * 40_000), 2, True)
    for _ in range(2):
        v += rng.random(600)
        assert not kernel.sweep(v, mu, True, 1e-3, 55, *found, lambda: None)
        assert_within_bound(found, cdist(x, y, "sqeuclidean"), v, 1e-3)


def test_a_rebuilt_kernel_rounds_as_it_did_before(each_path, precisions):
    """Otherwise a safeguard would compare dual values that differ by rounding."""
    rng = np.random.default_rng(3)
    costs, v = rng.random((50, 40)), rng.normal(size=40)
    moved = operator_of(costs)
    swept(moved, v + rng.normal(size=40), 0.1)
    row_lse, log_q = swept(operator_of(costs), v, 0.1)
    np.testing.assert_allclose(
        np.r_[swept(moved, v, 0.1)], np.r_[row_lse, log_q], atol=1e-13, rtol=0
    )
    assert np.abs(row_lse - logsumexp(v - costs / 0.1, axis=1)).max() > 1e-10


def test_steps_below_float32s_resolution_go_on_in_float64(precisions):
    costs, v = np.random.default_rng(4).random((30, 20)), np.zeros(20)
    operator = operator_of(costs)
    for _ in range(60):
        v = v - np.log(20) - swept(operator, v, 0.1)[1]
    plan = np.exp(v - costs / 0.1)
    assert np.abs((plan / plan.sum(axis=1, keepdims=True)).mean(axis=0) - 1 / 20).sum() < 1e-14
    assert precisions == [True, False]


def test_columns_beyond_float32s_range_go_on_in_float64(precisions):
    rng = np.random.default_rng(5)
    costs, light = rng.random((30, 200)), np.where(np.arange(200) == 7, -250.0, 0.0)
    operator = operator_of(costs)
    for _ in range(4):
        v, before = light + rng.random(200), operator.meter.passes
        assert_within_bound(swept(operator, v, 0.1), costs, v, 0.1)
    assert precisions == [True, False]
    assert operator.meter.passes - before == pytest.approx(1)  # no column is summed again


@pytest.mark.parametrize("solver", ["auto", "sinkhorn", "lbfgs", "aam"])
@pytest.mark.parametrize(("tol", "is_single"), [(1e-6, True), (1e-7, False)])
def test_a_run_takes_float32_only_if_its_target_allows(
    stepwise, precisions, solver, tol, is_single
):
    costs = np.random.default_rng(6).random((40, 30))
    result = bo.solve(bo.Transport(None, None, costs, eta=0.05), solver, tol=tol)
    assert result.converged and precisions[0] == is_single
    exponents = (result.potentials - costs) / 0.05
    plan = np.exp(exponents - logsumexp(exponents, axis=1)[:, None]) / 40
    assert np.abs(plan.sum(axis=0) - 1 / 30).sum() <= tol


@pytest.mark.parametrize(
    ("target", "allows"),
    [
        (Target(tol=1e-6), True),
        (Target(tol=0.0), False),
        (Target(), False),
        (Target(tol=1e-3, error=1e-8), False),
        (Target(gap=1e-7), True),
        (Target(gap=1e-9), False),
    ],
)
def test_the_tightest_bound_decides(target, allows):
    assert (target.allowed_rounding(0.01) >= SINGLE_ERROR) == allows
