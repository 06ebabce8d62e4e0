"""`Result.gradient` of barycenters, against unrolled iterations and differences."""

import math

import numpy as np
import pytest
import scipy.sparse

import bench_ot as bo
from bench_ot._engine import barycenter_gradients, krylov, small_barycenters
from bench_ot._kernels.small.bottlenecks import StepBound
from tests.barycenter_gradients.unrolled import (
    Case,
    assert_near,
    by_newton,
    jacobians,
    line_cost,
    random_case,
)

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
KINDS = {
    "balanced": {"k": 5},
    "unbalanced": {"k": 5, "rho": (0.3, 0.7)},
    "exact inputs": {"rho": (math.inf, 0.5)},
    "exact barycenter": {"rho": (0.5, math.inf)},
    "debiased": {"debiased": True, "eta": 0.04},
}


@pytest.fixture(autouse=True)
def stepwise_adjoint(request, monkeypatch):
    """These problems are small, so the kernel would leave the general method untested."""
    if "kernel" not in request.node.name:
        monkeypatch.setattr(small_barycenters, "MOST_VALUES", 0)


def solved(case, cost=None, **options):
    kind = bo.UnbalancedBarycenter if case.rho else bo.Barycenter
    kind = bo.DebiasedBarycenter if case.debiased else kind
    more = {"rho": case.rho} if case.rho else {}
    cost = case.cost if cost is None else cost
    problem = kind(case.measures, cost, eta=case.eta, weights=case.weights, **more)
    return bo.solve(problem, threads=1, **options)


def check(case, cost=None, names=("measures", "weights"), share=1e-3):
    nu, expected = jacobians(case, names)
    p = np.random.default_rng(1).random(len(nu))
    result = solved(case, cost)
    for name, (of_barycenter, _) in expected.items():
        assert_near(result.gradient(name, of=p), of_barycenter @ p, share)
    return result, expected


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_each_gradient_is_that_of_the_unrolled_iteration_also_once_loaded(options, tmp_path):
    result, expected = check(
        random_case(0, **options), None, ("measures", "weights", "cost"), share=1e-4
    )
    result.save(tmp_path / "r.npz")
    loaded, p = bo.load(tmp_path / "r.npz"), np.arange(result.barycenter.size)
    for name, (of_barycenter, of_objective) in expected.items():
        for each in result, loaded:
            assert_near(each.gradient(name), of_objective, 1e-4)
            assert_near(each.gradient(name, of=p), of_barycenter @ p, 1e-4)


@pytest.mark.parametrize("kind", ["balanced", "exact inputs", "debiased"])
def test_empty_bins_and_a_weight_of_0_have_one_sided_derivatives(kind):
    case = random_case(2, **KINDS[kind])
    case.measures[0, :2] = case.measures[2, 3] = case.measures[:, 4] = 0
    measures = case.measures / (1 if case.rho else case.measures.sum(axis=1, keepdims=True))
    case = case._replace(measures=measures, weights=np.array([0.4, 0.0, 0.6]))
    if case.debiased:  # a mass of 0 in the barycenter would stall the reference
        case = case._replace(eta=0.1, measures=np.float64([[0, 1, 1, 2, 0, 0], [1] * 6, [1] * 6]))
        case = case._replace(
            measures=case.measures / [[4], [6], [6]], weights=np.array([0.1, 0, 0.9])
        )
    result, expected = check(case, share=1e-4)
    assert_near(result.gradient("weights"), expected["weights"][1], 1e-4)
    assert np.isfinite(result.gradient("measures")).all()


@pytest.mark.parametrize("passes", [2000, 1], ids=["solves", "misses"])
def test_a_small_balanced_one_tries_the_kernel_first(passes, monkeypatch):
    calls, solve = [], krylov.at_every_point
    monkeypatch.setattr(krylov, "at_every_point", lambda *given: calls.append(1) or solve(*given))
    monkeypatch.setattr(small_barycenters, "PASSES", passes)
    case = random_case(2, k=5)._replace(weights=np.array([0.4, 0.0, 0.6]))
    case.measures[0] = [0, 0, 0.1, 0.2, 0.3, 0.4]
    result, expected = check(case, None, ("measures", "weights", "cost"), 1e-4)
    assert len(calls) == (passes == 1)
    assert_near(result.gradient("cost", of=np.arange(5)), expected["cost"][0] @ np.arange(5))


