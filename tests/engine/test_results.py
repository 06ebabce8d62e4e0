import gc
import pickle
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.meter import Meter
from bench_ot._plans.base import Plans
from bench_ot._plans.rounded import round_plan
from tests import oracles
from tests.marks import slow

FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


def random_transport(seed, eta=0.05):
    rng = np.random.default_rng(seed)
    clouds = bo.PointCloud(rng.random((12, 2)), rng.random((300, 2)))
    cost = [rng.normal(size=(12, 7)), bo.Grid((3, 4)), bo.Grid((4, 3), "cityblock"), clouds][
        seed % 4
    ]
    a, b = (
        rng.random(size) * (rng.random(size) < 0.8) for size in geometry_of(as_cost(cost)).shape
    )
    return bo.Transport(a / a.sum(), b / b.sum(), cost, eta=eta)


@pytest.mark.parametrize("seed", range(20))
def test_rounding_is_feasible_and_within_twice_the_marginal_error(seed):
    rng = np.random.default_rng(seed)
    plan = rng.random((6, 9)) ** 4 * (rng.random((6, 1)) < 0.8) / rng.uniform(3, 30)
    a, b = rng.dirichlet(np.ones(6)), rng.dirichlet(np.ones(9))
    rounded = round_plan(plan, a, b)
    assert rounded.min() >= 0
    np.testing.assert_allclose(np.r_[rounded.sum(1), rounded.sum(0)], np.r_[a, b], atol=1e-15)
    error = np.abs(plan.sum(1) - a).sum() + np.abs(plan.sum(0) - b).sum()
    assert np.abs(rounded - plan).sum() <= 2 * error


@pytest.mark.parametrize("solver", ["sinkhorn", "aam:output=averaged", "pdasgd:output=averaged"])
@pytest.mark.parametrize("seed", range(8))
def test_the_gap_brackets_the_optimum_long_before_convergence(seed, solver):
    problem = random_transport(seed)
    [cost], (optimum, _) = oracles.matrices(problem), oracles.optimum(problem)
    for budget in (1, 8, 30):
        result = bo.solve(problem, solver, max_passes=budget, tol=0)
        rounded = oracles.objective(result.plan(rounded=True), cost, problem.eta)
        assert (
            result.objective - 1e-11
            <= optimum
            <= rounded + 1e-11
            <= result.objective + result.gap + 2e-11
        )
        assert result.transport_cost == pytest.approx((result.plan() * cost).sum(), abs=1e-11)


@pytest.mark.parametrize("solver", ["auto", "apdagd:output=averaged"])
@pytest.mark.parametrize("seed", range(4))
def test_apply_is_the_plan_times_the_values(seed, solver):
    result = bo.solve(random_transport(seed), solver, tol=1e-2)
    plan = result.plan()
    values = np.random.default_rng(0).normal(size=(plan.shape[1], 3))
    np.testing.assert_allclose(result.apply(values), plan @ values, atol=1e-12)
    np.testing.assert_allclose(result.apply(values[:, 0]), plan @ values[:, 0], atol=1e-12)
    values = np.random.default_rng(0).normal(size=(len(plan), 2))
    np.testing.assert_allclose(result.apply(values, transpose=True), plan.T @ values, atol=1e-12)


def held_by(root):
    """Every object of the package that can be reached from one."""
    found, waiting = {}, [root]
    while waiting:
        thing = waiting.pop()
        is_code = isinstance(thing, type | types.FunctionType | types.ModuleType)
        if id(thing) not in found and not is_code:
            found[id(thing)] = thing
            waiting += gc.get_referents(thing)
    return list(found.values())


@pytest.mark.parametrize(
    ("eta", "solver"), [(0.05, "auto"), (0.05, "pdasgd-bc:output=averaged"), (0, "lp")]
)
def test_a_result_holds_no_operator_and_threads_can_share_it(eta, solver):
    rng = np.random.default_rng(0)
    size = 300 if eta else 12
    problem = bo.Barycenter(rng.random((3, size)), rng.random((size, size)), eta=eta)
    result, values = bo.solve(problem, solver, tol=0.02, threads=1), rng.random(size)
    expected = result.plan(0, rounded=False) @ values
    with ThreadPoolExecutor(8) as pool:
        for got in pool.map(lambda _: result.apply(values, 0), range(32)):
            np.testing.assert_allclose(got, expected, rtol=1e-9)
    assert result.gap >= 0 and result.transport_cost > 0
    held = held_by(result)
    assert any(isinstance(thing, Plans) for thing in held)
    assert not any(isinstance(thing, GibbsOperator | Meter) for thing in held)


def test_a_barycenters_plans_have_each_inputs_size():
    rng = np.random.default_rng(0)
    costs = [rng.random((n, 5)) for n in (3, 6, 4)]
    result = bo.solve(
        bo.Barycenter([np.ones(3), np.ones(6), np.ones(4)], costs, eta=0.1, weights=[0, 1, 2])
    )
    np.testing.assert_allclose(
        result.plan(2, rounded=True).sum(axis=0), result.barycenter, atol=1e-15
    )
    np.testing.assert_allclose(result.apply(np.ones(5), 2), np.full(4, 0.25), atol=1e-12)
    weightless = oracles.pot_plan(np.ones(3) / 3, result.barycenter, costs[0], 0.1)
    np.testing.assert_allclose(result.plan(0), weightless, atol=1e-7)
    for index, complaint in [(None, "say which"), (3, "no input 3")]:
        with pytest.raises(ValueError, match=complaint):
            result.plan(index)


