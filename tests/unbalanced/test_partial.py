import pickle

import numpy as np
import ot
import pytest
from scipy.optimize import linprog, minimize

import bench_ot as bo
from tests import oracles
from tests.unbalanced import cases, primal
from tests.unbalanced.cases import COSTS, A, N, X, Y, matrix, slope

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
B = cases.B / 2  # so that both sides have points that are full, and points that are not


def solved(a, b, cost, eta, mass, solver="auto", **options):
    return bo.solve(
        bo.PartialTransport(a, b, cost, eta=eta, mass=mass), solver, tol=1e-11, **options
    )


def sums(n, k):
    return np.vstack([np.kron(np.eye(n), np.ones(k)), np.kron(np.ones(n), np.eye(k))])


def by_highs(a, b, cost, mass):
    allowed = cost.ravel() < np.inf
    limits = {"A_ub": sums(*cost.shape)[:, allowed], "b_ub": np.r_[a, b]}
    return linprog(cost.ravel()[allowed], **limits, A_eq=[allowed[allowed]], b_eq=[mass]).fun


@pytest.mark.parametrize("form", ["grid", "cityblock", "cloud", "matrix"])
def test_it_agrees_with_pot(form, vector_path):
    result, kept = solved(A, B, COSTS[form], 0.1, 1.2), np.ix_(A > 0, B > 0)
    given, plan = (A[A > 0], B[B > 0], matrix(form)[kept], 0.1), np.zeros((N, N))
    plan[kept] = ot.partial.entropic_partial_wasserstein(*given, m=1.2, numItermax=800)
    np.testing.assert_allclose(result.plan(), plan, atol=1e-9)
    assert result.objective == pytest.approx(oracles.objective(plan, matrix(form), 0.1), abs=1e-9)
    assert result.transport_cost == pytest.approx((plan * matrix(form)).sum(), abs=1e-9)
    f, g = result.duals()
    for potentials, masses in (f, A), (g, B):
        assert 0 < (potentials[masses > 0] == potentials.max()).sum() < N - 1
    np.testing.assert_allclose(np.exp((f[:, None] + g - matrix(form)) / 0.1), plan, atol=1e-9)


def test_a_generic_minimiser_finds_the_same():
    cost, a, b = matrix("matrix")[:3, :4], A[:3], B[:4]
    constraints = [
        {"type": "ineq", "fun": lambda x: np.r_[a, b] - sums(3, 4) @ x},
        {"type": "eq", "fun": lambda x: x.sum() - 0.4},
    ]
    found = minimize(
        lambda x: cost.ravel() @ x + 0.3 * x @ np.log(x),
        np.full(12, 0.4 / 12),
        bounds=[(1e-9, 1)] * 12,
        constraints=constraints,
        tol=1e-13,
    )
    assert solved(a, b, cost, 0.3, 0.4).objective == pytest.approx(found.fun, abs=1e-9)


@pytest.mark.parametrize("mass", [1e-7, 0.5, 1.3])
@pytest.mark.parametrize("form", COSTS)
def test_at_eta_zero_it_is_the_linear_programme(form, mass):
    result = solved(A, B, COSTS[form], 0, mass)
    optimum = mass * by_highs(A / mass, B / mass, matrix(form), 1.0)
    value = primal.partial(result.plan(), matrix(form), A, B, 0, mass)
    assert [value, result.objective, result.transport_cost] == pytest.approx(
        [optimum] * 3, abs=1e-9 * mass
    )
    f, g = result.duals()
    assert (f[:, None] + g <= matrix(form) + 1e-12).all()
    np.testing.assert_allclose(result.marginals()[1], result.plan(sparse=True).sum(axis=0))


@pytest.mark.parametrize("solver", ["exact", "lp"])
@pytest.mark.parametrize(
    "cost", [np.zeros((N, N)), -1 - matrix("cloud"), matrix("cloud") + 2.0**30]
)
def test_no_cost_moves_more_than_the_mass(cost, solver):
    result = solved(A, B, cost, 0, 0.7, solver)
    assert result.plan().sum() == pytest.approx(0.7, rel=1e-14)
    assert result.transport_cost == pytest.approx(
        0.7 * cost.min() + by_highs(A, B, cost - cost.min(), 0.7)
    )


def test_large_clouds_agree_with_pots_programme_and_start_warm():
    problem = bo.make_problem("partial-clouds", size=400, eta=0)
    result, cost = bo.solve(problem), oracles.matrix(problem.cost)
    expected = ot.partial.partial_wasserstein2(problem.a, problem.b, cost, m=0.8)
    assert result.transport_cost == pytest.approx(expected, rel=1e-10)
    assert bo.solve(problem, init=result).objective == pytest.approx(expected, rel=1e-10)
    rough = bo.solve(problem, "anderson", gap=1e-3)
    assert rough.objective <= expected <= rough.transport_cost <= rough.objective + 1e-3


@pytest.mark.parametrize("eta", [0, 0.02])
def test_all_the_mass_makes_it_balanced(eta):
    a, b = A / A.sum(), B / B.sum()
    balanced = bo.solve(bo.Transport(a, b, COSTS["cloud"], eta=eta), tol=1e-12)
    np.testing.assert_allclose(
        solved(a, b, COSTS["cloud"], eta, 1.0).plan(), balanced.plan(), atol=1e-9
    )


