"""What is read from `solve`'s results, against long double."""

import warnings

import numpy as np
import pytest

import bench_ot as bo
from tests import sweep_values
from tests.optima import LONG, Optimum, error_in_range, log
from tests.sweep import HAS_LONG_DOUBLE
from tests.values.hard import PAIRS, boxes, squared

pytestmark = [
    pytest.mark.skipif(not HAS_LONG_DOUBLE, reason="the oracle needs long double"),
    pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning"),
]


def check(result, matrices):
    assert result.converged
    assert sweep_values.check(result, matrices, 0.0), "its potentials were said to be undetermined"


@pytest.mark.parametrize("name", PAIRS)
def test_every_reading_is_right_at_every_point(name, either_way):
    pair = PAIRS[name]
    result = bo.solve(pair.problem())
    assert not result.message
    check(result, [pair.matrix])
    rows = result.plan(rounded=False) / pair.a[:, None]
    assert np.abs(rows - pair.optimum().plans[0] / pair.a[:, None]).sum(axis=1).max() < 1e-3


@pytest.mark.parametrize("name", ["boxes on 1e-8", "softmax images"])
def test_so_it_is_where_no_matrix_can_be_formed(name, stepwise, monkeypatch):
    monkeypatch.setattr("bench_ot._solvers.auto.policy.eliminates", lambda *_, **__: False)
    check(bo.solve(PAIRS[name].problem()), [PAIRS[name].matrix])


@pytest.mark.parametrize(
    "make",
    [
        lambda p: bo.UnbalancedTransport(p.a, 2 * p.b, p.cost, eta=p.eta, rho=1e3 * p.eta),
        lambda p: bo.Barycenter([p.a, p.b], p.cost, eta=p.eta, weights=[0.3, 0.7]),
        lambda p: bo.UnbalancedBarycenter([p.a, p.b], p.cost, eta=p.eta, rho=1e3 * p.eta),
    ],
)
@pytest.mark.parametrize("name", ["power laws", "boxes on 1e-8", "softmax images"])
def test_and_for_the_other_kinds(make, name):
    problem = make(PAIRS[name])
    check(bo.solve(problem), [PAIRS[name].matrix] * (1 + hasattr(problem, "measures")))


def test_new_points_and_light_columns_are_right_too():
    pair = PAIRS["boxes on 1e-8"]
    result, best, points = bo.solve(pair.problem()), pair.optimum(), np.linspace(0, 1, 9)[:, None]
    shares = np.exp(best.v[0] - squared(points, pair.points) / pair.eta)
    right = shares @ pair.points / shares.sum(axis=1, keepdims=True)
    assert error_in_range(result.transform(points), right) < 1e-3
    back = result.apply(pair.points, transpose=True) / pair.b[:, None]
    assert error_in_range(back, best.plans[0].T @ pair.points / pair.b[:, None]) < 1e-3


def test_the_point_gradient_between_nearly_equal_clouds():
    rng = np.random.default_rng(1)
    x = rng.random((25, 2))
    y = x + 1e-6 * rng.normal(size=x.shape)
    problem = bo.Transport(None, None, bo.PointCloud(x, y), eta=0.003)
    plan = Optimum(problem, [squared(x, y)]).plans[0]
    right = 2 * (plan[:, :, None] * (LONG(x)[:, None] - y)).sum(axis=1)
    assert error_in_range(bo.solve(problem).gradient("x"), right) < 1e-3


