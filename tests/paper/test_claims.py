import csv

import pytest

from bench_ot._paper import claims, experiments
from bench_ot._report.study import StudyView
from bench_ot._study import store


def verdicts(table, experiment):
    return {row["claim"]: row["verdict"] for row in table if row["experiment"] == experiment}


def test_verdicts_come_from_the_data_and_missing_data_is_not_replaced(cli, tmp_path):
    assert cli("reproduce", "gaussians", "dotmark", "--quick", "--workers", 2, "--out", "o")[0] == 0
    with (tmp_path / "o/tables/claims.csv").open() as file:
        table = list(csv.DictReader(file))
    assert set(verdicts(table, "three Gaussians").values()) == {"holds"}
    assert all(
        v.startswith("not run: DOTmark was not found")
        for v in verdicts(table, "DOTmark Shapes").values()
    )
    assert all("not asked for" in verdict for verdict in verdicts(table, "scaling in n").values())

    records = store.read_all(tmp_path / "o")[0]
    for record in records:
        if record["result"]["solver"] == experiments.ANALYSED:
            record["result"]["residual"] = 0.5
    judged = claims.judged(StudyView(records), {}).to_dict("records")
    assert list(verdicts(judged, "three Gaussians").values()) == ["holds"] * 3 + ["does not hold"]


@pytest.mark.parametrize("quick", [True, False])
def test_every_claim_has_its_experiment(quick):
    plan = experiments.plan(experiments.chosen([]), quick, None)
    assert {claim.problem for claim in claims.CLAIMS} <= {run.problem for run in plan.runs} | set(
        plan.not_run
    )
