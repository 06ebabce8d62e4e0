"""Exact runs that are cut short, started warm, saved, compared and asked for by name."""

import json
import pickle

import numpy as np
import pytest
from scipy import sparse

import bench_ot as bo
from bench_ot._problems.problem import formulation_of
from bench_ot._support import deadline
from tests.exact import checks

pytestmark = pytest.mark.usefixtures("either_way")

FAMILIES = [
    "squares:size=14,metric=sqeuclidean",
    "squares:size=14",
    "clouds:size=150",
    "sparse-costs:size=80",
    "shapes:size=7",
    "sparse-costs:size=30,inputs=3",
]


def assert_honest(result, optimum):
    problem = formulation_of(result.problem)
    target = problem.column_masses if result.barycenter is None else result.barycenter
    for a, mu in enumerate(problem.measures):
        checks.assert_feasible(result.plan(a, sparse=True).toarray(), mu, target)
    assert result.objective - 1e-13 <= optimum <= result.transport_cost + 1e-13
    assert result.transport_cost - result.objective <= result.gap < np.inf
    assert not result.converged or result.transport_cost == pytest.approx(optimum, rel=1e-9)


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_run_out_of_passes_gives_a_feasible_plan_and_a_true_bound(family):
    problem = bo.make_problem(family, eta=0)
    full, optimum = bo.solve(problem), bo.solve(problem, "lp").transport_cost
    for share in (1e-6, 0.2, 0.5, 0.8):
        result = bo.solve(problem, max_passes=share * full.passes)
        assert (result.passes or 0) <= share * full.passes + 1e-9
        assert result.status == "max_passes" or share > 0.1
        assert_honest(result, optimum)


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize(
    ("stop", "status"),
    [(KeyboardInterrupt(), "interrupted"), (deadline.BudgetSpent("max_seconds"), "max_seconds")],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_so_does_one_that_is_stopped_and_it_can_go_on(monkeypatch, family, stop, status):
    def poll():
        polls.append(None)
        if len(polls) == last:
            raise stop

    problem, polls, last = bo.make_problem(family, eta=0), [], 0
    monkeypatch.setattr(deadline, "poll", poll)
    optimum = bo.solve(problem).transport_cost
    polls, last = [], len(polls) // 3
    result = bo.solve(problem)
    assert result.status in (status, "converged")
    assert_honest(result, optimum)
    assert bo.solve(problem, init=result).transport_cost == pytest.approx(optimum, rel=1e-11)


@pytest.mark.parametrize("family", ["squares:size=40,metric=sqeuclidean", "clouds:size=300"])
def test_a_good_start_saves_work_and_a_wild_one_does_no_harm(family):
    problem = bo.make_problem(family, eta=0)
    cold = bo.solve(problem)
    assert bo.solve(problem, init=cold).passes < 0.8 * cold.passes
    wild = bo.solve(problem, init=1e3 * np.random.default_rng(0).normal(size=cold.potentials.shape))
    assert wild.converged and wild.transport_cost == pytest.approx(cold.transport_cost, rel=1e-11)


@pytest.mark.parametrize("family", FAMILIES)
def test_saving_and_pickling_keep_the_plan_and_its_certificate(tmp_path, family):
    result = bo.solve(bo.make_problem(family, eta=0))
    result.save(tmp_path / "result.npz")
    for back in (bo.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        assert back.converged and back.transport_cost == result.transport_cost
        assert back.gap < 1e-12 and np.array_equal(back.plan(0), result.plan(0))


def test_exact_and_its_baselines_in_one_table():
    names = ["exact", "lp", "hpr", "mam", "drot", "sinkhorn"]
    problem = bo.make_problem("clouds", size=30, eta=0)
    results = bo.compare(problem, names, gap=1e-3, repeats=1, progress=False).results
    optimum = bo.solve(problem, "lp").transport_cost
    assert [result.solver for result in results if result.converged] == names
    assert all(-1e-13 < result.transport_cost - optimum <= 1e-3 for result in results)


def test_the_command_line_reads_a_sparse_cost_and_writes_a_sparse_plan(cli):
    sparse.save_npz("cost.npz", checks.with_absent_pairs(np.array([[0, 5], [np.inf, 2]])).tocsr())
    np.savez("masses.npz", a=[3, 1], b=[2, 2])
    code, out, _ = cli(
        "transport", "masses.npz", "--cost", "cost.npz", "--eta", 0, "--out", "x.npz", "--json"
    )
    assert code == 0 and json.loads(out)["transport_cost"] == 1.75
    assert np.array_equal(sparse.load_npz("x.npz").toarray(), [[0.5, 0.25], [0, 0.25]])


def test_a_damaged_sparse_file_is_refused_or_read_whole(cli, tmp_path):
    sparse.save_npz("sound.npz", sparse.csr_array([[1.0, 5], [0, 2]]))
    np.savez("masses.npz", a=[3, 1], b=[2, 2])
    sound = (tmp_path / "sound.npz").read_bytes()
    entry = sound.index(b"PK\x01\x02")  # its version and its flags follow
    for place in [*range(0, len(sound), 23), entry + 6, entry + 8]:
        (tmp_path / "cost.npz").write_bytes(sound[:place] + b"~" + sound[place + 1 :])
        code, out, _ = cli("transport", "masses.npz", "--cost", "cost.npz", "--eta", 0, "--json")
        assert code == 2 or json.loads(out)["transport_cost"] == 2.25


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"indices": [0, 9]}, "cannot be read as a sparse matrix"),
        ({"indptr": [0, 7, 2]}, "cannot be read as a sparse matrix"),
        ({"data": np.array([{}, {}])}, "pickled"),
        ({"data": [1, np.nan]}, "NaN at index 1, 1"),
        ({"shape": [2, 2**31 - 1]}, "2147483647"),
    ],
)
def test_a_bad_sparse_file_is_refused(cli, change, complaint):
    parts = {
        "format": b"csr",
        "shape": [2, 2],
        "data": [1, 1],
        "indices": [0, 1],
        "indptr": [0, 1, 2],
    }
    np.savez("cost.npz", **parts | change)
    np.savez("masses.npz", a=[1, 1], b=[1, 1])
    code, _, err = cli("transport", "masses.npz", "--cost", "cost.npz")
    assert code == 2 and complaint in err


@pytest.mark.parametrize(
    ("family", "loose", "tight"),
    [("clouds:size=150", 0.05, 1e-4), ("shapes:size=8", 1e-2, 1e-6), ("gaussians", 1e-2, 1e-8)],
)
def test_auto_leaves_a_tight_gap_to_exact_and_keeps_its_name(family, loose, tight):
    problem, is_line = bo.make_problem(family, eta=0), family == "gaussians"  # sorting always wins
    for gap in (loose, tight):
        auto, exact = (bo.solve(problem, name, gap=gap, threads=1) for name in ("auto", "exact"))
        assert auto.converged and auto.gap <= gap and auto.solver == "auto"
        assert np.array_equal(auto.potentials, exact.potentials) == (gap == tight or is_line)