def test_a_rho_makes_the_slope_at_an_empty_bin_that_at_a_faint_mass():
    case = random_case(3, rho=(0.3, 0.3))
    case.measures[0, 1] = case.measures[2] = 0
    faint = np.where(case.measures > 0, case.measures, 1e-6 * 2 / 6)
    _, expected = jacobians(case._replace(measures=faint), ["measures"])
    result, p = solved(case), np.arange(6.0)
    assert_near(result.gradient("measures", of=p), expected["measures"][0] @ p, 0.03)
    assert_near(result.gradient("measures"), expected["measures"][1], 0.03)


def light_case(name):
    x = np.linspace(0, 1, 16)
    bumps = np.exp(-((x - [[0.2], [0.35]]) ** 2) / 0.002)
    measures = {
        "floor": (bumps > 0.1) + 1e-12 * np.random.default_rng(0).random(bumps.shape),
        "tails": bumps,
        "boxes": 1.0 * (bumps > 0.1),
    }[name]
    measures = measures / measures.sum(axis=1, keepdims=True)
    return Case(measures, line_cost(16), np.array([0.3, 0.7]), 0.01)


@pytest.mark.parametrize("name", ["floor", "tails", "boxes"])
def test_light_points_are_right_at_the_default_tol(name):
    case = light_case(name)
    nu, expected = jacobians(case, ("measures", "weights"))
    # The second is the gradient of a KL divergence, which is huge where the barycenter is light.
    for cost in case.cost, bo.Grid(16):
        result = solved(case, cost)
        for p in np.cos(np.arange(16.0)), -1 / 16 / nu:
            assert_near(result.gradient("weights", of=p), expected["weights"][0] @ p)
            found, exact = result.gradient("measures", of=p), expected["measures"][0] @ p
            assert_near(found, exact)
            assert_near(found[case.measures > 0.01], exact[case.measures > 0.01])
        if case.measures.all():
            assert_near(result.gradient("measures"), expected["measures"][1])


def weakly_linked(eta):
    """Both inputs split alike between two places, so hardly any mass crosses between those."""
    measures = np.float64([[3, 1] + [0] * 8 + [2, 2], [1, 3] + [0] * 8 + [0.1, 3.9]]) / 8
    return Case(measures, line_cost(12), np.array([0.3, 0.7]), eta)


@pytest.mark.parametrize("eta", [0.03, 0.02, 0.016])
def test_a_weak_link_between_two_groups_is_resolved(eta):
    case, p = weakly_linked(eta), np.linspace(0, 1, 12) ** 3
    expected = by_newton(case) @ p
    for cost in case.cost, bo.Grid(12):
        assert_near(solved(case, cost).gradient("measures", of=p), expected)


def differences(problem_at, measures, weights, p):
    """Along a random direction: the change of each, and those of the objective and <p, nu>."""
    rng, step = np.random.default_rng(4), 1e-4
    moves = [rng.normal(size=np.shape(x)) * x for x in measures], rng.normal(size=len(weights))
    ends = [
        bo.solve(
            problem_at(
                [x + h * d for x, d in zip(measures, moves[0], strict=True)], weights + h * moves[1]
            ),
            tol=1e-10,
            threads=1,
        )
        for h in (step, -step)
    ]
    values = [np.array([end.objective, np.vdot(p, end.barycenter)]) for end in ends]
    return moves, (values[0] - values[1]) / (2 * step)


def costs():
    rng, ring = np.random.default_rng(5), np.roll(np.eye(12), 1, axis=1)
    x, y, corners = rng.random((9, 2)), rng.random((7, 2)), np.indices((4, 3)).reshape(2, -1).T
    squares = [3 * i + j for i in range(3) for j in range(2)]
    faces = [face for c in squares for face in ([c, c + 3, c + 4], [c, c + 4, c + 1])]
    matrix = line_cost(9) + 0.01
    return {
        "image": (bo.Grid((12, 11)), [(12, 11)] * 2, 0.01),
        "cityblock": (bo.Grid((4, 3), "cityblock"), [12] * 2, 0.1),
        "cloud": (bo.PointCloud(x, y), [9] * 2, 0.05),
        "clouds": ([bo.PointCloud(x, y), bo.PointCloud(x[:4], y)], [9, 4], 0.05),
        "sparse": (scipy.sparse.csr_array(matrix * (matrix < 0.2)), [9] * 2, 0.05),
        "offsets": (matrix + 1e4 * rng.random(9) + 1e4 * rng.random((9, 1)), [9] * 2, 0.05),
        "graph": (bo.Graph(scipy.sparse.csr_array(ring + ring.T)), [12] * 2, 1.0),
        "surface": (bo.Surface(np.pad(corners, ((0, 0), (0, 1))), faces), [12] * 2, 1.0),
    }