@pytest.mark.parametrize("weight", [1e-3, 1e-7, 1e-200])
@pytest.mark.parametrize("solver", ["auto", "ibp"])
def test_a_light_inputs_plan_is_its_transport_to_the_barycenter(solver, weight):
    x = np.linspace(0, 1, 30)
    bumps = np.exp(-(((x - np.c_[[0.15, 0.7]]) / 0.1) ** 2))
    result = bo.solve(bo.Barycenter(bumps, bo.Grid(30), eta=2e-3, weights=[weight, 1]), solver)
    source, cost = result.problem.measures[0], oracles.matrix(result.problem.cost)
    expected = oracles.pot_plan(source, result.barycenter, cost, 2e-3)
    for plan in (result.plan(0), result.plan(0, rounded=True)):
        assert np.abs(plan - expected).sum() < 1e-4
    np.testing.assert_allclose(result.apply(x, 0), expected @ x, atol=1e-5)


def test_the_barycentric_map_recovers_a_translation():
    x = np.random.default_rng(0).random((40, 2))
    result = bo.solve(
        bo.Transport(np.ones(40), np.ones(40), bo.PointCloud(x, x[::-1] + 2), eta=1e-5)
    )
    np.testing.assert_allclose(result.barycentric_map(), x + 2, atol=1e-3)
    a, b = np.zeros((2, 5, 6))
    a[1, 1] = b[4, 3] = 1
    mapped = bo.solve(bo.Transport(a, b, bo.Grid((5, 6), spacing=1), eta=0.1)).barycentric_map()
    np.testing.assert_allclose(mapped[[7, 8]], [[4, 3], [1, 2]], atol=1e-12)


@pytest.mark.parametrize(
    ("seed", "eta", "solver"),
    [(0, 0.1, "auto"), (1, 0.1, "aam:output=averaged"), (2, 0, "lp"), (3, 0.1, "auto")],
)
def test_a_saved_result_loads_whole(tmp_path, seed, eta, solver):
    result = bo.solve(random_transport(seed, eta), solver, tol=1e-3)
    result.save(tmp_path / "result")
    loaded = bo.load(tmp_path / "result")
    assert (loaded.trace, loaded.objective, repr(loaded)) == (
        result.trace,
        result.objective,
        repr(result),
    )
    np.testing.assert_allclose(loaded.plan(), result.plan(), atol=1e-13)
    np.testing.assert_array_equal(loaded.potentials, result.potentials)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_saved_comparison_loads_whole(tmp_path):
    comparison = bo.compare(
        bo.make_problem("gaussians", size=30), ["ibp", "pot", "sag"], tol=1e-4, seeds=2
    )
    comparison.save(tmp_path / "c.npz")
    assert repr(bo.load(tmp_path / "c.npz")) == repr(comparison)
    assert repr(pickle.loads(pickle.dumps(comparison))) == repr(comparison)
    assert (
        "<table" in comparison._repr_html_() and "converged" in comparison.results[0]._repr_html_()
    )


@pytest.mark.parametrize(
    ("eta", "solvers", "target", "metric"),
    [
        (0.05, ["ibp"], {"tol": 1e-3, "gap": 0.1}, "residual"),
        (0.05, ["ibp", "pot"], {"tol": 1e-3}, "error"),
        (0.05, ["ibp"], {"gap": 1e-3}, "gap"),
        (0, ["lp"], {}, "gap"),
    ],
)
def test_a_loaded_comparison_is_drawn_on_its_own_metric(tmp_path, eta, solvers, target, metric):
    problem = bo.make_problem("gaussians", size=9, eta=eta)
    bo.compare(problem, solvers, repeats=1, **target).save(tmp_path / "c")
    bo.load(tmp_path / "c").report(tmp_path / "page.html")
    assert f'alt="{metric} against passes"' in (tmp_path / "page.html").read_text()


def test_a_notebook_shows_the_barycenter_and_keeps_names_as_text():
    solver = type("<b>", (), {"start": lambda self, task, rng: iter([task.iterate(task.v0)])})
    shown = bo.solve(bo.make_problem("shapes", size=8), solver)._repr_html_()
    assert "data:image/png" in shown and "&lt;b&gt;" in shown and "<b>" not in shown


@pytest.mark.parametrize("first", [0, *map(slow, range(1, 7))])
def test_any_damaged_byte_is_named_or_harmless(tmp_path, first):
    result, path = bo.solve(bo.Transport([1, 2], [2, 1], np.eye(2), eta=1)), tmp_path / "r.npz"
    result.save(path)
    sound, refused = path.read_bytes(), 0
    for place in (places := range(first, len(sound), 7)):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            np.testing.assert_allclose(bo.load(path).plan(), result.plan(), rtol=1e-14)
        except ValueError as error:
            assert "r.npz cannot be read" in str(error)
            refused += 1
    assert refused > len(places) / 2


def test_a_damaged_archive_is_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes((FIXTURES / "comparison-v1.npz").read_bytes()[:900])
    with pytest.raises(ValueError, match=r"cut\.npz cannot be read"):
        bo.load(tmp_path / "cut.npz")
