"""Offsets in a cost change nothing but the values that they add to."""

import json
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._engine.referee import Referee
from bench_ot._geometry import offsets
from bench_ot._problems.problem import formulation_of
from tests import oracles, sweep

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
RNG = np.random.default_rng(0)
COST, COSTS = sweep.on_lattice(RNG.random((14, 11))), sweep.on_lattice(RNG.random((3, 14, 11)))
A, MEASURES, B = RNG.dirichlet(np.ones(14)), RNG.random((3, 14)), RNG.dirichlet(np.ones(11))
X, Y = sweep.on_lattice(RNG.random((14, 2))), sweep.on_lattice(RNG.random((11, 2)))
ROWS, COLUMNS = 2.0**24 * RNG.integers(-9, 9, (14, 1)), 2.0**24 * RNG.integers(-9, 9, 11)
BANDED = np.where(np.abs(np.arange(14)[:, None] / 13 - np.arange(11) / 10) > 0.45, np.inf, COST)
WEIGHTS, ETA = [0.5, 0.25, 0.25], 1e-3


def solved(problem, solver="auto", **target):
    result = bo.solve(problem, solver, **(target or {"tol": 1e-11}))
    assert result.converged, result
    return result


@pytest.mark.parametrize("cost", [COST, BANDED], ids=["finite", "banded"])
@pytest.mark.parametrize(
    ("rows", "columns"), [(2.0**30, 0), (ROWS, 0), (0, COLUMNS), (ROWS, COLUMNS)]
)
def test_transport_keeps_its_plan_its_floor_and_its_gap(cost, rows, columns):
    plain = solved(bo.Transport(A, B, cost, eta=ETA))
    moved = solved(bo.Transport(A, B, cost + rows + columns, eta=ETA))
    added = (np.outer(A, B) * (rows + columns)).sum()
    np.testing.assert_allclose(moved.plan(), plain.plan(), atol=1e-9)
    assert 0 < moved.gap < 1e-9
    assert moved.objective == pytest.approx(plain.objective + added, abs=1e-6)
    assert moved.transport_cost == pytest.approx(plain.transport_cost + added, abs=1e-2)
    assert np.ptp(moved.potentials - columns - plain.potentials) < 1e-4
    assert bo.solve(moved.problem, "sinkhorn", init=moved, tol=1e-3, max_passes=1).converged


@pytest.mark.parametrize("solver", ["pdasgd", "aam:output=averaged", "greenkhorn", "lbfgs", "pot"])
def test_every_solver_gets_the_cost_without_them(solver):
    result = solved(bo.Transport(A, B, COST + ROWS + COLUMNS, eta=0.05), solver, tol=1e-4)
    assert np.abs(result.plan() - oracles.pot_plan(A, B, COST, 0.05)).sum() < 1e-3


def test_taking_offsets_out_rounds_only_what_remains():
    rows, columns = 1e9 * RNG.normal(size=(14, 1)), RNG.random(11)
    cost = RNG.random((14, 11)) + rows + columns
    exact = np.vectorize(lambda c, j, i: float(Fraction(c) - Fraction(j) - Fraction(i)))
    np.testing.assert_allclose(
        offsets.subtract(cost, columns, rows), exact(cost, columns, rows), rtol=0, atol=3e-16
    )


def test_a_column_whose_exponent_has_no_digits_may_hold_any_mass():
    # At 2^62, neighbouring floats are 512 apart.
    problem = bo.Transport([1], [1, 1e-100], bo.PointCloud([0], [0, 2.0**31]), eta=1)
    referee = Referee(formulation_of(problem), 1.0, 1)
    safe, unsafe = (referee.score(bo.Iterate(potentials=[0, 2.0**62 - d])) for d in (2**20, 512))
    assert max(safe.residual, unsafe.residual, safe.floor) < 1e-12 and unsafe.floor >= 1


def test_an_exact_plan_is_optimal_under_them():
    result = bo.solve(bo.Transport(A, B, COST + ROWS + COLUMNS, eta=0))
    assert result.converged and result.gap < 1e-12
    assert (result.plan() * COST).sum() == pytest.approx(oracles.ot.emd2(A, B, COST), abs=1e-12)