@pytest.mark.parametrize("rho", [None, 1e4])
@pytest.mark.parametrize("name", costs())
def test_every_cost_agrees_with_differences(name, rho):
    (cost, shapes, eta), rng = costs()[name], np.random.default_rng(6)
    measures, weights = (
        [rng.dirichlet([3] * np.prod(x)).reshape(x) for x in shapes],
        np.array([0.4, 0.6]),
    )
    kind, more = (bo.UnbalancedBarycenter, {"rho": rho}) if rho else (bo.Barycenter, {})

    def problem_at(measures, weights):
        return kind(measures, cost, eta=eta, weights=weights, **more)

    result = bo.solve(problem_at(measures, weights), threads=1)
    p = rng.random(result.barycenter.shape)
    moves, slopes = differences(problem_at, measures, weights, p)
    for of, slope in zip((None, p), slopes, strict=True):
        parts = zip(result.gradient("measures", of=of), moves[0], strict=True)
        found = sum(np.vdot(*pair) for pair in parts) + result.gradient("weights", of=of) @ moves[1]
        assert found == pytest.approx(slope, rel=1e-3, abs=1e-6)


def test_the_gradient_in_a_cost_has_that_costs_form():
    case, p = random_case(7), np.arange(6.0)
    allowed = case.cost < 0.5
    dense = solved(case, np.where(allowed, case.cost + 1, np.inf)).gradient("cost", of=p)
    sparse = solved(case, scipy.sparse.csr_array((case.cost + 1) * allowed)).gradient("cost", of=p)
    assert not dense[~allowed].any() and sparse.nnz == allowed.sum()
    assert_near(sparse.toarray(), dense)
    each = solved(case, [case.cost] * 3)
    assert_near(each.gradient("cost", of=p).sum(axis=0), solved(case).gradient("cost", of=p))
    assert_near(each.gradient("cost")[1], case.weights[1] * each.plan(1))


@pytest.mark.parametrize("cost", [None, bo.Grid(6)], ids=["matrix", "line"])
def test_at_eta_0_the_objective_has_subgradients(cost):
    """It is convex in the measures and concave in the weights, so a tangent bounds it."""
    case, others = random_case(8, eta=0)._replace(weights=np.array([0.3, 0, 0.7])), random_case(9)
    result = solved(case, cost)
    for name, sign in ("measures", 1), ("weights", -1):
        start, end = getattr(case, name), getattr(others, name)
        slope = np.vdot(result.gradient(name), end - start)
        rises = [
            (
                solved(case._replace(**{name: start + h * (end - start)}), cost).objective
                - result.objective
            )
            / h
            for h in (1, 1e-4)
        ]
        assert sign * (rises[0] - slope) > -1e-9 and rises[1] == pytest.approx(slope, abs=1e-5)
    assert np.vdot(result.gradient("cost"), case.cost) == pytest.approx(result.objective)


def test_a_solver_that_gives_averaged_plans_has_accurate_gradients_too():
    case, p = random_case(0), np.arange(6.0)
    result = solved(case, solver="pdasgd-bc:output=averaged", tol=1e-3)
    assert_near(result.gradient("weights", of=p), solved(case).gradient("weights", of=p), 0.02)


def test_all_the_variables_share_one_solve(monkeypatch):
    calls, solve = [], krylov.at_every_point
    monkeypatch.setattr(krylov, "at_every_point", lambda *given: calls.append(1) or solve(*given))
    result, p = solved(random_case(0)), np.arange(6.0)
    first = [result.gradient(name, of=p) for name in ("measures", "weights", "cost")]
    p *= 2  # the same array, with other values
    assert_near(result.gradient("weights", of=p), 2 * first[1])
    assert len(calls) == 2


