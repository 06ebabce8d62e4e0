import math
import pickle

import numpy as np
import ot
import pytest
from scipy.optimize import minimize

import bench_ot as bo
from bench_ot._geometry.meter import Meter
from bench_ot._solvers.core.task import Task
from tests.unbalanced import primal
from tests.unbalanced.cases import COSTS, A, B, N, X, Y, matrix, slope

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
INF = math.inf


def solved(a, b, cost, eta, rho, solver="auto", tol=1e-11, **options):
    problem = bo.UnbalancedTransport(a, b, cost, eta=eta, rho=rho)
    return bo.solve(problem, solver, tol=tol, **options)


def pots_plan(a, b, cost, eta, rho):
    kept, plan = np.ix_(a > 0, b > 0), np.zeros(cost.shape)
    options = {"numItermax": 100_000, "stopThr": 1e-14, "reg_type": "kl"}
    plan[kept] = ot.sinkhorn_unbalanced(a[a > 0], b[b > 0], cost[kept], eta, rho, **options)
    return plan


@pytest.mark.parametrize("rho", [0.3, (0.05, 2.0), (INF, 0.4), (0.4, INF)])
@pytest.mark.parametrize("form", COSTS)
def test_it_agrees_with_pots_default_method(form, rho, either_way):
    result, plan = solved(A, B, COSTS[form], 0.02, rho), pots_plan(A, B, matrix(form), 0.02, rho)
    np.testing.assert_allclose(result.plan(), plan, atol=1e-9)
    np.testing.assert_allclose(result.plan(sparse=True).toarray(), plan, atol=1e-8)
    np.testing.assert_allclose(result.apply(X, transpose=True), plan.T @ X, atol=1e-9)
    np.testing.assert_allclose(result.marginals(), [plan.sum(1), plan.sum(0)], atol=1e-9)
    assert result.transport_cost == pytest.approx(float(primal.dot(plan, matrix(form))), abs=1e-9)
    value = primal.unbalanced(result.plan(rounded=True), matrix(form), A, B, 0.02, rho)
    assert result.objective - 1e-14 <= value <= result.objective + result.gap
    assert result.gap < 1e-9
    f, g = result.duals()
    by_duals = np.outer(A, B) * np.exp((f[:, None] + g - matrix(form)) / 0.02)
    np.testing.assert_allclose(by_duals, plan, atol=1e-8)


@pytest.fixture(scope="module")
def minimised():
    """A small problem's arguments, and what BFGS finds for the logarithm of its plan."""
    cost, a, b, rho = matrix("matrix")[:3, :4], A[:3], B[:4], (0.7, 0.2)

    def objective(logs):
        return float(primal.unbalanced(np.exp(logs).reshape(3, 4), cost, a, b, 0.3, rho))

    return (a, b, cost, 0.3, rho), minimize(objective, np.full(12, -3.0), tol=1e-9)


def test_a_generic_minimiser_finds_the_same(minimised, vector_path, either_way):
    arguments, found = minimised
    result = solved(*arguments)
    assert result.objective == pytest.approx(found.fun, abs=1e-9)
    np.testing.assert_allclose(result.plan().ravel(), np.exp(found.x), atol=1e-5)


@pytest.mark.parametrize("cost", [-1.0, 0.0, 0.7, 40.0, 1e6])
@pytest.mark.parametrize(("a", "b"), [(2.0, 5.0), (1e-30, 1e-20), (1e9, 3.0)])
@pytest.mark.filterwarnings("ignore:the plan's mass underflows")
def test_two_points_have_a_closed_form(a, b, cost, either_way):
    eta, rho_a, rho_b = 0.1, 0.5, 1.5
    total = eta + rho_a + rho_b
    mass = math.exp(((eta + rho_a) * math.log(a) + (eta + rho_b) * math.log(b) - cost) / total)
    result = solved([a], [b], [[cost]], eta, (rho_a, rho_b), tol=1e-6)
    assert result.plan()[0, 0] == pytest.approx(mass, rel=1e-12, abs=0)
    expected = eta * a * b + rho_a * a + rho_b * b - total * mass
    assert result.objective == pytest.approx(expected, rel=1e-12, abs=0)


