"""The function behind `barycenter` in both libraries: its kernel, its misses and its checks."""

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._api.losses import OfBarycenter, WarmStart
from bench_ot._batch import barycenters
from bench_ot._engine import small_barycenters
from tests.barycenter_gradients.test_results import light_case, weakly_linked
from tests.barycenter_gradients.unrolled import assert_near, by_newton, jacobians, random_case

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")


@pytest.fixture
def by_driver(monkeypatch):
    """The members that the kernel has left to the driver."""
    found, problem = [], vars(barycenters.BarycenterBatch)["_problem"]

    def noting(batch, cost, member):
        found.append(member)
        return problem(batch, cost, member)

    monkeypatch.setattr(barycenters.BarycenterBatch, "_problem", noting)
    return found


def both_ways(grid, p, wanted, threads=1, warm=None, debiased=False, **operands):
    function = OfBarycenter(threads, warm, grid, debiased)
    nu, potentials = function(operands, ["potentials"])
    _, *gradients = function(operands | {"potentials": potentials, "cotangent": p}, wanted)
    return nu, *gradients


@pytest.mark.parametrize("name", ["floor", "tails", "boxes"])
def test_the_kernel_is_right_at_light_points_and_a_weight_of_0(name, by_driver):
    case = light_case(name)
    measures = np.vstack([case.measures, case.measures[0, ::-1]])
    case = case._replace(measures=measures, weights=np.array([0.3, 0.7, 0]))
    nu, expected = jacobians(case, ("measures", "weights"))
    p, is_heavy = np.array([np.cos(np.arange(16.0)), -1 / 16 / nu]), measures > 0.01
    # The totals are divided out.
    given = {"measures": 4 * measures, "weights": 2 * case.weights, "eta": case.eta}
    found, in_measures, in_weights = both_ways(bo.Grid(16), p, list(expected), **given)
    assert np.abs(found - nu).sum() < 1e-5 and not by_driver
    for member, own in enumerate(p):
        exact = expected["measures"][0] @ own
        assert_near(4 * in_measures[member], exact)
        assert_near(4 * in_measures[member][is_heavy], exact[is_heavy])
        assert_near(2 * in_weights[member], expected["weights"][0] @ own)


@pytest.mark.parametrize("eta", [0.03, 0.02, 0.016])
def test_a_weak_link_is_resolved(eta):
    case, p = weakly_linked(eta), np.linspace(0, 1, 12) ** 3
    given = {"measures": case.measures, "weights": case.weights, "eta": eta}
    assert_near(both_ways(bo.Grid(12), p, ["measures"], **given)[1], by_newton(case) @ p)


