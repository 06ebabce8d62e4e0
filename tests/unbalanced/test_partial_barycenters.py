import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter
from scipy.optimize import linprog, minimize

import bench_ot as bo
from bench_ot._kernels.core import water_filling
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.coupled_hessians import CoupledHessians
from tests.optima import Optimum
from tests.unbalanced import primal
from tests.unbalanced.cases import COSTS, A, B, C, N, matrix

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
MEASURES, WEIGHTS, MASS = np.array([A, B, 2 * C]), np.array([0.5, 0.3, 0.2]), 0.9


def problem(form, eta, mass=MASS, weights=WEIGHTS):
    return bo.PartialBarycenter(MEASURES, COSTS[form], eta=eta, mass=mass, weights=weights)


def constraints(m, n, k):
    """On the plans' entries: the row sums, and the differences of the column sums and the total."""
    rows = np.kron(np.eye(m * n), np.ones(k))
    columns = np.kron(np.diff(np.eye(m), axis=0), np.kron(np.ones(n), np.eye(k)))
    return rows, np.vstack([columns, np.arange(m * n * k) < n * k])


def by_highs(cost, mass, measures=MEASURES):
    rows, equalities = constraints(len(measures), *cost.shape)
    prices = np.multiply.outer(WEIGHTS, cost).ravel()
    kept, sums = prices < np.inf, np.eye(len(equalities))[-1]
    limits = rows[:, kept], measures.ravel() / mass, equalities[:, kept], sums
    return mass * linprog(prices[kept], *limits).fun


def value_of(result, cost, **options):
    plans, given = [result.plan(a, **options) for a in range(3)], result.problem
    return primal.partial_barycenter(plans, [cost] * 3, MEASURES, WEIGHTS, given.eta, given.mass)


@pytest.mark.parametrize("solver", ["auto", "ibp", "pdasgd-bc", "lbfgs"])
def test_a_generic_minimiser_finds_the_same(solver):
    cost, measures, (rows, equalities) = (
        matrix("matrix")[:3, :2],
        MEASURES[:, 4:7],
        constraints(3, 3, 2),
    )
    weights, total = WEIGHTS.repeat(6), 0.17 * np.eye(len(equalities))[-1]
    found = minimize(
        lambda x: weights @ (np.tile(cost.ravel(), 3) * x + 0.3 * x * np.log(x)),
        np.full(18, 0.17 / 6),
        bounds=[(1e-9, 1)] * 18,
        constraints=[
            {"type": "ineq", "fun": lambda x: measures.ravel() - rows @ x},
            {"type": "eq", "fun": lambda x: equalities @ x - total},
        ],
        tol=1e-14,
    )
    assert 0 < np.isclose(rows @ found.x, measures.ravel()).sum() < 9
    given = bo.PartialBarycenter(measures, cost, eta=0.3, mass=0.17, weights=WEIGHTS)
    result = bo.compare(given, [solver], tol=1e-9, repeats=1).results[0]
    assert result.objective == pytest.approx(found.fun, abs=1e-9)
    np.testing.assert_allclose(result.barycenter, found.x[:6].reshape(3, 2).sum(axis=0), atol=1e-5)


@pytest.mark.parametrize("form", COSTS)
def test_its_answers_and_its_certificate_hold_in_long_double(form):
    result = bo.solve(problem(form, 0.02))
    best = Optimum(result.problem, [matrix(form)] * 3)
    assert result.transport_cost == pytest.approx(float(best.cost), rel=1e-4)
    assert result.objective <= best.objective + 1e-14
    assert value_of(result, matrix(form), rounded=True) <= result.objective + result.gap + 1e-14
    assert result.gap < 1e-4 and result.barycenter.sum() == pytest.approx(MASS, rel=1e-14)
    for a, plan in enumerate(best.plans.astype(float)):
        f, g = result.duals(a)
        from_duals = np.exp((f[:, None] + g - matrix(form)) / 0.02)
        for found in result.plan(a), from_duals:
            np.testing.assert_allclose(found[:, best.columns], plan, atol=1e-5)


