import math
import pickle

import numpy as np
import ot
import pytest
from scipy.optimize import minimize

import bench_ot as bo
from tests.unbalanced import primal
from tests.unbalanced.cases import COSTS, A, B, C, X, Y, matrix

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
INF, MEASURES, WEIGHTS = math.inf, np.array([A, B, C]), np.array([0.5, 0.2, 0.3])


def solved(cost, eta, rho, measures=MEASURES, weights=WEIGHTS, solver="auto", tol=1e-11):
    problem = bo.UnbalancedBarycenter(measures, cost, eta=eta, rho=rho, weights=weights)
    return bo.solve(problem, solver, tol=tol)


def assert_certified(result, costs, rho):
    problem = result.problem
    given = costs, problem.measures, problem.weights, problem.eta, rho
    plans = [result.plan(a, rounded=True) for a in range(len(costs))]
    value, lower = (
        primal.barycenter(plans, *given),
        primal.barycenter_dual(result.potentials, *given),
    )
    assert result.objective == pytest.approx(float(lower), abs=1e-11)
    assert lower - 1e-13 <= value <= lower + result.gap < lower + 1e-8
    np.testing.assert_allclose(
        problem.weights @ [x.sum(0) for x in plans], result.barycenter, atol=1e-9
    )
    priced = sum(
        w * primal.dot(x, c) for w, x, c in zip(problem.weights, plans, costs, strict=True)
    )
    assert result.transport_cost == pytest.approx(float(priced), abs=1e-9)


@pytest.mark.parametrize("rho", [0.02, 2.0])
@pytest.mark.parametrize("form", ["grid", "cityblock", "cloud", "matrix"])
def test_it_agrees_with_pot(form, rho, vector_path):
    options = {"weights": WEIGHTS, "numItermax": 20_000, "stopThr": 1e-13}
    expected = ot.barycenter_unbalanced(MEASURES.T, matrix(form), 0.05, rho, **options)
    np.testing.assert_allclose(solved(COSTS[form], 0.05, rho).barycenter, expected, atol=1e-9)


@pytest.mark.parametrize("rho", [0.3, (0.1, 3.0), (INF, 0.4), (0.4, INF)])
@pytest.mark.parametrize("form", ["grid", "euclidean", "forbidden", "sparse"])
def test_its_plans_attain_its_objective(form, rho):
    assert_certified(solved(COSTS[form], 0.02, rho), [matrix(form)] * 3, rho)


def test_a_generic_minimiser_finds_the_same():
    costs, measures, weights = matrix("matrix")[:6, :2].reshape(2, 3, 2), [A[:3], B[:3]], [0.7, 0.3]

    def objective(logs):
        plans = np.exp(logs).reshape(2, 3, 2)
        return float(primal.barycenter(plans, costs, measures, weights, 0.3, (0.7, 0.2)))

    found = minimize(objective, np.full(12, -2.0), tol=1e-9)
    assert solved(costs, 0.3, (0.7, 0.2), measures, weights).objective == pytest.approx(found.fun)


def test_inputs_may_have_their_own_clouds():
    clouds = [bo.PointCloud(x, Y) for x in (X, X[:5] + 0.3)]
    result = solved(clouds, 0.03, 0.5, [A, B[:5]], [1, 2])
    assert_certified(result, [cloud.block(0, len(cloud.x)) for cloud in clouds], 0.5)
    plan = result.plan(1)
    np.testing.assert_allclose(result.barycentric_map(1), plan @ Y / plan.sum(1, keepdims=True))
    np.testing.assert_allclose(result.marginals(1)[0], plan.sum(1))
    f, g = result.duals(1)
    np.testing.assert_allclose(np.exp((f[:, None] + g - clouds[1].block(0, 5)) / 0.03), plan)


def test_points_that_only_some_inputs_reach():
    costs = np.array([matrix("cloud")] * 3)
    costs[0, :, 2] = costs[1, 4] = costs[:, :, 5] = INF
    result = solved(costs, 0.05, 0.3)
    assert result.barycenter[2] > 0 == result.barycenter[5] == result.marginals(1)[0][4]
    plans = [result.plan(a) for a in range(3)]
    value = primal.barycenter(plans, costs, MEASURES, WEIGHTS, 0.05, 0.3)
    assert result.objective == pytest.approx(float(value), abs=1e-11)


