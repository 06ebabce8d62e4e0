"""Barycenters on points of their own, against POT's and the closed form for Gaussians."""

import pickle

import numpy as np
import ot
import pytest
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.stats import norm

import bench_ot as bo
from bench_ot._bench.study import sketches
from bench_ot._support.front import behind
from tests import oracles

SOLVERS = ["auto", "fixed-point"]
WEIGHTS = np.array([0.5, 0.2, 0.3])


def inputs(dimension=2):
    rng = np.random.default_rng(dimension)
    clouds = [rng.normal(a, 0.5 + a / 4, (n, dimension)) for a, n in enumerate((30, 41, 25))]
    masses = [rng.random(len(x)) * (np.arange(len(x)) != 2) for x in clouds]
    return clouds, [each / each.sum() for each in masses]


def problem_of(clouds, masses, eta=0.3, size=6, weights=WEIGHTS):
    return bo.FreeBarycenter(clouds, size=size, eta=eta, masses=masses, weights=weights)


def by_pot(clouds, masses, support, eta):
    """The optimal plans onto a support, their objective, and where they would move it."""
    costs, b = [cdist(x, support, "sqeuclidean") for x in clouds], np.ones(len(support))
    plans = [oracles.pot_plan(a, b / b.sum(), c, eta) for a, c in zip(masses, costs, strict=True)]
    value = WEIGHTS @ [oracles.objective(*pair, eta) for pair in zip(plans, costs, strict=True)]
    means = [len(b) * plan.T @ x for plan, x in zip(plans, clouds, strict=True)]
    return plans, value, np.tensordot(WEIGHTS, means, 1)


@pytest.mark.parametrize("dimension", [1, 2, 9])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_converged_support_is_stationary(solver, dimension):
    clouds, masses = inputs(dimension)
    result = bo.solve(problem_of(clouds, masses, eta=0.5 * dimension**0.5), solver, tol=1e-8)
    plans, value, means = by_pot(clouds, masses, result.support, result.problem.eta)
    assert result.converged and result.gap is None
    np.testing.assert_allclose(result.support, means, atol=1e-6)
    np.testing.assert_allclose(result.barycenter, np.full(6, 1 / 6))
    assert result.objective == pytest.approx(value, abs=1e-9)
    costs = [cdist(x, result.support, "sqeuclidean") for x in clouds]
    expected = WEIGHTS @ [np.vdot(*pair) for pair in zip(plans, costs, strict=True)]
    assert result.transport_cost == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(result.plan(1), plans[1], atol=1e-7)
    f, g = result.duals(1)
    rebuilt = masses[1][:, None] / 6 * np.exp((f[:, None] + g - costs[1]) / result.problem.eta)
    np.testing.assert_allclose(rebuilt, plans[1], atol=1e-7)
    mapped = plans[2][3:] @ result.support / masses[2][3:, None]
    np.testing.assert_allclose(result.barycentric_map(2)[3:], mapped, atol=1e-6)
    np.testing.assert_allclose(result.transform(clouds[2][3:], 2), mapped, atol=1e-6)


def test_the_fixed_point_is_pots_from_the_same_start():
    clouds, masses = inputs()
    start = np.random.default_rng(0).normal(size=(6, 2))
    kept = [(x[a > 0], a[a > 0]) for x, a in zip(clouds, masses, strict=True)]
    theirs = ot.bregman.free_support_sinkhorn_barycenter(
        *zip(*kept, strict=True), start, 1.0, weights=WEIGHTS, numItermax=2000, stopThr=1e-13
    )
    problem = problem_of(clouds, masses, eta=1.0)
    ours = bo.solve(problem, "fixed-point", tol=1e-8, init=start)
    np.testing.assert_allclose(ours.support, theirs, atol=1e-4)
    value = by_pot(clouds, masses, theirs, 1.0)[1]
    assert bo.solve(problem, init=start).objective <= value + 1e-8


def test_quasi_newton_steps_save_most_of_the_work():
    problem = bo.make_problem("free-support", size=100, support=15, eta=0.03)
    ours, reference = (bo.solve(problem, solver, tol=1e-4) for solver in SOLVERS)
    assert ours.passes < 0.5 * reference.passes