def test_newtons_steps_know_which_points_are_full():
    problems = [bo.make_problem("partial-clouds", size=150, eta=3e-4, seed=x) for x in range(3)]
    passes = [bo.solve(problem, "newton", threads=1).passes for problem in problems]
    assert sum(passes) < 1200  # Sinkhorn steps take over 2,000 on each


def test_two_points_have_a_closed_form():
    result = solved([2.0], [5.0], [[0.7]], 0.1, 1.5)
    assert result.objective == pytest.approx(1.5 * (0.7 + 0.1 * np.log(1.5)), rel=1e-14)


@pytest.mark.parametrize("form", ["cloud", "forbidden", "sparse"])
@pytest.mark.parametrize("passes", [2, 6])
def test_a_rough_answer_rounds_to_a_plan_within_its_gap(form, passes):
    with pytest.warns(bo.ConvergenceWarning):
        rough = solved(A, B, COSTS[form], 0.01, 1.3, "sinkhorn", max_passes=passes)
    value = primal.partial(rough.plan(rounded=True), matrix(form), A, B, 0.01, 1.3)
    optimum = solved(A, B, COSTS[form], 0.01, 1.3).objective
    assert rough.objective < optimum < value <= rough.objective + rough.gap < np.inf


def test_gradients_match_differences():
    given = {"a": A, "b": B, "x": X, "y": Y}

    def result(**changed):
        a, b, x, y = (given | changed).values()
        return solved(a, b, bo.PointCloud(x, y), 0.05, 1.5)

    for name, at in given.items():
        places = [(j, 0) if at.ndim == 2 else j for j in (0, 1, 2, 4, 5, 6, 8)]
        expected = [
            slope(lambda x, name=name: result(**{name: x}).objective, at, j) for j in places
        ]
        assert np.abs(expected).max() > 0.01
        np.testing.assert_allclose(
            [result().gradient(name)[j] for j in places], expected, atol=1e-6
        )


@pytest.mark.parametrize("eta", [0, 0.05])
def test_it_is_saved_pickled_and_mapped(eta, tmp_path):
    result = solved(A, B, COSTS["cloud"], eta, 1.1)
    result.save(tmp_path / "r.npz")
    for copy in bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result)):
        assert (copy.problem.mass, copy.objective) == (1.1, result.objective)
        np.testing.assert_allclose(copy.plan(), result.plan(), atol=1e-14)
    plan = result.plan()
    moved = plan.sum(1) > 0
    np.testing.assert_allclose(
        result.barycentric_map()[moved], (plan @ Y)[moved] / plan.sum(1)[moved, None]
    )
    assert np.isfinite(result.transform(X + 0.01)).all()


def test_forbidden_pairs_that_leave_too_little_room_are_named():
    cost = np.array([[0, np.inf, np.inf], [0, np.inf, np.inf], [0, 1, 1]])
    with pytest.warns(bo.ConvergenceWarning, match="infeasible"):
        assert solved([1, 1, 1], [1, 1, 1], cost, 0, 2.5).status == "failed"
    with pytest.warns(bo.ConvergenceWarning, match="no feasible plan"):
        assert not solved([1, 1, 1], [1, 1, 1], cost, 0.1, 2.5, max_passes=200).converged
    with pytest.raises(ValueError, match="only 1 of b has an allowed pair"):
        bo.PartialTransport([1, 1], [1, 1, 1], cost[:2], eta=0.1, mass=1.5)


@pytest.mark.parametrize(
    ("mass", "complaint"),
    [
        (A.sum() + 1e-6, "more than the .* that a has"),
        *((x, "mass must be a finite number, positive") for x in (0, -1, np.nan, np.inf, None)),
    ],
)
def test_bad_input_is_named(mass, complaint):
    with pytest.raises(ValueError, match=complaint):
        bo.PartialTransport(A, B, COSTS["grid"], eta=0.1, mass=mass)


@pytest.mark.parametrize("eta", [0, 0.1])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_all_of_a_mass_that_float32_rounded_down_can_be_moved(kind, eta):
    a, b = (np.full(size, 1 / size, np.float32).astype(kind) for size in (25, 47))
    cost = np.random.default_rng(0).random((25, 47))
    assert max(a.sum(dtype=float), b.sum(dtype=float)) < 1 - 1e-9
    result = bo.solve(bo.PartialTransport(a, b, cost, eta=eta, mass=1))
    balanced = bo.solve(bo.Transport(None, None, cost, eta=eta))
    assert result.converged and result.objective == pytest.approx(balanced.objective, rel=1e-5)
    primal.partial(result.plan(rounded=True), cost, a, b, eta, result.problem.mass)  # or it raises
    with pytest.raises(ValueError, match="more than the"):
        bo.PartialTransport(a, b, cost, eta=eta, mass=1.0001)


def test_a_mass_that_float32_rounded_up_is_lowered_to_what_has_an_allowed_pair():
    problem = bo.PartialTransport([0.1, 5], [7.3], [[2], [np.inf]], eta=0, mass=np.float32(0.1))
    assert problem.mass == 0.1 and bo.solve(problem).transport_cost == pytest.approx(0.2)
