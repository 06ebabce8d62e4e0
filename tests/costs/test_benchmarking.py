"""The new costs in comparisons and studies."""

import json
from pathlib import Path

import numpy as np
import ot
import pytest

import bench_ot as bo
from bench_ot._bench.study import sketches
from bench_ot._support.front import behind
from tests.costs.cases import FEW, on_torus, uphill
from tests.costs.test_functions import X, Y, little_room  # noqa: F401 (a fixture)


def test_a_function_that_fits_in_memory_suits_the_solvers_that_draw_rows():
    problem = bo.Transport(None, None, bo.PointCloud(X, Y, uphill), eta=0.3)
    expected = ot.sinkhorn([], [], uphill(X, Y), 0.3)
    np.testing.assert_allclose(bo.solve(problem, "greenkhorn").plan(), expected, atol=1e-6)


def test_a_sparse_plan_of_a_function_needs_no_matrix(little_room, monkeypatch):  # noqa: F811
    result = bo.solve(bo.Transport(None, None, bo.PointCloud(X, Y, uphill), eta=0.01))
    expected = result.plan(rounded=False)
    monkeypatch.delattr("bench_ot._plans.gibbs.GibbsPlans.dense")
    plan = result.plan(sparse=True, rounded=False)
    assert plan.nnz < expected.size and np.abs(plan - expected).max() < 1e-9


@pytest.mark.parametrize("name", FEW)
def test_a_reports_arrows_are_the_map(name):
    case = FEW[name]
    problem = bo.Transport(None, None, case.cloud(case.points(9, 0), case.points(8, 1)), eta=0.3)
    result = bo.solve(problem, tol=1e-9)
    arrows = sketches.values(sketches.of_answer(behind(result))["map"])
    np.testing.assert_allclose(arrows[:, 2:4], result.barycentric_map(), atol=1e-6)


@pytest.mark.slow
def test_a_study(cli):
    np.save("x.npy", X), np.save("y.npy", Y)
    Path("mine.py").write_text(
        "import numpy as np, bench_ot as bo\nfrom scipy.spatial.distance import cdist\n"
        "def family(eta=1.0):\n"
        "    x, y = np.load('x.npy'), np.load('y.npy')\n"
        "    cost = bo.PointCloud(x, y, lambda x, y: cdist(x, y))\n"
        "    return bo.Transport(None, None, cost, eta=eta)\n"
    )
    Path("study.toml").write_text(
        'solvers = ["auto"]\neta = 0\ngap = 1e-9\nrepeats = 1\n'
        'families = ["mine:family", "clouds:size=9,metric=haversine,power=2"]\n'
        '[[problems]]\nname = "cylinder"\nfiles = ["x.npy", "y.npy"]\nkind = "transport"\n'
        "points = true\npower = 1.5\nperiod = [inf, 1]\n"
    )
    code, out, err = cli("run", "study.toml", "--out", "out")
    assert code == 0, out + err
    records = [json.loads(path.read_text()) for path in Path("out").glob("*/*.json")]
    results = {record["run"]["problem"]: record["result"] for record in records}
    assert [result["status"] for result in results.values()] == ["converged"] * 3
    expected = ot.emd2([], [], on_torus([np.inf, 1], 2, 3)(X, Y))
    assert results["cylinder"]["objective"] == pytest.approx(expected)
