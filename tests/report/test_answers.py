"""A page's answers, against plans that POT found or that are known."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import bench_ot as bo
from bench_ot._bench.report import answers, study
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.study import domain, sketches, store
from bench_ot._problems.problem import formulation_of
from bench_ot._support.front import behind
from tests import oracles
from tests.report import pages
from tests.study.helpers import run_in_this_process


def sketch(problem, **options):
    return sketches.of_answer(behind(bo.solve(problem, tol=1e-10, **options)))


def test_a_clouds_arrows_and_cost_are_those_of_pots_plan():
    x, y = np.random.default_rng(0).random((2, 30, 3)) + 1e3
    a = np.r_[0, np.full(29, 1 / 29)]
    problem = bo.Transport(a, None, bo.PointCloud(x, y), eta=0.05)
    cost, found = oracles.matrix(problem.cost), sketch(problem)
    plan = oracles.pot_plan(a[1:], problem.b, cost[1:], 0.05)
    arrows = sketches.values(found["map"])
    expected = np.c_[x[1:, :2], 29 * plan @ y[:, :2], a[1:]]
    np.testing.assert_allclose(
        sorted(arrows.tolist()), sorted(expected.tolist()), atol=1e-6, rtol=0
    )
    assert found["transport_cost"] == pytest.approx((plan * cost[1:]).sum())
    clouds = sketches.of_problem(problem)["clouds"]
    assert np.array_equal(sketches.values(clouds[1])[:, :2], y[:, :2])


@pytest.mark.parametrize("dense", [False, True])
def test_an_image_that_is_shifted_has_arrows_of_that_shift(dense):
    a, grid = np.zeros((6, 10)), bo.Grid((6, 10))
    a[1:3, 1:4] = np.arange(1, 7).reshape(2, 3)
    b, cost = np.roll(a, (1, 4), (0, 1)), oracles.matrix(grid) if dense else grid
    problem = bo.Transport(a.ravel(), b.ravel(), cost, eta=0)
    arrows = sketches.values(sketch(problem)["map"])
    np.testing.assert_allclose(arrows[:, 2:4] - arrows[:, :2], [[4 / 10, 1 / 6]] * 6, atol=1e-6)
    np.testing.assert_allclose(
        sketches.unpack(sketches.of_problem(problem)["inputs"][1]), b / 21, atol=1e-3
    )


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_matrix_has_its_plan_in_blocks(form):
    rng = np.random.default_rng(0)
    cost, a = 0.1 + rng.random((128, 5)), rng.random(128)
    problem = bo.Transport(a, None, form(cost), eta=0.1)
    blocks = oracles.pot_plan(problem.a, problem.b, cost, 0.1).reshape(64, 2, 5).sum(axis=1)
    drawn = sketches.values(sketch(problem)["plan"])
    np.testing.assert_allclose(drawn, 255 * blocks / blocks.max(), atol=0.51)


def test_partial_transport_tells_the_mass_moved_and_leaves_the_outlier():
    cloud = bo.PointCloud([[0, 0], [0, 1], [50, 50]], [[1, 0], [1, 1], [-50, -50]])
    found = sketch(bo.PartialTransport(None, None, cloud, eta=0, mass=2 / 3))
    assert (found["moved"], found["transport_cost"]) == pytest.approx((2 / 3, 2 / 3))
    arrows = np.array(sorted(sketches.values(found["map"]).tolist()))
    np.testing.assert_allclose(arrows[:, :4], [[0, 0, 1, 0], [0, 1, 1, 1]], atol=1e-9)


@pytest.mark.parametrize("sides", [(3, 4), (4, 2), (2, 3, 4), (12,)])
@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "chebyshev"])
def test_a_grids_matrix_is_told_from_one_that_only_starts_like_it(sides, metric):
    def behind_matrix(cost):
        return domain.grid_of_matrix(formulation_of(bo.Transport(None, None, cost, eta=1)).geometry)

    cost = oracles.matrix(bo.Grid(sides, metric)).copy()
    assert behind_matrix(cost) == sides
    cost[1:] = cost[:0:-1]
    assert behind_matrix(cost) is None


def test_a_large_problems_sketch_is_small_and_keeps_its_mass_in_place():
    n = 2048 * 50
    masses = 1.0 + np.arange(n) % 1000
    problem = bo.Transport(masses, masses[::-1], bo.Grid(n), eta=0)
    outcome = behind(bo.solve(problem))
    tracemalloc.start()
    drawn, found = sketches.of_problem(problem), sketches.of_answer(outcome)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * n and len(str([drawn, found])) < 10_000
    expected = masses.reshape(2048, 50).sum(axis=1)
    np.testing.assert_allclose(
        sketches.values(drawn["inputs"][0]), 255 * expected / expected.max(), atol=0.51
    )


@pytest.mark.parametrize(
    ("family", "options", "name", "drawn"),
    [
        ("squares:size=4,dense=true", [], "maps", {"AxesImage", "Quiver"}),
        ("squares:size=4", ["--eta", 0, "--gap", 0.1], "maps", {"AxesImage", "Quiver"}),
        ("outliers:size=20", [], "maps", {"PathCollection", "Quiver"}),
        ("partial-clouds:size=9,dimension=1", [], "maps", {"PathCollection", "Line2D"}),
        ("sparse-costs:size=9", [], "plans", {"AxesImage"}),
        ("shapes:size=5,dense=true", [], "barycenters", {"AxesImage"}),
        ("volumes:size=4", ["--debiased", "--eta", 0.05], "barycenters", {"AxesImage"}),
        ("samples:size=20,support=5", ["--rho", 1], "barycenters", {"PathCollection"}),
        ("free-support:size=20,support=3", [], "barycenters", {"PathCollection"}),
        ("random-costs:size=5,inputs=2", ["--eta", 0, "--gap", 0.1], "barycenters", {"StepPatch"}),
    ],
)
def test_every_kind_has_its_answer_drawn(cli, monkeypatch, family, options, name, drawn):
    made, page = pages.skip_rendering(monkeypatch), Path("bench-ot-out/report.html")
    assert cli("compare", family, *options, "--solvers", "auto", "--repeats", 1)[0] == 0
    [axes] = made[1].axes
    shown = [*axes.images, *axes.collections, *axes.lines, *axes.patches]
    assert {type(each).__name__ for each in shown} == drawn and f'alt="{name}"' in page.read_text()
    assert f"The family {family}." in pages.text_of(page)
    [row] = pages.rows_of(pages.download(page, "answers.csv"))
    assert f"The transport cost is {float(row['cost']):.6g}, by auto" in pages.text_of(page)


def test_files_are_named_and_pictures_with_a_cost_stay_pictures(cli, monkeypatch):
    made, rng = pages.skip_rendering(monkeypatch), np.random.default_rng(0)
    for name, values in [("cat", np.eye(2, 3)), ("dog", np.eye(3, 2)), ("c", rng.random((6, 6)))]:
        np.save(f"{name}.npy", values)
    given = "cat.npy", "dog.npy", "--cost", "c.npy", "--transport", "--solvers", "auto"
    assert cli("compare", *given, "--repeats", 1, "--out", ".")[0] == 0
    assert "From cat.npy, dog.npy, with the cost in c.npy." in pages.text_of(Path("report.html"))
    tiles = [(axes.get_title(), axes.images[0].get_array().shape) for axes in made[0].axes]
    assert tiles == [("cat.npy\n(source)", (2, 3)), ("dog.npy\n(target)", (3, 2))]


def result(solver, status="converged", barycenter=None, **others):
    packed = barycenter and sketches.pack(np.array(barycenter), "<f8")
    return {"solver": solver, "status": status, "barycenter": packed, "objective": 1.0, **others}


@pytest.mark.parametrize(
    ("results", "eta", "said"),
    [
        ([{"transport_cost": 2}, {"transport_cost": 1.99}], 0.1, "costs differ by at most 0.5%"),
        ([{"transport_cost": 2}, {"transport_cost": 1.9}], 0.1, "costs of a and b differ by 5%"),
        ([{"transport_cost": 1e-9}, {"transport_cost": 0}], 0.1, "agree: their costs"),
        (
            [{"transport_cost": 2}, {"transport_cost": 1, "status": "stalled"}],
            1,
            "cannot be judged",
        ),
        ([{"barycenter": [0.5, 0.5]}, {"barycenter": [0.6, 0.4]}], 1, "by 20% of the mass"),
        ([{"barycenter": [1, 0]}, {"barycenter": [0, 1]}], 0, "agree: their objectives"),
    ],
)
def test_agreement(results, eta, said):
    runs = [result(name, **fields) for name, fields in zip("ab", results, strict=True)]
    instance = answers.Instance({"kind": "any", "eta": eta}, runs, is_pair=True)
    sentence, is_warning = answers.agreement([instance], PageOptions())
    assert said in sentence and is_warning == ("do not agree" in sentence) == (" of " in said)


def test_a_studys_records_carry_the_answer_and_those_without_still_give_a_page(cli, monkeypatch):
    made = pages.skip_rendering(monkeypatch)
    run_in_this_process(monkeypatch)
    Path("x.csv").write_text("0 0\n0 1\n")
    Path("y.csv").write_text("3 0\n3 1\n")
    keys = 'files = ["x.csv", "y.csv"]\npoints = true\nkind = "transport"\neta = 0.01'
    Path("s.toml").write_text(f'solvers = ["auto"]\nrepeats = 1\n[[problems]]\n{keys}')
    assert cli("run", "s.toml", "--out", "o")[0] == cli("report", "o")[0] == 0
    text = pages.text_of(page := Path("o/report.html"))
    assert "From x.csv, y.csv." in text and "The transport cost is 9, by auto" in text
    assert made[0].axes[1].get_title() == "y.csv\n(target)"
    np.testing.assert_allclose(made[1].axes[0].collections[-1].U, 3)

    [record] = store.read_all("o")[0]
    del record["problem"]["clouds"], record["result"]["map"], record["result"]["transport_cost"]
    record["problem"]["inputs"] = []
    study.write(Path("o"), [record])
    assert re.search("hold no map or cost.*residual against passes", pages.text_of(page), re.DOTALL)
    assert not list(Path("o/figures").glob("*maps*"))
