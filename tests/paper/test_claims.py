import csv
import math

import numpy as np
import pytest

from bench_ot._bench.paper import claims, evidence, experiments, findings
from bench_ot._bench.paper.evidence import FAILS, HOLDS, OPEN, Estimate, Evidence
from bench_ot._bench.report.study import StudyView
from bench_ot._bench.study import retiming, sketches, store
from tests.report import pages
from tests.study.helpers import instance, record, run_in_this_process


def verdicts(table, experiment):
    return [row["verdict"] for row in table if row["experiment"] == experiment]


@pytest.mark.parametrize("is_short", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_verdicts_come_from_the_data_and_missing_data_is_not_replaced(
    cli, tmp_path, monkeypatch, is_short
):
    if is_short:  # too few passes to reach IBP's barycenter, which is the first claim
        monkeypatch.setattr(experiments, "PASS_BUDGETS", (100, 200))
    run_in_this_process(monkeypatch)
    pages.skip_plots(monkeypatch)
    monkeypatch.setattr(retiming, "jobs", lambda *_: [])  # no claim here is about seconds
    assert cli("reproduce", "gaussians", "dotmark", "--quick", "--out", "o")[0] == 0
    with (tmp_path / "o/tables/claims.csv").open() as file:
        table = list(csv.DictReader(file))
    assert verdicts(table, "three Gaussians")[:3] == [OPEN if is_short else HOLDS, HOLDS, HOLDS]
    assert all("not run: DOTmark was not found" in v for v in verdicts(table, "DOTmark Shapes"))
    assert all("not asked for" in verdict for verdict in verdicts(table, "scaling in n"))

    records = store.read_all(tmp_path / "o")[0]
    for residual, verdict in [(0.5, FAILS), (1e-30, HOLDS)]:
        for result in (each["result"] for each in records):
            for checkpoint in result["trace"] if result["solver"] == experiments.ANALYSED else []:
                checkpoint["residual"] = residual
        judged = claims.judged(StudyView(records), {}).to_dict("records")
        assert verdicts(judged, "three Gaussians")[3] == verdict
    assert is_short or verdicts(table, "three Gaussians")[3] != FAILS
    assert verdicts(table, "three Gaussians")[4] == OPEN  # the tuned steps had one seed


@pytest.mark.parametrize(("seeds", "verdict"), [(1, OPEN), (2, OPEN), (3, HOLDS)])
def test_no_claim_holds_by_the_luck_of_a_seed(seeds, verdict):
    def run(solver, seed, problem, residual):
        made = record(solver, 960, 1, seed, problem=problem)
        made["result"]["trace"] = [{"passes": 1, "seconds": 1, "residual": residual}]
        made["result"]["barycenter"] = sketches.pack(np.array([0.25, 0.5, 0.25]), "<f8")
        made["problem"]["inputs"] = [sketches.pack(np.ones(3) / 3, "<f8")]
        return made

    problems = ["bumps", *(f"weight {weight}" for weight in experiments.SWEEP_WEIGHTS)]
    made = [run("ours", seed, name, 1e-5) for name in problems for seed in range(seeds)]
    runs = Evidence(StudyView(made + [run("ibp", 0, name, 1e-3) for name in problems]), "bumps")
    found = [
        findings.leads_at_equal_work(runs, ["ours", "ibp"]),
        findings.reaches_residuals(runs, ["ours", "ibp"], [1e-5, 1e-3]),
        findings.agrees_with_ibp(runs, "ours", 1e-4),
        findings.sweep_agrees_with_ibp(runs, "ours", 1e-4),
        findings.has_closed_form_mean(runs, "ours"),
        findings.is_sharper_than_mean(runs, "ours"),
        findings.needs_passes(runs, ["ours"], [100]),
    ]
    assert [finding.verdict for finding in found] == [verdict] * 7


@pytest.mark.parametrize("quick", [True, False])
def test_every_claim_has_its_experiment(quick):
    schedule = experiments.schedule(experiments.chosen([]), quick, None)
    assert {claim.problem for claim in claims.CLAIMS} <= {
        run.problem for run in schedule.runs
    } | set(schedule.not_run)


@pytest.mark.parametrize(
    ("small", "large", "verdict"),
    [
        ([2, 2.2, 2.1], [3, 3.1, 2.9], HOLDS),
        ([2, 2.2, 2.1], [0.5, 0.52, 0.48], FAILS),
        ([2, 2.2, 2.1], [3, 0.9, 2], OPEN),
        ([2, 2.2, 2.1], [1.05, 1.05, 1.05], OPEN),
        ([2, 2.2], [3, 3.1], OPEN),
    ],
)
def test_a_solver_is_faster_only_beyond_the_noise_of_its_instances(small, large, verdict):
    made = [
        instance(record(solver, n, seconds), data_seed, data_seed)
        for n, ratios in [(10, small), (20, large)]
        for data_seed, ratio in enumerate(ratios)
        for solver, seconds in [("ours", 1 + data_seed), ("rival", ratio * (1 + data_seed))]
    ]
    found = findings.beats_rivals(Evidence(StudyView(made), "bumps"), "ours", ["rival"])
    assert found.verdict == verdict and "ends at residual" in found.ours


def test_figures_and_slopes():
    assert [evidence.matches_value(x, 130) for x in (319, 150, 50)] == [OPEN, HOLDS, OPEN]
    slopes = [(2, 1.95, 2.05), (2.1, 2, 2.2), (2.4, 2.3, 2.5), (2, math.nan, math.nan)]
    judged = [evidence.matches_slope(Estimate(*slope), 1.98, 16) for slope in slopes]
    assert judged == [HOLDS, OPEN, FAILS, OPEN]
    assert evidence.if_unanimous([HOLDS, FAILS]) == OPEN == evidence.in_every_case([])