def test_gaussians_have_the_closed_form():
    """Janati, Cuturi and Gramfort (2020): the barycenter is a Gaussian, and it is shrunk."""
    means, deviations, eta = np.array([-1.0, 4.0, 0.5]), np.array([0.7, 1.5, 1.0]), 0.4
    nodes = np.linspace(-6, 6, 201)
    clouds = [mean + deviation * nodes for mean, deviation in zip(means, deviations, strict=True)]
    result = bo.solve(problem_of(clouds, [norm.pdf(nodes)] * 3, eta, size=200), tol=1e-5)
    variance = brentq(
        lambda s: WEIGHTS @ np.sqrt(s * deviations**2 + (eta / 4) ** 2) - eta / 4 - s, 0.01, 9
    )
    assert result.support.mean() == pytest.approx(WEIGHTS @ means, abs=1e-5)
    assert result.support.var() == pytest.approx(variance, rel=3e-3)
    assert variance < 0.85 * (WEIGHTS @ deviations) ** 2


def test_the_referee_sees_a_support_that_is_not_stationary():
    clouds, masses = inputs()
    with pytest.warns(bo.ConvergenceWarning, match="max_passes"):
        result = bo.solve(problem_of(clouds, masses), "fixed-point", max_passes=150)
    centred = [x - a @ x for x, a in zip(clouds, masses, strict=True)]
    spread = np.sqrt(WEIGHTS @ [a @ (x * x).sum(1) for x, a in zip(centred, masses, strict=True)])
    moves = np.linalg.norm(by_pot(clouds, masses, result.support, 0.3)[2] - result.support, axis=1)
    assert result.residual == pytest.approx(moves.mean() / spread, rel=0.3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e12, 0), (1, 1e7)])
def test_units_and_offsets_change_nothing(scale, shift):
    clouds, masses = inputs()
    reference = bo.solve(problem_of(clouds, masses), tol=1e-9)
    moved = [scale * x + a * shift for a, x in enumerate(clouds)]
    result = bo.solve(problem_of(moved, masses, eta=0.3 * scale**2), tol=1e-9)
    support = (result.support - shift * WEIGHTS @ np.arange(3)) / scale
    assert result.converged
    np.testing.assert_allclose(support, reference.support, atol=1e-5)


