"""Free supports at eta = 0 in more than one dimension, against POT."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._engine.goal import Goal
from bench_ot._engine.referee import Referee
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers.free import exact_transports
from bench_ot._support.front import behind

WEIGHTS = np.array([0.5, 0.2, 0.3])


def problem_of(dimension=2, size=6, seed=0):
    rng = np.random.default_rng(seed)
    clouds = [rng.normal(a, 0.5 + a / 4, (n, dimension)) for a, n in enumerate((30, 41, 25))]
    pairs = [(x, rng.random(len(x)) * (np.arange(len(x)) != 2)) for x in clouds]
    return bo.FreeBarycenter(pairs, size=size, eta=0, weights=WEIGHTS)


def assert_stationary(result):
    """The plans are feasible, as cheap as POT's, and leave every point where it is."""
    problem, support, value, means = result.problem, result.support, 0.0, 0.0
    assert result.converged and result.gap is None
    for a, (x, masses) in enumerate(zip(problem.clouds, problem.masses, strict=True)):
        plan, cost = result.plan(a), cdist(x, support, "sqeuclidean")
        np.testing.assert_allclose(plan.sum(axis=1), masses, atol=1e-13)
        np.testing.assert_allclose(plan.sum(axis=0), result.barycenter, atol=1e-13)
        least = ot.emd2(masses, result.barycenter, cost)
        assert np.vdot(plan, cost) == pytest.approx(least, rel=1e-9, abs=1e-13)
        value += problem.weights[a] * least
        means += problem.weights[a] * problem.size * plan.T @ x
    np.testing.assert_allclose(support, means, atol=1e-5 * (np.ptp(support) or 1))
    assert [result.objective, result.transport_cost] == pytest.approx([value] * 2, abs=1e-12)


@pytest.fixture(params=["afresh", "from the last plans"])
def either_way(request, monkeypatch):
    if request.param != "afresh":
        monkeypatch.setattr(exact_transports, "COLD_UP_TO", 0)


@pytest.mark.parametrize(("dimension", "size"), [(2, 6), (3, 90), (9, 25)])
def test_a_converged_support_is_stationary(dimension, size, either_way):
    assert_stationary(bo.solve(problem_of(dimension, size)))


@pytest.mark.parametrize("seed", range(3))
def test_the_fixed_point_is_pots_from_the_same_start(seed, either_way):
    problem = problem_of(2 + seed, seed=seed)
    start = np.random.default_rng(seed).normal(size=(6, 2 + seed))
    theirs = ot.lp.free_support_barycenter(
        problem.clouds, problem.masses, start, weights=WEIGHTS, stopThr=1e-20
    )
    ours = bo.solve(problem, "fixed-point", init=start)
    np.testing.assert_allclose(ours.support, theirs, atol=1e-9)


def test_momentum_ends_lower_and_old_plans_save_work(monkeypatch):
    problem = bo.make_problem("free-support", size=200, support=50, eta=0)
    plain = bo.solve(problem, "fixed-point")
    assert bo.solve(problem).objective < 0.999 * plain.objective
    monkeypatch.setattr(exact_transports, "COLD_UP_TO", 0)
    assert bo.solve(problem, "fixed-point").passes < plain.passes / 3


@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 80), marks=pytest.mark.slow)], ids=["few", "more"]
)
def test_ties_duplicates_and_weightless_inputs(seeds, either_way):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        clouds = [rng.integers(0, 1 + seed % 4, (n, 2)) for n in rng.integers(1, 12, 3)]
        weights = np.r_[1, rng.integers(0, 3, 2)]
        size = int(rng.integers(1, 20))
        assert_stationary(bo.solve(bo.FreeBarycenter(clouds, size=size, eta=0, weights=weights)))


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e12, 0), (1, 1e7)])
def test_units_and_offsets_change_nothing(scale, shift):
    problem = problem_of()
    moved = [scale * x + a * shift for a, x in enumerate(problem.clouds)]
    result = bo.solve(bo.FreeBarycenter(moved, size=6, eta=0, masses=problem.masses))
    expected = bo.solve(bo.FreeBarycenter(problem.clouds, size=6, eta=0, masses=problem.masses))
    np.testing.assert_allclose((result.support - shift) / scale, expected.support, atol=1e-7)


def test_it_ends_although_a_far_point_takes_the_objectives_digits():
    clouds = np.random.default_rng(0).normal(size=(3, 60, 2))
    clouds[0, 0] = 1e9
    assert bo.solve(bo.FreeBarycenter(clouds, size=20, eta=0), max_passes=3000).converged