@pytest.mark.parametrize("solver", ["auto", "sinkhorn", "greenkhorn"])
@pytest.mark.parametrize(("excess", "penalty"), [(1e-9, 1e10), (3e-8, 1e7), (1e-7, 1e12)])
def test_a_tiny_mass_that_must_pay_a_huge_penalty_is_charged(excess, penalty, solver, either_way):
    """The third target has a tiny excess over the only source that reaches it cheaply."""
    cost = np.array([[0, 1, penalty], [1, 0, penalty], [penalty, penalty, 0]])
    a, b = [0.25, 0.25, 0.5], [0.25 - excess / 2, 0.25 - excess / 2, 0.5 + excess]
    with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
        result = bo.solve(bo.Transport(a, b, cost, eta=penalty * 1e-6), solver)
    within = 0.5 / (1 + np.exp(1e6 / penalty))
    assert result.converged
    assert result.transport_cost == pytest.approx(excess * penalty + within, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_also_where_the_potentials_are_too_large_to_hold_it(seed, tmp_path):
    """Two groups are solved apart, and a tiny excess crosses between them."""
    rng, is_barycenter = np.random.default_rng(seed), seed % 3 == 0
    penalty, excess = 10 ** rng.uniform([7, -10], [11, -7])
    halves, x = rng.dirichlet([3] * 4, (2, 2)), rng.random((4, 2))

    def problem(a, b, cost):
        return (
            bo.Barycenter([a, b], cost, eta=0.1)
            if is_barycenter
            else bo.Transport(a, b, cost, eta=0.1)
        )

    matrices = [squared(x, x)] * (1 + is_barycenter)
    within = np.mean([Optimum(problem(*half, bo.PointCloud(x)), matrices).cost for half in halves])
    right = pytest.approx(float(within) + excess * penalty / (1 + is_barycenter), rel=1e-4)
    a, b = np.hstack(halves) / 2
    b[[0, -1]] += -excess, excess
    points = np.c_[np.r_[x, x], np.repeat([0, penalty**0.5], 4)]
    cost = bo.PointCloud(points) if seed % 2 else np.float64(squared(points, points))
    (result := bo.solve(problem(a, b, cost))).save(tmp_path / "result.npz")
    for each in result, bo.load(tmp_path / "result.npz"):
        assert each.converged and each.transport_cost == right
        assert 0 < each.transport_cost - each.objective < 0.1 * np.log(64)
    if not is_barycenter:
        assert bo.distances([a], cost, others=[b], eta=0.1, progress=False).item() == right


def test_a_named_solver_keeps_its_answer_unless_that_is_off():
    easy, hard = bo.Transport([1, 2], [2, 1], bo.Grid(2), eta=1), PAIRS["power laws"]
    alone, judged = bo.solve(easy, "sinkhorn"), bo.compare(easy, ["sinkhorn"], tol=1e-6).results[0]
    assert (alone.message, alone.transport_cost) == ("", judged.transport_cost)
    continued = bo.solve(hard.problem(), "sinkhorn")
    assert continued.converged and "auto went on from there" in continued.message
    assert continued.transport_cost == pytest.approx(float(hard.optimum().cost), rel=1e-4)


def test_a_comparison_is_judged_by_its_target_alone(tmp_path):
    pair = PAIRS["power laws"]
    comparison = bo.compare(pair.problem(), ["auto"], tol=1e-6, repeats=1)
    comparison.save(tmp_path / "comparison.npz")
    right = pair.optimum()
    for [run] in comparison.results, bo.load(tmp_path / "comparison.npz").results:
        assert run.converged and run.passes < bo.solve(pair.problem()).passes
        assert abs(run.transport_cost / right.cost - 1) > 1e-2
        assert error_in_range(run.barycentric_map(), right.means(pair.points)) > 1e-2


def test_a_looser_tol_loosens_the_values_in_proportion(either_way):
    for pair in PAIRS.values():
        found = bo.solve(pair.problem(), tol=1e-4).transport_cost
        assert found == pytest.approx(float(pair.optimum().cost), rel=1e-2)
    loose, usual = (bo.solve(PAIRS["nearly equal"].problem(), tol=tol) for tol in (1e-3, 1e-6))
    assert loose.passes < usual.passes


def test_a_reading_depends_neither_on_those_before_nor_on_saving(tmp_path):
    problem = boxes(1e-12).problem()
    first, second = bo.solve(problem), bo.solve(problem)
    first.save(tmp_path / "result.npz")
    before, mapped = (first.passes, first.residual, first.objective), first.barycentric_map()
    duals = second.duals()
    assert np.array_equal(second.barycentric_map(), mapped)
    assert np.array_equal(first.duals(), duals)
    assert (first.passes, first.residual, first.objective) == before
    loaded = bo.load(tmp_path / "result.npz")
    assert error_in_range(loaded.duals()[0], duals[0]) < 1e-3
    assert error_in_range(loaded.barycentric_map(), mapped) < 1e-3


def test_an_ordinary_problem_pays_no_pass_for_it():
    rng = np.random.default_rng(2)
    a, b = rng.random((2, 40, 40)) + 0.2
    problem = bo.Transport(a / a.sum(), b / b.sum(), bo.Grid((40, 40)), eta=1e-2)
    [judged] = bo.compare(problem, ["auto"], tol=1e-6, repeats=1).results
    assert bo.solve(problem).passes == judged.passes


def test_the_gradient_in_masses_is_the_potential():
    pair = PAIRS["boxes on 1e-8"]
    right = pair.optimum().duals[1] + pair.eta * log(pair.b)
    found = bo.solve(pair.problem()).gradient("b")
    assert error_in_range(found, right - pair.b @ right) < 1e-3