def test_it_becomes_balanced_as_rho_grows(either_way):
    a, b, cost = A / A.sum(), B / B.sum(), COSTS["cloud"]
    balanced = bo.solve(bo.Transport(a, b, cost, eta=0.02), tol=1e-12)
    optimum = balanced.objective - 0.02 * sum(float(primal.dot(x, primal.log(x))) for x in (a, b))
    for rho in (1e2, 1e5, 1e8, 1e30, INF):
        result = solved(a, b, cost, 0.02, rho)
        assert np.abs(result.plan() - balanced.plan()).sum() < 1 / rho + 1e-10
        assert -1e-13 < optimum - result.objective < 0.1 / rho + 1e-13


@pytest.mark.parametrize("solver", ["auto", "sinkhorn"])
@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize("offset", [0.0, 30.0, 2.0**30])
@pytest.mark.filterwarnings("ignore:the plan's mass underflows")
def test_the_plans_shape_depends_on_no_unit_total_or_offset(solver, scale, offset):
    cost = np.round(matrix("cloud") * 2**16) / 2**16
    rho = max(0.3, offset / 50) if solver == "auto" else 0.3
    plain = solved(A, B, cost, 0.02, rho).plan()
    unit = 2.0**-40
    result = solved(scale * A, B, unit * (cost + offset), unit * 0.02, unit * rho, solver, tol=1e-9)
    factor = math.exp(((0.02 + rho) * math.log(scale) - offset) / (0.02 + 2 * rho))
    assert np.abs(result.plan() - factor * plain).sum() <= 1e-7 * factor * plain.sum()


def test_distant_clouds_keep_their_digits():
    x, y = np.round(64 * X) / 64, np.round(64 * Y) / 64 + 2.0**14
    result = solved(A, B, bo.PointCloud(x, y), 0.02, 1e9, tol=1e-9)
    cost = np.square(primal.LONG(x)[:, None] - y).sum(axis=2)
    value = primal.unbalanced(result.plan(), cost, A, B, 0.02, 1e9)
    assert result.objective == pytest.approx(float(value), rel=1e-13)


def test_a_far_outlier_spoils_neither_the_answer_nor_its_gap(either_way):
    y, b = Y.copy(), B.copy()
    y[0], b[0] = 1e6, 0.0
    result, without = (solved(A, x, bo.PointCloud(X, y), 0.01, 1.0, tol=1e-9) for x in (B, b))
    np.testing.assert_allclose(result.plan(), without.plan(), atol=1e-8)
    assert result.gap < 1e-10 and type(result.gap) is type(result.objective) is float


@pytest.mark.parametrize("rho", [1e-300, 1e-20, (1e-12, 1e9), 1e300])
def test_extreme_rhos(rho, either_way):
    result = solved(A, B, matrix("cloud"), 0.01, rho, tol=1e-9)
    value = primal.unbalanced(result.plan(), matrix("cloud"), A, B, 0.01, rho)
    assert result.objective == pytest.approx(float(value), rel=1e-7)


def test_mass_without_an_allowed_pair_is_destroyed(either_way):
    cost = matrix("forbidden").copy()
    cost[1] = cost[:, 2] = INF
    result, (a, b) = solved(A, B, cost, 0.05, 0.3), (A.copy(), B.copy())
    value = primal.unbalanced(result.plan(), cost, A, B, 0.05, 0.3)
    a[1] = b[2] = 0.0
    np.testing.assert_allclose(result.plan(), pots_plan(a, b, cost, 0.05, 0.3), atol=1e-9)
    assert result.objective == pytest.approx(float(value), abs=1e-12)
    assert result.gradient("a")[1] == pytest.approx(0.3 + 0.05 * B.sum())
    with pytest.raises(ValueError, match=r"a has mass with no allowed pair.*index 1"):
        bo.UnbalancedTransport(A, B, cost, eta=0.05, rho=(INF, 0.3))


@pytest.mark.parametrize("rho", [0.3, (INF, 0.2)])
def test_gradients_match_differences(rho):
    given = {"a": A, "b": B, "x": X, "y": Y}

    def result(**changed):
        a, b, x, y = (given | changed).values()
        return solved(a, b, bo.PointCloud(x, y), 0.05, rho)

    for name, index in [("a", 0), ("a", 3), ("b", 5), ("b", 7), ("x", (1, 0)), ("y", (4, 1))]:
        expected = slope(lambda at, name=name: result(**{name: at}).objective, given[name], index)
        assert result().gradient(name)[index] == pytest.approx(expected, abs=2e-5)