@pytest.mark.parametrize(
    ("cost", "eta"),
    [
        (bo.Grid((7, 5)), 0.02),
        (bo.Grid((40, 2)), 2e-4),  # too wide a range for sums without logarithms
        (bo.Grid((3, 4, 3), "cityblock"), 0.1),
        (bo.PointCloud(*np.random.default_rng(0).random((2, 11, 2))), 0.05),
    ],
    ids=["image", "small eta", "volume", "cloud"],
)
def test_the_kernel_agrees_with_solve_on_any_number_of_threads(cost, eta, by_driver, monkeypatch):
    rng, n = np.random.default_rng(1), cost.block(0, 1).size
    measures, weights = rng.dirichlet([2] * n, (40, 9)), rng.dirichlet([2] * 9)
    measures[:, :, : n // 2], p = 0, rng.random((40, n))
    given = {"measures": measures, "weights": weights, "eta": eta}
    count = 40 if eta == 0.02 else 2
    given["measures"], p = measures[:count], p[:count]
    found = both_ways(cost, p, ["measures", "weights"], **given)
    np.testing.assert_equal(both_ways(cost, p, ["measures", "weights"], 2, **given), found)
    assert not by_driver
    monkeypatch.setattr(small_barycenters, "MOST_VALUES", 0)
    result = bo.solve(bo.Barycenter(measures[1], cost, eta=eta, weights=weights))
    assert np.abs(found[0][1] - result.barycenter).sum() < 2e-5
    totals = measures[1].sum(axis=1, keepdims=True)
    assert_near(found[1][1], result.gradient("measures", of=p[1]) / totals)
    assert_near(found[2][1], result.gradient("weights", of=p[1]))


@pytest.mark.parametrize("text", ["shapes:size=32,eta=2e-3", "volumes:size=14,eta=4e-3"])
def test_the_coarse_correction_keeps_the_kernels_passes_few(text, monkeypatch, by_driver):
    """Without it, each way takes about twice as many."""
    monkeypatch.setattr(small_barycenters, "PASSES", 28)
    problem = bo.make_problem(text)
    measures = np.reshape(problem.measures, (len(problem.measures), -1))
    p = np.linspace(0, 1, measures.shape[1])
    _, gradient = both_ways(problem.cost, p, ["measures"], measures=measures, eta=problem.eta)
    assert not by_driver
    monkeypatch.setattr(small_barycenters, "MOST_VALUES", 0)
    assert_near(gradient, bo.solve(problem).gradient("measures", of=p).reshape(gradient.shape))


def test_the_driver_takes_what_the_kernel_misses(monkeypatch, by_driver):
    case, p = random_case(0, k=5), np.arange(5.0)
    nu, expected = jacobians(case)
    given = {name: getattr(case, name) for name in (*expected, "eta")}
    for passes, misses in (2000, []), (2, [0, 0]):
        monkeypatch.setattr(small_barycenters, "PASSES", passes)
        found, *gradients = both_ways(None, p, list(expected), **given)
        assert np.abs(found - nu).sum() < 1e-5 and by_driver == misses
        for gradient, (jacobian, _) in zip(gradients, expected.values(), strict=True):
            assert_near(gradient, jacobian @ p)


@pytest.mark.parametrize("more", [{}, {"rho": 1.0}], ids=["kernel", "driver"])
def test_a_warm_start_needs_few_passes_and_a_cold_one_warns(more):
    given = {"measures": np.random.default_rng(2).random((2, 3, 20)), "eta": 0.01, **more}
    function, short = OfBarycenter(1, WarmStart(), bo.Grid(20), False), given | {"max_passes": 4}
    with pytest.warns(bo.ConvergenceWarning, match=r"2 of 2 .* \[1\] \(max_passes\)"):
        [rough] = function(short, [])
    [right] = function(given, [])
    assert 1e-4 < np.abs(rough - right).sum() < right.sum()
    np.testing.assert_allclose(function(short, [])[0], right, atol=1e-5)
    assert function(given | {"measures": np.ones((5, 20))}, [])[0].shape == (20,)


def test_a_debiased_barycenter_does_not_inherit_its_details():
    function, dots = OfBarycenter(1, WarmStart(), bo.Grid(12), True), np.eye(12)
    function({"measures": dots[[1, 3]], "eta": 0.01}, [])
    [found] = function({"measures": dots[[8, 10]], "eta": 0.01}, [])
    cold = bo.solve(bo.DebiasedBarycenter(dots[[8, 10]], bo.Grid(12), eta=0.01), threads=1)
    np.testing.assert_allclose(found, cold.barycenter, atol=1e-9)


def test_a_cotangent_that_overflowed_spoils_only_its_member():
    p, measures = np.array([[np.inf, 0, 1], [0, 0, 0], [0, 1, 3]]), np.eye(3)[:2] + 1
    _, gradient = both_ways(
        bo.Grid(3), p, ["weights"], measures=measures, weights=np.ones(2), eta=1
    )
    assert np.isnan(gradient[0]).all() and not gradient[1].any() and np.abs(gradient[2]).min() > 0


def test_mass_where_the_cost_is_undefined_is_refused():
    cloud, p = bo.PointCloud([[1, 0], [0, 0], [1, 1]], np.eye(2), "cosine"), np.arange(2.0)
    with pytest.raises(ValueError, match="index 1"):
        both_ways(cloud, p, ["measures"], measures=np.ones((2, 3)), eta=1)
    found = both_ways(cloud, p, ["measures"], measures=np.eye(3)[[0, 2]], eta=1)
    assert np.isfinite(found[1]).all() and found[0].sum() == pytest.approx(1)


def test_ctrl_c_ends_a_batch(monkeypatch):
    def interrupted():
        raise KeyboardInterrupt

    monkeypatch.setattr(barycenters.deadline, "poll", interrupted)
    for more in {}, {"rho": 1.0}:
        with pytest.raises(KeyboardInterrupt):
            OfBarycenter(1, None, bo.Grid(3), False)({"measures": np.eye(3), "eta": 1, **more}, [])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"measures": np.array([[[1, 1]], [[1, -1]]])},
            "measures has a negative value at index 1, 0, 1",
        ),
        ({"measures": np.array([[1, np.nan]])}, "measures has NaN at index 0, 1"),
        ({"measures": np.array([[1, 1], [0, 0]])}, "measures has only zeros at index 1"),
        ({"measures": np.ones(2)}, r"measures must have shape \(..., m, n\), not \(2,\)"),
        ({"weights": np.zeros(2)}, "weights has only zeros"),
        ({"weights": np.ones(3)}, "with m = 2 as in measures"),
        ({"cost": np.ones((3, 2))}, "with n = 2 as in measures"),
        ({"cost": np.full((2, 2), np.nan)}, "the cost has NaN"),
        ({"cost": np.array([np.eye(2), [[np.inf] * 2, [0, 0]]])}, r"at \[1\] .* no allowed pair"),
        ({"eta": 0}, "eta must be positive"),
        ({"rho": 1}, "takes no rho"),
    ],
)
def test_bad_input_is_named(changes, message):
    function = OfBarycenter(1, None, None, "rho" in changes)
    with pytest.raises(ValueError, match=message):
        function({"measures": np.ones((2, 2)), "cost": np.eye(2), "eta": 1} | changes, [])