def test_the_referee_checks_both_the_points_and_the_plans():
    square = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    problem = bo.FreeBarycenter([square * [2, 1]], size=2, eta=0)
    referee, goal = Referee(formulation_of(problem), 1.0, 1), Goal.of(problem)

    def score(support, partners):
        plan = bo.Transport(None, None, np.eye(2)[partners] * -1.0, eta=0)
        plans = None if partners == [0, 0, 0, 0] else [bo.solve(plan).plan(sparse=True)]
        return referee.score(bo.Iterate(potentials=np.zeros(2), plans=plans, support=support))

    assert goal.is_met(score([[-2, 0], [2, 0]], [0, 0, 1, 1]))
    unmoved = score([[-1, 0], [1, 0]], [0, 0, 1, 1])
    assert unmoved.residual == pytest.approx(5**-0.5) and not goal.is_met(unmoved)
    # No plan is better than another here, so it is stationary; but potentials alone prove nothing.
    assert goal.is_met(score([[0, 0], [0, 0]], [0, 1, 1, 0]))
    assert not goal.is_met(score([[0, 0], [0, 0]], [0, 0, 0, 0]))


def test_the_referee_sees_points_at_the_centroids_of_poor_plans():
    problem = bo.FreeBarycenter([[[-3, 0], [-1, 0], [1, 0], [3, 0]]], size=2, eta=0)
    plan = bo.solve(bo.Transport(None, None, -np.eye(2)[[0, 1, 0, 1]], eta=0)).plan(sparse=True)
    iterate = bo.Iterate(potentials=np.zeros(2), plans=[plan], support=[[-1, 0], [1, 0]])
    score = Referee(formulation_of(problem), 1.0, 1).score(iterate)
    assert score.residual < 1e-15 and not Goal.of(problem, tol=0.9).is_met(score)


@pytest.mark.parametrize("passes", [1, 12, 25])
def test_a_spent_budget_leaves_feasible_plans(passes, either_way):
    problem = problem_of(size=20)
    with pytest.warns(bo.ConvergenceWarning, match="max_passes"):
        result = bo.solve(problem, tol=0, max_passes=passes)
    assert (result.passes or 0) <= passes and result.residual > 1e-6
    np.testing.assert_allclose(result.plan(1).sum(axis=1), problem.masses[1], atol=1e-13)


def test_tol_ends_it_sooner_and_a_gap_is_refused():
    problem = problem_of(size=20)
    rough = bo.solve(problem, tol=0.05)
    assert 1e-6 < rough.residual <= 0.05 and rough.passes < bo.solve(problem).passes
    with pytest.raises(ValueError, match="non-convex"):
        bo.solve(problem, gap=0.1)
    assert bo.list_solvers(problem) == ["auto", "fixed-point", "pot"]


def test_a_result_is_stored_and_serves_as_a_warm_start(tmp_path):
    [result] = bo.solve_many([problem_of()])
    result.save(tmp_path / "r.npz")
    assert_stationary(copy := bo.load(tmp_path / "r.npz"))
    f, g = copy.duals(1)
    cost = cdist(copy.problem.clouds[1], copy.support, "sqeuclidean")
    assert (f[:, None] + g - cost).max() < 1e-12
    assert f @ copy.problem.masses[1] + g.mean() == pytest.approx(np.vdot(cost, copy.plan(1)))
    again = bo.solve(copy.problem, init=copy)
    np.testing.assert_allclose(again.support, result.support, atol=1e-12)
    assert again.passes < result.passes / 2


def test_it_is_compared_with_pot():
    problem = bo.make_problem("free-support", size=30, support=5, eta=0)
    ours, pots = bo.compare(problem, ["fixed-point", "pot"], repeats=1).results
    assert_stationary(pots)
    np.testing.assert_allclose(ours.support, pots.support, atol=1e-12)
    assert behind(pots).info.target.tol


def test_it_enters_the_command_line(cli):
    clouds = problem_of().clouds[:2]
    for name, x in zip("ab", clouds, strict=True):
        np.savetxt(f"{name}.csv", x, delimiter=",")
    flags = "--points", "--size", 5, "--eta", 0, "--out", "mean.csv"
    assert cli("barycenter", "a.csv", "b.csv", *flags)[0] == 0
    ours = bo.solve(bo.FreeBarycenter(clouds, size=5, eta=0))
    np.testing.assert_allclose(np.loadtxt("mean.csv", delimiter=",")[:, :2], ours.support)


@pytest.mark.slow
def test_it_enters_a_study(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        'solvers = ["auto"]\neta = 0\ntol = 1e-5\nrepeats = 1\n'
        '[[problems]]\nfamily = "free-support:size=30,support=4"'
    )
    assert cli("run", "s.toml", "--out", "out")[0] == 0
    assert list(bo.load_study("out")["status"]) == ["converged"]