def test_the_scaling_iteration_is_pots_step_for_step():
    a, b, cost = A[4:7] / A[4:7].sum(), B[:5] / B[:5].sum(), matrix("cloud")[:3, :5]
    with pytest.warns(bo.ConvergenceWarning):
        result = solved(a, b, cost, 0.1, (1.0, 3.0), "sinkhorn", init=None, max_passes=6)
    options = {"numItermax": 5, "stopThr": -1, "log": True, "warmstart": (0 * a, -np.log(b))}
    u, v = (
        ot.sinkhorn_unbalanced(a, b, cost, 0.1, (1.0, 3.0), **options)[1][x]
        for x in ("logu", "logv")
    )
    np.testing.assert_allclose(result.potentials, 0.1 * (v + np.log(b)), atol=1e-12)
    assert np.ptp(u) > 0.1


@pytest.mark.parametrize("rho", [5.0, (2.0, 20.0)])
def test_the_invariant_iteration_needs_far_fewer_passes_for_pots_default_answer(rho):
    sinkhorn, invariant = (
        solved(A, B, COSTS["cloud"], 0.05, rho, name, tol=1e-9)
        for name in ("sinkhorn", "sinkhorn-invariant")
    )
    expected = pots_plan(A, B, matrix("cloud"), 0.05, rho)
    np.testing.assert_allclose([sinkhorn.plan(), invariant.plan()], [expected] * 2, atol=1e-7)
    assert invariant.passes < sinkhorn.passes / 5


def test_the_referee_does_not_supply_a_missing_constant():
    class Shifted:
        kinds = ("unbalanced",)

        def start(self, task, rng):
            yield bo.Iterate(potentials=task.eta * task.v0 + 0.01)

    best = solved(A, B, COSTS["grid"], 0.05, 1.0)
    with pytest.warns(bo.ConvergenceWarning):
        result = solved(A, B, COSTS["grid"], 0.05, 1.0, Shifted(), tol=1e-6, init=best)
    expected = primal.unbalanced_dual(result.potentials, matrix("grid"), A, B, 0.05, 1.0)[1]
    assert result.residual == pytest.approx(float(expected), rel=1e-6) and expected > 0.01


@pytest.mark.parametrize("rho", [0.3, (INF, 0.3), (0.3, INF)])
@pytest.mark.parametrize(("factor", "is_right"), [(1.0, True), (1.01, False), (0.0, False)])
def test_a_solvers_own_plan_is_held_to_the_optimum(rho, factor, is_right):
    class Shows:
        kinds = ("unbalanced",)

        def start(self, task, rng):
            yield bo.Iterate(
                plans=[factor * pots_plan(task.mu[0], task.beta, task.geometry.matrix(), 0.05, rho)]
            )

    problem = bo.UnbalancedTransport(A, B, matrix("cloud"), eta=0.05, rho=rho)
    [result] = bo.compare(problem, [Shows()], tol=1e-7, repeats=1, progress=False).results
    assert result.converged == is_right
    if factor:
        value = primal.unbalanced(result.plan(rounded=True), matrix("cloud"), A, B, 0.05, rho)
        assert value - bo.solve(problem, tol=1e-11).objective <= result.gap


def test_a_sweeps_gradient_is_its_duals():
    task = Task(
        bo.UnbalancedTransport(A, B, COSTS["grid"], eta=0.1, rho=(0.2, 0.5)), 0.1, Meter(), 1
    )
    v = np.random.default_rng(0).normal(size=task.v0.shape)
    expected = [-slope(lambda at: task.sweep(at).dual, v, (0, j)) for j in range(task.k)]
    state = task.sweep(v)
    np.testing.assert_allclose(task.gradient(state)[0], expected, atol=1e-8)
    assert task.sweep(v + state.step).dual >= state.dual + state.gain > state.dual


def test_maps_follow_the_plan():
    result = solved(A, B, COSTS["cloud"], 0.05, 0.2)
    plan, mapped = result.plan(), result.barycentric_map()
    np.testing.assert_allclose(mapped[A > 0], (plan @ Y)[A > 0] / plan.sum(1)[A > 0, None])
    np.testing.assert_allclose(result.transform(X)[A > 0], mapped[A > 0])


