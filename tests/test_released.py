"""What release 0.1.0 stored still opens, whole, and its studies still resume."""

import json
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._bench.study import records, spec
from bench_ot._geometry.clouds import cloud
from tests import oracles

FIXTURES = Path(__file__).parent / "fixtures"
MEASURES = json.loads((FIXTURES / "result-v1-measures.json").read_text())


def document(path):
    with np.load(path) as arrays:
        return json.loads(arrays["document"].tobytes())


def keys(value):
    """A document's layout, without its values."""
    if isinstance(value, dict):
        return {key: keys(item) for key, item in value.items()}
    return [keys(item) for item in value] if isinstance(value, list) else None


@pytest.mark.parametrize("name", MEASURES)
def test_an_archive_opens_and_is_written_again_in_the_same_layout(name, tmp_path):
    path, expected = FIXTURES / f"result-v1-{name}.npz", MEASURES[name]
    result = bo.load(path)
    assert result.converged and repr(result.problem) == expected["problem"]
    for measure in ("gap", "objective", "transport_cost", "target"):
        assert result.to_dict()[measure] == pytest.approx(expected[measure], abs=1e-12)
    result.save(tmp_path / "again.npz")
    old, new = document(path), document(tmp_path / "again.npz")
    assert keys(new) == keys(old) and new["results"][0]["facts"] == old["results"][0]["facts"]
    assert (new["problem"], new["cost"]) == (old["problem"], old["cost"])


def test_an_archive_keeps_its_order_of_columns_when_ours_changes(monkeypatch):
    monkeypatch.setattr(cloud, "SORTED_FROM", 10**9)
    result = bo.load(FIXTURES / "result-v1-cloud.npz")
    np.testing.assert_allclose(result.plan().sum(axis=0), result.problem.b, atol=1e-6)


def test_an_archive_of_a_comparison_opens():
    first, second = bo.load(FIXTURES / "comparison-v1.npz").results
    assert (first.solver, second.solver) == ("ibp", "pdasgd-bc:output=averaged")
    assert np.abs(first.barycenter - oracles.pot_barycenter(first.problem)).sum() < 1e-2
    np.testing.assert_allclose(second.plan(1).sum(axis=1), first.problem.measures[1], atol=1e-12)


@pytest.mark.parametrize(
    ("solvers", "run_id"),
    [
        (["ibp"], "a100f9665be0985427fd"),
        (["ibp", "ott", "lbfgs"], "a100f9665be0985427fd"),
        (["ibp", "pot"], "e4d22b2c9ca6b3e27b99"),
        (["ibp", "pot:method=sinkhorn_log"], "e4d22b2c9ca6b3e27b99"),
    ],
)
def test_a_studys_runs_keep_their_ids(solvers, run_id):
    study = {"solvers": solvers, "families": ["gaussians"], "sizes": [12], "eta": 0.05, "tol": 1e-4}
    assert spec.expand(study, Path())[0].id == run_id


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