@pytest.mark.slow
def test_details_that_a_debiased_barycenter_cannot_resolve_are_left_out_with_a_warning():
    x = np.linspace(0, 1, 40)
    measures = 1 + np.sin([[3], [5]] * x) / 2
    result = bo.solve(bo.DebiasedBarycenter(measures, bo.Grid(40), eta=0.02, weights=[1, 0]))
    # With one input, the barycenter is that input.
    smooth, rough = np.cos(3 * x), (-1.0) ** np.arange(40)
    with pytest.warns(bo.ConvergenceWarning, match="finer than the blur"):
        gradient = result.gradient("measures", of=smooth + 0.01 * rough)[0]
    assert_near(gradient, smooth - result.barycenter @ smooth, 0.03)


def test_a_debiased_barycenter_with_masses_of_0_agrees_with_differences():
    measures = np.float64([[2, 2, 4, 2, 4, 0, 1, 3], [0, 0, 0, 0, 6, 8, 4, 0]]) / 18
    weights, p = np.array([0.4, 0.6]), np.cos(2 * np.arange(8.0))

    def problem_at(measures, weights):
        return bo.DebiasedBarycenter(measures, bo.Grid(8), eta=0.06, weights=weights)

    result = bo.solve(problem_at(measures, weights))
    assert result.barycenter.min() < 1e-6
    moves, (_, slope) = differences(problem_at, measures, weights, p)
    found = [
        np.vdot(result.gradient(x, of=p), y)
        for x, y in zip(["measures", "weights"], moves, strict=True)
    ]
    assert sum(found) == pytest.approx(slope, rel=1e-3)


def blurred_widely(seed):
    rng = np.random.default_rng(seed)
    measures, p = rng.random((3, 12)) ** 3, rng.normal(size=12)
    return bo.DebiasedBarycenter(measures, bo.Grid(12), eta=0.03, weights=[3, 1, 1]), p


@pytest.mark.parametrize("seed", [2, 4, 6])
def test_a_debiased_gradient_is_right_while_light_masses_still_move(seed):
    problem, p = blurred_widely(seed)
    weights, change = problem.weights, 1e-5 * np.array([1, -2, 1])
    up, down = (
        bo.solve(
            bo.DebiasedBarycenter(problem.measures, problem.cost, eta=problem.eta, weights=w),
            tol=1e-13,
        ).barycenter
        for w in (weights + change, weights - change)
    )
    found = bo.solve(problem).gradient("weights", of=p) @ change
    assert found == pytest.approx((up - down) @ p / 2, rel=5e-3)


def test_a_debiased_barycenter_that_stays_rough_gives_a_warning(monkeypatch):
    monkeypatch.setattr(barycenter_gradients, "SHARPENING_PASSES", 2)
    problem, p = blurred_widely(0)
    with pytest.warns(bo.ConvergenceWarning, match="could not be lowered"):
        bo.solve(problem).gradient("weights", of=p)


def test_a_valley_in_the_barycenter_tightens_the_steps():
    hill, bound = -np.abs(np.indices((7, 9)) - 3.0).sum(axis=0), StepBound(1e-3, 99, (7, 9))
    assert bound(hill.ravel()) == 1e-3
    hill[:6, 6] -= 20  # a wall, with a way around it that descends by 2
    assert bound(hill.ravel()) == pytest.approx(1e-3 * math.exp(-3))
    hill[6, 6] -= 20
    assert bound(hill.ravel()) == pytest.approx(1e-9)
    assert StepBound(1e-3, 2, ())(hill.ravel()) == pytest.approx(1e-3 * math.exp(-2))


def test_what_has_no_gradient_is_refused():
    case = random_case(0)
    result, p = solved(case), np.ones(6)
    transport = bo.solve(bo.Transport(None, None, case.cost, eta=1))
    partial = bo.solve(bo.PartialBarycenter(case.measures, case.cost, eta=1, mass=0.5))
    free = bo.solve(bo.FreeBarycenter([np.eye(2), -np.eye(2)], size=2, eta=1))
    empty = solved(case._replace(measures=0 * case.measures, rho=(1, 1)))
    for each, name, of, message in [
        (result, "a", None, "unknown gradient of a barycenter 'a'.*measures, weights, cost"),
        (result, "weights", p[:5], r"shape \(6,\), not \(5,\)"),
        (result, "weights", p * np.nan, "of has NaN"),
        (solved(case._replace(eta=0)), "weights", p, "at eta = 0"),
        (transport, "a", p, "transport has none"),
        (partial, "weights", None, "partial barycenters have no gradients"),
        (free, "weights", None, "have no gradients"),
        (empty, "weights", p, "has no mass"),
    ]:
        with pytest.raises(ValueError, match=message):
            each.gradient(name, of=of)
