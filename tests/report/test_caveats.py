"""What could not be checked is shown wherever a solver's figures are."""

import pickle

import pandas as pd
import pytest

import bench_ot as bo
from bench_ot._bench.report import latex, study, tables, verdict
from bench_ot._bench.study import retiming
from bench_ot._bench.suite import page, schedule, tracks
from bench_ot._engine.caveats import SELF_REPORTED, UNREPEATABLE
from tests.report import pages
from tests.solvers.test_programs import PAIR, OneCall
from tests.study.helpers import known_records
from tests.suite.test_ranks import INSTANCES, NAMES, rows


def test_in_a_comparison_however_it_is_shown_or_kept(tmp_path):
    made = bo.compare(PAIR, [OneCall(), "sinkhorn"], tol=1e-2, repeats=1)
    made.save(tmp_path / "c.npz")
    for comparison in (made, bo.load(tmp_path / "c.npz"), pickle.loads(pickle.dumps(made))):
        table = comparison.table
        noted = table.set_index("solver")["caveats"].to_dict()
        assert noted == {"OneCall": SELF_REPORTED, "sinkhorn": ""}
    assert made._repr_html_().startswith("<table")
    for text in (repr(made), made._repr_html_(), tables.as_csv(table), latex.table(table)):
        assert "reported" in text
    assert "Self-reported passes (OneCall): the solver counted" in repr(made)
    assert f"s; {SELF_REPORTED})" in verdict.sentence(table.assign(rank=1))
    assert "caveats" not in repr(bo.Comparison(PAIR, made.results[1:]))


def test_in_a_tuning():
    table = bo.tune(OneCall, PAIR, answer=["plans"]).table
    assert list(table["caveats"]) == [SELF_REPORTED]


def test_in_a_studys_tables(tmp_path, monkeypatch):
    pages.skip_plots(monkeypatch)
    records = known_records()
    for result in (record["result"] for record in records):
        result |= {"caveats": [SELF_REPORTED]} if result["solver"] == "quick" else {}
    records[0]["result"]["status"] = "stalled"
    assert f"quick ({SELF_REPORTED}) in 2" in study.write(tmp_path, records)
    for name in ("passes", "seconds", "summary", "slopes", "runs", "failures"):
        for kind in ("csv", "tex"):
            assert "reported" in (tmp_path / f"tables/{name}.{kind}").read_text(), name
    assert "Self-reported passes (quick)" in pages.text_of(tmp_path / "report.html")


@pytest.mark.parametrize(("parts", "noted"), [({"result": {}}, [UNREPEATABLE]), ({}, [])])
def test_a_studys_replay_that_went_otherwise_is_noted_and_a_crash_is_not(parts, noted):
    record = known_records()[0]
    retimed = retiming.retimed(record, "id", parts | {"environment": record["environment"]}, 0)
    assert retimed["result"]["caveats"] == noted


def test_in_the_suites_ranks(tmp_path):
    local = rows(auto=(0.01, 0.04), mine=(0.001, 0.001))
    local.loc[local["solver"] == "mine", "caveats"] = SELF_REPORTED
    found = tracks.split(local, [INSTANCES[name] for name in NAMES], ["mine"], 0)
    notes = tracks.cautions(found, schedule.SuiteSchedule())
    page.write(tmp_path, found, tracks.places(found, ["mine"]), notes, 0)
    for name in ("ranks", "grids"):
        table = pd.read_csv(tmp_path / f"tables/{name}.csv").dropna(subset="caveats")
        assert table[["solver", "caveats"]].to_numpy().tolist() == [["mine", SELF_REPORTED]]
    assert notes[-1].startswith("Self-reported passes (mine)")