def test_it_becomes_balanced_as_rho_grows():
    measures = MEASURES / MEASURES.sum(axis=1, keepdims=True)
    balanced = bo.solve(
        bo.Barycenter(measures, COSTS["grid"], eta=0.02, weights=WEIGHTS), tol=1e-12
    )
    for rho in (1e2, 1e5, 1e8, INF):
        result = solved(COSTS["grid"], 0.02, rho, measures)
        assert np.abs(result.barycenter - balanced.barycenter).sum() < 1 / rho + 1e-9
        assert result.objective == pytest.approx(balanced.objective - 0.02, abs=1 / rho + 1e-12)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.parametrize("offset", [0.0, 2.0**26])
def test_totals_and_offsets_only_scale_it(scale, offset):
    cost, rho = np.round(matrix("cloud") * 2**16) / 2**16, 0.3 + offset / 10
    plain = solved(cost, 0.02, rho, tol=1e-10).barycenter
    factor = math.exp((rho * math.log(scale) - offset) / (0.02 + rho))
    result = solved(cost + offset, 0.02, rho, scale * MEASURES, tol=1e-10)
    np.testing.assert_allclose(result.barycenter / factor, plain, atol=1e-8)


def test_a_weightless_input_gets_the_plan_that_a_light_one_has():
    light, weightless = (solved(COSTS["cloud"], 0.05, 0.3, weights=[1, 2, x]) for x in (1e-12, 0))
    ordinary = solved(COSTS["cloud"], 0.05, 0.3, weights=[1, 2, 1e-5], tol=1e-14 * 50)
    for result in light, weightless:
        np.testing.assert_allclose(result.plan(2), ordinary.plan(2), atol=1e-4)


def test_it_is_saved_pickled_started_warm_and_run_to_an_error(tmp_path):
    result = solved(COSTS["grid"], 0.02, (0.5, INF), 1e3 * MEASURES.reshape(3, 3, 4))
    result.save(tmp_path / "r.npz")
    for copy in bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result)):
        assert copy.problem.rho == (0.5, INF) and copy.objective == result.objective
        np.testing.assert_allclose(copy.barycenter, result.barycenter)
    assert result.barycenter.shape == result.marginals(0)[1].shape == (3, 4)
    assert bo.solve(result.problem, "ibp", init=result, max_passes=1).converged
    rough = bo.solve(result.problem, "ibp", error=1e-3)
    share = np.abs(rough.barycenter - result.barycenter).sum() / result.barycenter.sum()
    assert 1e-4 < share < 1.01e-3


@pytest.mark.parametrize("rho", [0.02, 2.0, 200.0])
@pytest.mark.parametrize("family", ["shapes:size=32", "shapes:size=16,dense=true"])
def test_auto_takes_about_the_balanced_passes(family, rho):
    balanced = bo.make_problem(family)
    measures = [(1 + a) * masses for a, masses in enumerate(balanced.measures)]
    result = solved(balanced.cost, balanced.eta, rho, measures, None, tol=1e-6)
    assert result.passes <= 1.5 * bo.solve(balanced).passes


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"rho": -1}, "rho must be positive"),
        ({"rho": INF}, "inf on both sides, but the measures have different total masses"),
        ({"eta": 0}, "eta must be positive"),
        ({"measures": [A, 0 * B], "rho": (1, np.inf)}, "measure 1 is empty"),
        ({"weights": [1, 2]}, "3 measures but 2 weights"),
    ],
)
def test_bad_input_is_named(arguments, complaint):
    given = {"measures": MEASURES, "cost": COSTS["grid"], "eta": 0.1, "rho": 1.0} | arguments
    with pytest.raises(ValueError, match=complaint):
        bo.UnbalancedBarycenter(**given)


@pytest.mark.parametrize("rho", [0.1, 1.0, 100.0])
def test_so_does_pdasgd(rho):
    balanced = bo.make_problem("samples", size=3000, support=20, inputs=3)
    measures = [(1 + a) * masses for a, masses in enumerate(balanced.measures)]
    result = solved(balanced.cost, balanced.eta, rho, measures, None, "pdasgd-bc", tol=1e-6)
    assert result.passes <= 1.5 * bo.solve(balanced, "pdasgd-bc").passes