@pytest.mark.parametrize("rho", [0.3, (INF, 0.5)])
def test_it_is_saved_pickled_and_started_warm(rho, either_way, tmp_path):
    result = solved(7 * A, B, matrix("cloud") + 1e4, 0.02, np.multiply(rho, 1e4), tol=1e-9)
    result.save(tmp_path / "r.npz")
    for copy in bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result)):
        assert copy.problem.rho == result.problem.rho and copy.objective == result.objective
        np.testing.assert_array_equal(copy.problem.a, 7 * A)
        np.testing.assert_allclose(copy.plan(), result.plan(), rtol=1e-9)
    assert bo.solve(result.problem, "sinkhorn", init=result, max_passes=1).converged
    assert result.to_dict()["kind"] == "unbalanced"


def test_solve_many_takes_it_beside_other_kinds():
    problems = [bo.make_problem(f"{x}:size=20") for x in ("outliers", "clouds", "partial-clouds")]
    for result in bo.solve_many(problems, progress=False):
        alone = bo.solve(result.problem, "sinkhorn", tol=1e-10)
        assert result.objective == pytest.approx(alone.objective, abs=1e-9)
        assert result.transport_cost == pytest.approx(alone.transport_cost, abs=1e-6)


@pytest.mark.parametrize(
    "family",
    [
        "outliers:size=3000,eta=2e-3,rho=1",
        "outliers:size=1500,eta=2e-4,rho=0.02,dimension=30",
        "outliers:size=500,eta=1e-4,rho=100",
    ],
)
def test_large_problems_take_about_the_balanced_passes(family):
    problem = bo.make_problem(family)
    result = bo.solve(problem, threads=1)
    balanced = bo.solve(bo.Transport(None, None, problem.cost, eta=problem.eta), threads=1)
    assert result.passes <= 1.5 * balanced.passes
    plan, (rho, _) = result.plan(), problem.rho
    f, g = result.duals()
    wanted = np.r_[problem.a * np.exp(-f / rho), problem.b * np.exp(-g / rho)]
    assert np.abs(np.r_[plan.sum(1), plan.sum(0)] - wanted).sum() < 1e-5


@pytest.mark.parametrize("solver", ["pdasgd", "pdasgd:batch=1"])
def test_sampled_rows_follow_their_masses(solver):
    x = np.random.default_rng(0).normal(0.4, 0.3, (6000, 2))
    problem = bo.UnbalancedTransport(None, B, bo.PointCloud(x, Y), eta=0.01, rho=0.3)
    result, sinkhorn = (
        bo.solve(problem, name, tol=1e-7) for name in (solver, "sinkhorn-invariant")
    )
    assert result.objective == pytest.approx(sinkhorn.objective, abs=1e-11)
    assert result.passes < sinkhorn.passes / 2


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        *(({"rho": x}, "rho must be positive") for x in (0, -1.0, np.nan, "1", None, True, (1, 0))),
        ({"rho": (1, 2, 3)}, "a number or a pair"),
        ({"rho": INF}, "inf on both sides, but a and b have different total masses"),
        ({"eta": 0}, "eta must be positive"),
        ({"a": -A}, "a has a negative mass"),
        ({"b": 1e200 * B}, "the total of b must lie between"),
        ({"b": B[1:]}, "b has 11 points"),
        ({"cost": np.full((N, N), -1e4)}, "would create more mass than float64 holds"),
        ({"cost": np.full((N, N), INF)}, "no allowed pair"),
    ],
)
def test_bad_input_is_named(arguments, complaint):
    given = {"a": A, "b": B, "cost": matrix("cloud"), "eta": 0.1, "rho": 1.0} | arguments
    with pytest.raises(ValueError, match=complaint):
        bo.UnbalancedTransport(**given)


@pytest.mark.parametrize(
    ("solver", "reason"),
    [
        ("greenkhorn", "not unbalanced transport"),
        ("sinkhorn-relaxed", "exact marginals"),
        ("pdasgd:steps=analysed", "exact marginals"),
        ("pot:method=sinkhorn_translation_invariant", "solves it wrongly"),
    ],
)
def test_others_decline_with_a_reason(solver, reason):
    with pytest.warns(bo.ConvergenceWarning, match=reason):
        assert solved(A, B, COSTS["grid"], 0.1, (1, 2), solver).status == "declined"


@pytest.mark.slow
def test_otts_own_invariant_iteration_solves_our_problem():
    pytest.importorskip("ott")
    result = solved(A, B, COSTS["cloud"], 0.2, (3, 7), "ott:method=recentred,momentum=1", tol=1e-6)
    np.testing.assert_allclose(
        result.plan(), pots_plan(A, B, matrix("cloud"), 0.2, (3, 7)), atol=1e-5
    )
