"""What earlier releases stored still opens in full, and their studies still resume.

Each folder in fixtures/studies holds real records, and is named after the commit that wrote them.
"""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._bench.families import catalogue
from bench_ot._bench.study import records, sketches, spec, store
from bench_ot._geometry.clouds import cloud
from tests import oracles
from tests.report import pages
from tests.study.helpers import run_in_this_process

FIXTURES = Path(__file__).parent / "fixtures"
METRICS = json.loads((FIXTURES / "result-v1-measures.json").read_text())


@pytest.mark.parametrize("name", METRICS)
def test_an_archive_opens_and_keeps_its_values_when_saved_again(name, tmp_path):
    old, expected = bo.load(FIXTURES / f"result-v1-{name}.npz"), METRICS[name]
    old.save(tmp_path / "again.npz")
    new = bo.load(tmp_path / "again.npz")
    for result in (old, new):
        assert result.converged and repr(result.problem) == expected["problem"]
        for metric in ("gap", "objective", "transport_cost", "target"):
            assert result.to_dict()[metric] == pytest.approx(expected[metric], abs=1e-12)
    for field in ("solver", "options", "passes", "seconds", "trace"):
        assert new.to_dict()[field] == old.to_dict()[field]
    np.testing.assert_allclose(new.plan(0), old.plan(0), rtol=0, atol=1e-14)


def test_an_archive_keeps_its_order_of_columns_when_ours_changes(monkeypatch):
    monkeypatch.setattr(cloud, "SORTED_FROM", 10**9)
    result = bo.load(FIXTURES / "result-v1-cloud.npz")
    np.testing.assert_allclose(result.plan().sum(axis=0), result.problem.b, atol=1e-6)


def test_an_archive_of_a_comparison_opens():
    first, second = bo.load(FIXTURES / "comparison-v1.npz").results
    assert (first.solver, second.solver) == ("ibp", "pdasgd-bc:output=averaged")
    assert np.abs(first.barycenter - oracles.pot_barycenter(first.problem)).sum() < 1e-2
    np.testing.assert_allclose(second.plan(1).sum(axis=1), first.problem.measures[1], atol=1e-12)


def test_a_problem_keeps_its_fingerprint():
    problem = bo.Transport([1, 1, 2], [2, 2], [[0, 1], [1, 0], [2, 3]], eta=0.5)
    barycenter = bo.Barycenter([[1, 1, 2], [4, 0, 0]], bo.Grid(3), eta=0.5, weights=[1, 1])
    assert [records.describe_problem(p)["fingerprint"] for p in (problem, barycenter)] == [
        "c4b2ed8b39eb36c3f53afe9d0d4a1aee",
        "1a186b89b09b2f2de099551dceeb101b",
    ]


def test_an_archive_of_a_cost_with_offsets_opens():
    comparison = bo.load(FIXTURES / "offsets-v1.npz")
    problem = comparison.problem
    cost = problem.cost.block(0, 4)
    plan = oracles.pot_plan(problem.a, problem.b, cost % 256, problem.eta)
    for result in comparison.results:
        np.testing.assert_allclose(result.plan(), plan, atol=1e-7)
        assert result.objective == pytest.approx(oracles.objective(plan, cost, 0.1), abs=1e-6)
        assert result.gap < 1e-6


def copy_of(name):
    """Copies an old folder to `out`, and returns its records as they are stored."""
    shutil.copytree(FIXTURES / "studies" / name, "out")
    return {path.stem: json.loads(path.read_text()) for path in Path("out/records").iterdir()}


@pytest.mark.parametrize(
    "name", ["study-77612b0", "study-4e45e63", "reproduce-77612b0", "reproduce-4e45e63"]
)
def test_a_studys_folder_opens_and_gives_its_kind_of_page(cli, monkeypatch, name):
    pages.skip_plots(monkeypatch)
    stored, table = copy_of(name), bo.load_study("out").set_index("id")
    assert set(table.index) == set(stored)
    for file_name, record in stored.items():
        for field in ("solver", "status", "seconds", "passes", "residual", "objective"):
            if (value := record["result"][field]) is not None:
                assert table.loc[file_name, field] == value
    code, _, err = cli("report", "out")
    title = "Reproducing Xie" if name.startswith("reproduce") else "Study: out"
    assert (code, err) == (0, "") and title in pages.text_of(Path("out/report.html"))