def test_a_barycenter_loses_only_the_offsets_that_are_free():
    def barycenter(costs):
        return solved(bo.Barycenter(MEASURES, costs, eta=ETA, weights=WEIGHTS)).barycenter

    plain, cancelling = barycenter(COSTS), np.array([1, -1, -1])[:, None, None] * COLUMNS
    np.testing.assert_allclose(barycenter(COSTS + ROWS + cancelling), plain, atol=1e-8)
    np.testing.assert_allclose(barycenter(COST + ROWS), barycenter(COST), atol=1e-8)
    tolls = np.where(np.arange(11) < 4, 2.0**30, 0.0)  # the same for every input: a real change
    np.testing.assert_allclose(
        barycenter(COSTS + ROWS + tolls), np.r_[np.zeros(4), barycenter(COSTS[:, :, 4:])], atol=1e-8
    )


def test_inputs_far_to_either_side_of_their_barycenter():
    sides = np.arange(14) < 7
    x = X + 2.0**22 * np.where(sides, 1, -1)[:, None]
    near, far = (
        solved(bo.Barycenter([sides, ~sides], bo.PointCloud(points, Y), eta=0.01))
        for points in (X, x)
    )
    np.testing.assert_allclose(far.barycenter, near.barycenter, atol=1e-6)


def test_a_distant_support_takes_the_mass_to_its_near_side():
    y = np.c_[Y[:, 0], np.arange(11) >= 6]
    far = solved(
        bo.Barycenter(MEASURES, bo.PointCloud(X, y + np.r_[0, 2.0**22]), eta=0.01), tol=1e-9
    )
    near = solved(bo.Barycenter(MEASURES, bo.PointCloud(X[:, 0], y[:6, 0]), eta=0.01))
    np.testing.assert_allclose(far.barycenter, np.r_[near.barycenter, np.zeros(5)], atol=1e-6)
    assert far.objective == pytest.approx(far.transport_cost, rel=1e-12)
    assert far.transport_cost == pytest.approx(2.0**44, rel=1e-6)


@pytest.mark.parametrize("metric", sweep.METRICS)
def test_a_cloud_moved_far_away(metric):
    away = np.array([2.0**20, 0])
    result = solved(bo.Transport(A, B, bo.PointCloud(X, Y + away, metric), eta=1e-3), tol=1e-10)
    # Seen from afar, the euclidean cost is what is across the way, squared, over the distance.
    across = cdist(X[:, 1:], Y[:, 1:], "cityblock")
    rest = {"cityblock": across, "euclidean": across**2 / 2**21}.get(metric, cdist(X, Y) ** 2)
    assert np.abs(result.plan() - oracles.pot_plan(A, B, rest, 1e-3)).sum() < 1e-6
    assert result.gap < 1e-8
    full_cost = cdist(X, Y + away, metric)
    assert result.transport_cost == pytest.approx((result.plan() * full_cost).sum(), rel=1e-9)


def test_what_cannot_be_taken_out_is_not_called_converged():
    x = np.r_[X[:13], [[2.0**26, 2.0**26]]]  # one stray point, whose costs have no digits at eta
    result = bo.solve(bo.Transport(A, B, bo.PointCloud(x, Y), eta=1e-3), max_passes=3000)
    assert not result.converged and result.gap > 1e-3


def test_a_debiased_barycenter_ignores_a_symmetric_offset():
    cost, toll = cdist(X, X, "sqeuclidean"), ROWS + ROWS.T
    plain, moved = (
        solved(bo.DebiasedBarycenter(MEASURES, sweep.on_lattice(cost) + extra, eta=0.01), tol=1e-9)
        for extra in (0, toll)
    )
    np.testing.assert_allclose(moved.barycenter, plain.barycenter, atol=1e-6)
    added = np.mean(plain.problem.measures, axis=0) @ ROWS[:, 0]
    assert moved.objective == pytest.approx(plain.objective + added, abs=1e-6)


@pytest.mark.parametrize("solver", ["auto", "aam:output=averaged"])
def test_an_archive_keeps_every_digit(tmp_path, solver):
    result = solved(bo.Transport(A, B, COST + ROWS + COLUMNS, eta=0.01), solver, tol=1e-3)
    result.save(tmp_path / "r.npz")
    loaded = bo.load(tmp_path / "r.npz")
    np.testing.assert_allclose(loaded.plan(), result.plan(), atol=1e-14)
    assert loaded.gap == pytest.approx(result.gap, rel=1e-9)
    with np.load(tmp_path / "r.npz") as arrays:
        assert json.loads(arrays["document"].tobytes())["offsets"]
