"""Bad input, kinds of trouble, and the changes to a problem that must change nothing."""

import json

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.cost import geometry_of
from tests import oracles
from tests.marks import slow

HALF, COST = [0.5, 0.5], np.array([[0.0, 1], [1, 0]])
INF = np.inf


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bo.Transport([np.nan, 1], HALF, COST, eta=1), "a has NaN at index 0"),
        (lambda: bo.Transport(HALF, [2, -1], COST, eta=1), "b has a negative mass at index 1"),
        (lambda: bo.Transport([0, 0], HALF, COST, eta=1), "empty"),
        (lambda: bo.Transport([], HALF, COST, eta=1), "empty"),
        (lambda: bo.Transport([1, 1], HALF, COST, eta=1), "different total masses"),
        (lambda: bo.Transport(["a", "b"], HALF, COST, eta=1), "real numbers"),
        (lambda: bo.Transport(HALF, HALF, COST * 1j, eta=1), "real numbers"),
        (lambda: bo.Transport(HALF, HALF, [[0, np.nan], [1, 0]], eta=1), "NaN at index 0, 1"),
        (lambda: bo.Transport(HALF, HALF, [[0, -INF], [1, 0]], eta=1), "-inf"),
        (
            lambda: bo.Transport(HALF, HALF, [[INF, INF], [1, 0]], eta=1),
            "a has mass with no allowed pair",
        ),
        (
            lambda: bo.Transport(HALF, HALF, [[INF, 0], [INF, 0]], eta=1),
            "b has mass with no allowed pair",
        ),
        (
            lambda: bo.Transport(HALF, HALF, np.ones((3, 2)), eta=1),
            "2 points but the cost has 3 rows",
        ),
        (lambda: bo.Transport(HALF, HALF, COST, eta=-1), "eta"),
        (lambda: bo.Transport(HALF, HALF, COST, eta=np.nan), "eta"),
        (lambda: bo.Barycenter([], COST, eta=1), "at least one"),
        (lambda: bo.Barycenter(HALF, COST, eta=1), "one input a row"),
        (lambda: bo.Barycenter([HALF, [0, 0]], COST, eta=1), "measure 1 is empty"),
        (lambda: bo.Barycenter([HALF, HALF], COST, eta=1, weights=[0, 0]), "all weights are zero"),
        (lambda: bo.Barycenter([HALF, HALF], COST, eta=1, weights=[2, -1]), "negative weight"),
        (lambda: bo.Barycenter([HALF, HALF], COST, eta=1, weights=[1]), "1 weights"),
        (lambda: bo.Barycenter([HALF, HALF], [COST] * 3, eta=1), "3 costs"),
        (lambda: bo.Barycenter([[1, 0], [0, 1]], [[0, INF], [INF, 0]], eta=1), "no allowed pair"),
        (lambda: bo.Barycenter(np.ones((2, 3, 4)), bo.Grid((4, 3)), eta=1), r"shape \(3, 4\)"),
        (lambda: bo.DebiasedBarycenter([HALF], [[0, 1], [2, 0]], eta=1), "symmetric"),
        (lambda: bo.Grid((3, 0)), "at least 1"),
        (lambda: bo.Grid(3, "cosine"), "metric"),
        (lambda: bo.Grid((10**6, 10**6)), "GB of memory"),
        (lambda: bo.PointCloud(np.ones((2, 3)), np.ones((2, 2))), "dimension"),
        (
            lambda: bo.Transport(HALF, HALF, np.broadcast_to(1.0, (10**6, 10**6)), eta=1),
            "GB.*Grid or a PointCloud",
        ),
        (lambda: bo.solve(bo.Transport(HALF, HALF, COST, eta=0), "sinkhorn"), "needs gap="),
        (lambda: bo.solve(bo.Transport(HALF, HALF, COST, eta=1), tol=-1), "tol"),
        (lambda: bo.solve(bo.Transport(HALF, HALF, COST, eta=1), threads=0), "threads"),
        (lambda: bo.solve(bo.Transport(HALF, HALF, COST, eta=1), init=[0, 0, 0]), "init"),
        (lambda: bo.solve(COST), "expected a Transport"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_a_problem_is_immutable_and_keeps_its_own_copy():
    a, cost = np.array(HALF), COST.copy()
    problem = bo.Transport(a, a, cost, eta=0.5)
    a[0] = cost[0, 1] = 9
    assert bo.solve(problem).objective == pytest.approx(-0.5 * np.log(2 * (1 + np.exp(-2))))
    with pytest.raises(AttributeError):
        problem.eta = 1
    with pytest.raises(ValueError, match="read-only"):
        problem.a[0] = 1


def ingredients(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(2, 20, 2)
    return rng, rng.dirichlet(np.ones(n), 3), rng.dirichlet(np.ones(k)), rng.random((n, k))


def solved(kind, *arguments, eta=0.02, **options):
    result = bo.solve(kind(*arguments, eta=eta, **options), tol=1e-11)
    assert result.converged
    return result


@pytest.mark.parametrize("seed", range(10))
def test_transport_invariances(seed):
    rng, (a, *_), b, cost = ingredients(seed)
    base, rows, columns = (
        solved(bo.Transport, a, b, cost),
        rng.permutation(len(a)),
        rng.permutation(len(b)),
    )
    moved = solved(bo.Transport, a, b, 1e3 * cost - 700, eta=20)
    padded = solved(bo.Transport, np.r_[0, a], np.r_[b, 0], np.pad(cost, ((1, 0), (0, 1))))
    for plan, expected in [
        (
            solved(bo.Transport, a[rows], b[columns], cost[rows][:, columns]).plan(),
            base.plan()[rows][:, columns],
        ),
        (solved(bo.Transport, b, a, cost.T).plan(), base.plan().T),
        (moved.plan(), base.plan()),
        (padded.plan(), np.pad(base.plan(), ((1, 0), (0, 1)))),
    ]:
        np.testing.assert_allclose(plan, expected, atol=1e-9)
    assert moved.objective == pytest.approx(1e3 * base.objective - 700)


@pytest.mark.parametrize("seed", range(10))
def test_barycenter_invariances(seed):
    rng, measures, _, cost = ingredients(seed)
    weights, columns = rng.dirichlet(np.ones(3)), rng.permutation(cost.shape[1])

    def barycenter(measures, cost, weights=weights, eta=0.02):
        return solved(bo.Barycenter, measures, cost, weights=weights, eta=eta).barycenter

    base = barycenter(measures, cost)
    for ours, expected in [
        (barycenter(measures[:, ::-1], cost[::-1, columns]), base[columns]),
        (barycenter(measures[::-1] * [[1], [1e300], [1e-300]], cost, 7 * weights[::-1]), base),
        (barycenter(measures, 1e-6 * (cost + 3), eta=2e-8), base),
        (barycenter([*measures, np.ones(len(cost))], cost, [*weights, 0]), base),
        (
            barycenter(
                np.pad(measures, ((0, 0), (0, 1))), np.pad(cost, (0, 1), constant_values=INF)
            ),
            np.r_[base, 0],
        ),
    ]:
        np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_transposing_images_transposes_their_barycenter():
    images = np.random.default_rng(0).integers(0, 255, (3, 7, 18), dtype=np.uint8)
    wide = solved(bo.Barycenter, images, bo.Grid((7, 18)), eta=2e-3)
    tall = solved(bo.Barycenter, images.transpose(0, 2, 1), bo.Grid((18, 7)), eta=2e-3)
    np.testing.assert_allclose(wide.barycenter, tall.barycenter.T, atol=1e-10)
    assert np.abs(wide.barycenter.ravel() - oracles.pot_barycenter(wide.problem)).sum() < 1e-8


@pytest.mark.parametrize(
    "trouble", ["float32", "forbidden", "huge", "distant", "negative", "constant", "one point"]
)
def test_kinds_of_trouble(trouble):
    _, (a, *_), b, cost = ingredients(4)
    band = np.add.outer(np.arange(len(a)), np.arange(len(b))) % 4 == 0
    if trouble == "float32":
        a, b, cost = (x.astype(np.float32) for x in (a, b, cost + 3))
    elif trouble == "one point":
        a, cost = [1.0], cost[:1]
    else:
        changes = {
            "forbidden": np.where(band, INF, 0),
            "huge": 1e30 * band,
            "distant": 500,
            "negative": -40,
        }
        cost = cost + changes.get(trouble, -cost)
    result = solved(bo.Transport, a, b, cost)
    assert result.objective == pytest.approx(oracles.optimum(result.problem)[0], abs=1e-8)


def test_a_cost_that_is_symmetric_to_float32_counts_as_symmetric():
    rng = np.random.default_rng(0)
    x, measures = rng.random((40, 20)).astype(np.float32), rng.random((2, 40))
    squares = np.square(x).sum(axis=1)
    single = (squares[:, None] - 2 * x @ x.T) + squares
    assert (single != single.T).any()
    exact = solved(bo.DebiasedBarycenter, measures, bo.PointCloud(x), eta=0.5).barycenter
    for cost, eta in [(single, 0.5), (np.float64(single) / 3, 0.5 / 3)]:
        ours = solved(bo.DebiasedBarycenter, measures, cost, eta=eta).barycenter
        assert np.abs(ours - exact).sum() < 1e-4
    for hiding in (0, 1e9, np.where(np.eye(40)[::-1], 1e30, 0)):
        with pytest.raises(ValueError, match="symmetric"):
            bo.DebiasedBarycenter(measures, single + 0.01 * np.tri(40) + hiding, eta=0.5)


def test_an_infeasible_pattern_does_not_converge():
    with pytest.warns(bo.ConvergenceWarning, match="no feasible plan"):
        result = bo.solve(
            bo.Transport([0.9, 0.1], HALF, [[0, INF], [1, 0]], eta=0.1), max_passes=300
        )
    assert result.residual >= 0.8 - 1e-9


def hard_case(case):
    def cast(key):
        return np.array(case[key], dtype=float).astype(case.get("dtype", "float64"))

    cost = bo.Grid(case["grid"]) if "grid" in case else cast("cost")
    if case["kind"] == "transport":
        return bo.Transport(cast("a"), cast("b"), cost, eta=case["eta"])
    return bo.Barycenter(cast("measures"), cost, eta=case["eta"], weights=case["weights"])


QUICK_SOLVERS = ["auto", "anderson", "coarse", "newton", "sinkhorn-relaxed"]
SLOW_SOLVERS = [name for name in bo.list_solvers() if name not in QUICK_SOLVERS]


def budgets(problem):
    """In passes, so that a slow machine checks as many solvers as a fast one."""
    solvers = [name for name in bo.list_solvers(problem) if name != "ott"]  # slow to compile
    if geometry_of(problem.cost).shape[0] > 5000:  # others would make rows, or the whole matrix
        return dict.fromkeys(["auto", "anderson", "coarse", "sinkhorn-relaxed", "lbfgs"], 200)
    cut_short = ("geomloss", "mdot-tnt", "asgd", "sgd-bc")  # slow passes, or too slow a rate
    return {name: 500 if name in cut_short else 6000 for name in solvers}


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize(
    ("solvers", "least"), [(QUICK_SOLVERS, 3), slow(SLOW_SOLVERS, 1)], ids=["quick", "others"]
)
def test_hard_cases_pass_with_auto_and_fool_no_solver(shared, solvers, least):
    for path in sorted((shared / "cases").glob("*.json")):
        case = json.loads(path.read_text())
        if "error" in (expected := case["expect"]):
            with pytest.raises(ValueError, match=expected["error"]):
                hard_case(case)
            continue
        problem = hard_case(case)
        checked = set()
        for solver, passes in budgets(problem).items():
            if solver not in solvers:
                continue
            with oracles.quick_pot():
                result = bo.solve(problem, solver, tol=1e-9, max_passes=passes)
            assert result.converged or solver != "auto", path.name
            checked |= {solver} if result.converged else set()
            if result.converged and result.objective is not None:
                assert result.objective == pytest.approx(
                    expected["objective"], rel=1e-7, abs=1e-7
                ), (path.name, solver)
            if result.converged and "barycenter" in expected:
                assert np.abs(result.barycenter.ravel() - expected["barycenter"]).sum() < 1e-6, (
                    path.name,
                    solver,
                )
        assert len(checked) >= least, (path.name, checked)