@pytest.mark.parametrize(
    ("clouds", "size", "weights", "expected"),
    [
        ([[[1.0, 2.0]], [[3.0, 0.0]]], 3, None, [[2, 1]] * 3),
        ([[0, 1, 5], [1, 1, 1]], 1, [1, 3], [[1.25]]),
        ([[0, 10], [4, 5, 7]], 2, [1, 0], [[0], [10]]),
        ([[0, 10]], 4, None, [[0], [0], [10], [10]]),
    ],
)
def test_degenerate_inputs(clouds, size, weights, expected):
    result = bo.solve(bo.FreeBarycenter(clouds, size=size, eta=0.1, weights=weights), tol=1e-9)
    assert result.converged
    np.testing.assert_allclose(np.sort(result.support, axis=0), expected, atol=1e-6)
    np.testing.assert_allclose(result.plan(len(clouds) - 1).sum(axis=0), 1 / size, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"clouds": []}, "at least one"),
        ({"clouds": [1.0, 2.0]}, "list of arrays"),
        ({"clouds": [[[0, 1]], [[0, 1, 2]]]}, "cloud 1 has dimension 3"),
        ({"clouds": [[0, np.nan], [1]]}, "cloud 0"),
        ({"size": 0}, "size"),
        ({"size": 10**13}, "smaller size"),
        ({"eta": -1}, "eta"),
        ({"masses": [[1, 1]]}, "each of 2 clouds"),
        ({"masses": [[1, 1, 1], None]}, "cloud 0 has 2 points"),
        ({"masses": [[1, -1], None]}, "negative"),
        ({"weights": [1]}, "2 clouds but 1 weights"),
    ],
)
def test_bad_input_is_named(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        bo.FreeBarycenter(**{"clouds": [[0, 1], [2]], "size": 2, "eta": 1} | change)


def test_what_needs_convexity_or_another_start_is_refused():
    problem = problem_of(*inputs())
    for arguments, complaint in [
        ({"gap": 1e-3}, "non-convex"),
        ({"suboptimality": 1e-3}, "non-convex"),
        ({"error": 1e-3}, "local optima"),
        ({"init": np.ones((5, 2))}, r"shape \(6, 2\)"),
        ({"init": bo.solve(bo.make_problem("gaussians"))}, "without a free support"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            bo.solve(problem, **arguments)


def test_a_result_is_stored_in_full_and_serves_as_a_warm_start(tmp_path):
    result = bo.solve(problem_of(*inputs()), tol=1e-3)
    result.save(tmp_path / "r.npz")
    for copy in (bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result))):
        assert (copy.objective, copy.residual, copy.problem.size) == (
            result.objective,
            result.residual,
            6,
        )
        np.testing.assert_allclose(copy.support, result.support, rtol=1e-14)
        np.testing.assert_allclose(copy.plan(2), result.plan(2), rtol=1e-12)
    assert result.to_dict()["support"] == result.support.tolist()
    again = bo.solve(result.problem, init=result, tol=1e-9)
    np.testing.assert_allclose(again.support, result.support, atol=0.05)
    assert bo.solve(result.problem, init=again).passes < 6


def test_it_is_compared_with_pot():
    problem = bo.make_problem("free-support", size=30, support=3, eta=0.05)
    comparison = bo.compare(problem, [*SOLVERS, "pot", "ibp"], tol=1e-3, repeats=1)
    assert [r.status for r in comparison.results] == ["converged"] * 3 + ["declined"]
    picture = sketches.barycenter(behind(comparison.results[0]))
    assert picture.ndim == 2 and sorted(picture.ravel())[-4:] == pytest.approx([0] + [1 / 3] * 3)
    assert np.ptp([r.objective for r in comparison.results[:3]]) < 1e-4


@pytest.mark.slow
def test_a_stored_comparison_is_reported(tmp_path):
    comparison = bo.compare(problem_of(*inputs()), SOLVERS, tol=1e-3, repeats=1)
    comparison.save(tmp_path / "c.npz")
    bo.load(tmp_path / "c.npz").report(tmp_path / "c.html")
    assert "Barycenters" in (tmp_path / "c.html").read_text()


def test_it_enters_the_command_line(cli):
    clouds = inputs()[0][:2]
    for name, x in zip("ab", clouds, strict=True):
        np.savetxt(f"{name}.csv", x, delimiter=",")
    command = "barycenter", "a.csv", "b.csv", "--size", 5, "--out", "mean.csv"
    assert cli(*command, "--points", "--eta", 0.3, "--weights", "1,3", "--tol", 1e-8)[0] == 0
    ours = bo.solve(bo.FreeBarycenter(clouds, size=5, eta=0.3, weights=[1, 3]), tol=1e-8)
    written = np.loadtxt("mean.csv", delimiter=",")
    np.testing.assert_allclose(written, np.c_[ours.support, ours.barycenter], atol=1e-6)
    for flags, complaint in [
        ([], "add --points"),
        (["--points", "--metric", "euclidean"], "squared cost"),
        (["--points", "--support", "a.csv"], "no --support"),
        (["--points", "--debiased"], "not both"),
    ]:
        code, _, error = cli(*command, *flags)
        assert code == 2 and complaint in error


@pytest.mark.slow
def test_it_enters_a_study(cli, tmp_path):
    for name, x in zip("ab", inputs()[0], strict=False):
        np.savetxt(f"{name}.csv", x, delimiter=",")
    study = (
        'solvers = ["auto"]\ntol = 1e-3\nrepeats = 1\n[[problems]]\nfiles = ["a.csv", "b.csv"]\n'
    )
    (tmp_path / "s.toml").write_text(study + 'kind = "free"\npoints = true')
    assert "go together" in cli("run", "s.toml", "--out", "out")[2]
    (tmp_path / "s.toml").write_text(study + 'kind = "free"\npoints = true\nsize = 4')
    assert cli("run", "s.toml", "--out", "out")[0] == cli("report", "out")[0] == 0
    assert list(bo.load_study("out")["status"]) == ["converged"]


def test_a_cloud_may_bring_its_masses():
    clouds = [([[0.0], [8.0]], [3, 1]), [[4.0], [6.0]]]  # with the means 2 and 5
    result = bo.solve(bo.FreeBarycenter(clouds, size=1, eta=1))
    assert result.support.item() == pytest.approx(3.5)
    with pytest.raises(ValueError, match="pairs or as masses=, not both"):
        bo.FreeBarycenter(clouds, size=1, eta=1, masses=[None, [1, 1]])