@pytest.mark.parametrize("name", ["reproduce-77612b0", "reproduce-4e45e63"])
def test_the_family_of_an_old_weight_sweep_is_found(name):
    [record], _ = store.scan(FIXTURES / "studies" / name)
    problem = catalogue.make(record["run"]["source"]["family"], {})
    assert repr(problem) == record["problem"]["description"]


STUDY = """
solvers = ["ibp", "auto"]
problems = [
    {family = "shapes:dense=true", sizes = [5], eta = 0.05},
    {family = "squares", sizes = [4], eta = 0.1, solvers = ["sinkhorn", "ibp"]},
]
"""


@pytest.mark.parametrize(
    ("name", "target"), [("study-77612b0", "tol = 1e-3"), ("study-4e45e63", "suboptimality = 1e-2")]
)
def test_an_old_study_resumes_and_its_records_are_not_pooled(cli, monkeypatch, name, target):
    run_in_this_process(monkeypatch)
    stored, command = copy_of(name), ("run", "s.toml", "--out", "out")
    Path("s.toml").write_text(target + STUDY)
    assert "0 runs made, 4 found done" in cli(*command)[1]
    Path("s.toml").write_text(f"seeds = 2\n{target}{STUDY}")
    assert "4 runs made, 4 found done" in cli(*command)[1]
    table = bo.load_study("out")
    assert table[["seed", "setup"]].value_counts().to_dict() == {(0, 1): 4, (1, 2): 4}
    assert all(json.loads(Path(f"out/records/{x}.json").read_text()) == stored[x] for x in stored)


def test_a_run_that_release_0_1_0_lost_is_replaced(cli, monkeypatch):
    run_in_this_process(monkeypatch)
    lost = next(iter(copy_of("study-77612b0").values()))
    lost["result"] |= {"status": "crashed", "message": "KilledWorker: the worker died"}
    store.write("out", lost)
    Path("s.toml").write_text("tol = 1e-3" + STUDY)
    assert "1 runs made, 3 found done" in cli("run", "s.toml", "--out", "out")[1]
    statuses = list(bo.load_study("out")["status"])
    assert len(statuses) == 4 and "crashed" not in statuses


def test_an_image_that_release_0_1_0_stored_as_a_curve_is_an_image_again():
    valid, _ = store.scan(FIXTURES / "studies/study-77612b0")
    record = next(each for each in valid if each["result"]["barycenter"])
    problem = bo.make_problem("shapes", size=5, eta=0.05)
    expected = oracles.pot_barycenter(problem).reshape(5, 5)
    np.testing.assert_allclose(sketches.unpack(record["result"]["barycenter"]), expected, atol=1e-3)
    assert {tuple(packed["shape"]) for packed in record["problem"]["inputs"]} == {(5, 5)}


def test_a_large_image_that_was_stored_as_a_shortened_curve_keeps_its_rows():
    record = json.loads((FIXTURES / "record-v1.json").read_text())
    record["run"]["source"], record["problem"]["n"] = {"family": "shapes:dense=true"}, 4
    curve = {"shape": [2], "dtype": "u1", "base64": base64.b64encode(bytes([2, 6])).decode()}
    record["result"]["barycenter"] = curve
    upgraded = records.parse(json.dumps(record).encode())
    assert sketches.values(upgraded["result"]["barycenter"]).tolist() == [[1, 1], [3, 3]]


@pytest.mark.filterwarnings("ignore:pot.* may give a barycenter without plans")
def test_a_rival_without_plans_changes_a_runs_id_and_others_do_not():
    def run_id(*solvers):
        study = {"solvers": list(solvers), "families": "gaussians", "sizes": 12, "eta": 0.05}
        return spec.expand(study | {"tol": 1e-4}, Path())[0].id

    [released] = records.by_run([records.parse((FIXTURES / "record-v1.json").read_bytes())])
    assert run_id("ibp") == run_id("ibp", "ott", "lbfgs") == released
    assert run_id("ibp", "pot") == run_id("ibp", "pot:method=sinkhorn_log") != released