@pytest.mark.parametrize(("solver", "mass"), [("auto", 1e-7), ("auto", MASS), ("lp", MASS)])
@pytest.mark.parametrize("form", COSTS)
def test_at_eta_zero_it_is_the_linear_programme(form, solver, mass):
    result, optimum = bo.solve(problem(form, 0, mass), solver), by_highs(matrix(form), mass)
    values = [value_of(result, matrix(form)), result.objective, result.transport_cost]
    assert values == pytest.approx([optimum] * 3, abs=1e-9 * mass)
    f, g = result.duals(1)
    assert (f[:, None] + g <= matrix(form) + 1e-12).all()


def test_on_a_line_it_is_not_a_matter_of_sorting():
    result = bo.solve(bo.PartialBarycenter(MEASURES, bo.Grid(N), eta=0, mass=MASS, weights=WEIGHTS))
    t = np.linspace(0, 1, N)
    assert result.transport_cost == pytest.approx(by_highs((t[:, None] - t) ** 2, MASS), rel=1e-9)


def test_an_entropic_solver_certifies_a_gap_to_the_programme():
    result, optimum = (
        bo.solve(problem("cloud", 0), "ibp", gap=1e-2),
        by_highs(matrix("cloud"), MASS),
    )
    assert result.objective <= optimum <= result.transport_cost <= result.objective + 1e-2


@pytest.mark.parametrize("eta", [0, 0.02])
def test_all_the_mass_makes_it_balanced(eta):
    measures, cost = MEASURES / MEASURES.sum(axis=1, keepdims=True), COSTS["cloud"]
    whole = bo.solve(bo.PartialBarycenter(measures.astype(np.float32), cost, eta=eta, mass=1))
    balanced = bo.solve(bo.Barycenter(measures, cost, eta=eta))
    assert whole.objective == pytest.approx(balanced.objective, rel=1e-5)
    np.testing.assert_allclose(whole.barycenter, balanced.barycenter, atol=1e-5)


@pytest.mark.parametrize("eta", [0, 0.05])
def test_an_input_without_weight_changes_nothing_and_still_has_a_plan(eta):
    result = bo.solve(problem("cloud", eta, weights=[1, 0, 1]))
    without = bo.solve(bo.PartialBarycenter(MEASURES[::2], COSTS["cloud"], eta=eta, mass=MASS))
    assert result.objective == pytest.approx(without.objective, rel=1e-9)
    plan = result.plan(1)
    np.testing.assert_allclose(plan.sum(axis=0), result.barycenter, atol=1e-7)
    assert (plan.sum(axis=1) <= B + 1e-7).all()


def test_inputs_may_have_their_own_points_and_the_result_is_saved(tmp_path):
    clouds = [bo.PointCloud(x, [0, 1, 2]) for x in ([0, 9], [2, 2, -7])]
    bo.solve(bo.PartialBarycenter([[3, 1], [1, 2, 5]], clouds, eta=0.05, mass=3)).save(
        tmp_path / "r"
    )
    result = bo.load(next(tmp_path.iterdir()))
    assert result.problem.mass == 3 and result.problem.measures[1].tolist() == [1, 2, 5]
    np.testing.assert_allclose(result.barycenter, [0, 3, 0], atol=1e-6)
    np.testing.assert_allclose(result.marginals(1)[0], [1, 2, 0], atol=1e-6)


@pytest.mark.parametrize("eta", [0, 0.1])
def test_inputs_that_cannot_meet_are_infeasible(eta):
    cost = np.where(np.eye(2), 0, np.inf)
    with pytest.warns(bo.ConvergenceWarning, match="infeasible"):
        result = bo.solve(bo.PartialBarycenter([[3, 1], [1, 3]], cost, eta=eta, mass=3))
    assert result.status == "failed"
    met = bo.solve(bo.PartialBarycenter([[3, 1], [1, 3]], cost, eta=eta, mass=2))
    np.testing.assert_allclose(met.barycenter, [1, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("measures", "mass", "message"),
    [
        ([[1, 1], [1, 0.5]], 1.6, "more than the 1.5 that measure 1 has"),
        ([[1, 1], [0, 0]], 0.5, "measure 1"),
        ([[1, 1], [1, 1]], 0, "mass must be"),
        ([[1, 1], [1, -1]], 1, "negative"),
        ([[1, 1], [1, 1, 1]], 1, "measure 1"),
    ],
)
def test_bad_input_is_refused_by_name(measures, mass, message):
    with pytest.raises(ValueError, match=message):
        bo.PartialBarycenter(measures, np.eye(2), eta=0.1, mass=mass)


@pytest.mark.parametrize(
    ("solver", "options", "most"),
    [
        ("newton", {"size": 10, "eta": 1e-3, "dense": True, "mass": 0.6}, 100),
        ("auto:newton=false", {"size": 24, "eta": 5e-4, "mass": 0.9}, 100),
        ("pdasgd-bc", {"size": 8, "eta": 5e-3, "dense": True, "mass": 0.6}, 2000),
    ],
)
def test_each_acceleration_applies(solver, options, most):
    """Without pooled rows, the coarse correction or caps in an epoch, they take more passes."""
    result = bo.solve(bo.make_problem("partial-shapes", **options), solver, threads=1)
    assert result.passes < most


@pytest.mark.parametrize("inputs", [2, 5])
def test_the_coupled_hessians_solve_their_constrained_system(inputs):
    rng, nodes = np.random.default_rng(inputs), 9
    band, (sent, sides) = rng.random((nodes, 3)) + np.eye(3)[0] * 4, rng.random((2, inputs, nodes))
    common = sum(np.diag(band[: nodes - abs(d), abs(d)], d) for d in range(-2, 3))
    weights, identity = rng.dirichlet(np.ones(inputs)), np.eye(nodes)
    hessians = block_diag(*(common + np.diag(s) - np.outer(s, s) / s.sum() for s in sent))
    system = np.block(
        [[hessians, np.tile(identity, (inputs, 1))], [np.kron(weights, identity), 0 * identity]]
    )
    expected = np.linalg.solve(system, np.append(sides, np.zeros(nodes)))[:-nodes]
    CoupledHessians(band, sent, weights).solve(sides)
    np.testing.assert_allclose(sides.ravel(), expected, atol=1e-12)


def test_inputs_that_cover_their_grid_take_few_passes(monkeypatch):
    noise = np.random.default_rng(0).normal(size=(4, 32, 32))
    images = np.exp(3 * gaussian_filter(noise, (0, 2, 2)))
    given = bo.PartialBarycenter(images, bo.Grid((32, 32)), eta=1e-3, mass=700)
    coupled = bo.solve(given, "auto:newton=false", threads=1)
    monkeypatch.setattr(policy, "COUPLED_COVER", 2)
    apart = bo.solve(given, "auto:newton=false", threads=1)
    assert coupled.passes < 0.7 * apart.passes
    assert coupled.objective == pytest.approx(apart.objective, rel=1e-8)


@pytest.mark.slow
def test_large_samples_start_from_their_bins(monkeypatch):
    samples = bo.make_problem("samples", size=30000, inputs=2)
    given = bo.PartialBarycenter(samples.measures, samples.cost, eta=samples.eta, mass=0.7)
    binned = bo.solve(given, threads=1)
    monkeypatch.setattr(type(formulation_of(given)), "on_cost", lambda *_: None)
    cold = bo.solve(given, threads=1)
    assert binned.passes < 0.8 * cold.passes
    np.testing.assert_allclose(binned.barycenter, cold.barycenter, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_water_level_is_that_of_a_sort_in_long_double(seed):
    rng = np.random.default_rng(seed)
    size = rng.choice([1, 2, 7, 500])
    caps = np.append(rng.random(size) ** rng.choice([0, 1, 20]), 0.0)
    caps *= rng.choice([1 + 1e-9, 1.3, 50]) / caps.sum()
    brims = rng.normal(size=size + 1).round(rng.choice([0, 9])) * 10.0 ** rng.integers(-2, 5)
    level = primal.water_level(caps[:-1], primal.log(caps[:-1]) - brims[:-1], 1)
    found = water_filling.level(caps, brims)
    held = [caps * np.exp(np.minimum(x - brims, 0)) for x in (found, float(level))]
    np.testing.assert_allclose(*held, atol=1e-11)
