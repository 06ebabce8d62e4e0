"""The page of claims, from made-up records of every run that `--quick` schedules."""

import html
import re
from pathlib import Path

import pytest

from bench_ot._bench.paper import claims, experiments
from bench_ot._bench.study import store
from bench_ot._support.files import plain
from bench_ot.cli import main
from tests.report import pages
from tests.study.helpers import record


def made_up(run):
    made = record(run.solver, run.size or 12, 1 + len(run.solver) / 9, problem=run.problem)
    made["run"] |= plain(vars(run))
    made["problem"]["fingerprint"] = f"{run.problem}{run.size}"
    return made | {"id": run.id}


@pytest.fixture(scope="module")
def runs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(experiments, "_missing_data", lambda _: None)
        return experiments.schedule(experiments.chosen([]), True, None).runs


@pytest.fixture(scope="module")
def page(runs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    for run in runs:
        if run.problem not in list(experiments.PAIR_PROBLEMS)[1:]:
            store.write(folder, made_up(run))
    with pytest.MonkeyPatch.context() as patch:
        pages.skip_plots(patch)
        assert main(["report", str(folder)]) == 0
    return folder / "report.html"


def test_report_rebuilds_the_claims_and_each_links_to_its_evidence(page):
    pages.assert_links_lead_somewhere(page)
    table = re.search(r'id="table-claims".*?<tbody>(.*?)</tbody>', page.read_text(), re.DOTALL)[1]
    rows, found = table.strip().split("\n"), {}
    for (claim, steps, _), row in zip(claims.judgements(), rows, strict=True):
        mark, verdict = re.search(r'class="mark (\w+)">.*?</span> (.*?)</span>', row).groups()
        marks = {"holds": "good", "does not hold": "bad", "cannot tell": "open", "not run": "none"}
        assert marks[verdict] == mark and claim.statement in html.unescape(row)
        links = {words: to for to, words in re.findall(r'href="#(.*?)">(.*?)<', row)}
        if claim.problem in list(experiments.PAIR_PROBLEMS)[1:]:
            assert "the folder holds 0 of its" in row and list(links) == ["why"]
        else:
            assert links["figure"].startswith("figure-") and links["rows"].startswith("table-")
            found[claim.paper, claim.problem, steps] = links["figure"], links["rows"]
    figure, rows = found["plots", "synthetic pairs", "published"]
    assert figure.endswith("gap-against-seconds") and rows == "table-rows-synthetic-pairs"
    assert found["1.98", "scaling in n", "published"][0].endswith("eta-0-05-residual-0-001-passes")
    assert found["0.43", "scaling in the tolerance", "published"][0].endswith("residual-passes")
    assert found["a plot", "three Gaussians", "published"][1] == "table-equal-work"
    assert found["1.7e-4", "four shapes", "published"][0] == "figure-four-shapes-barycenters"


@pytest.mark.slow
def test_every_table_of_the_paper_fits_an_article(page, tmp_path):
    assert pages.typeset(sorted(page.parent.glob("tables/*.tex")), tmp_path).exists()


def test_the_latex_table_keeps_each_verdict_beside_its_claim(page):
    headers = re.findall(r"^.*\bclaim & .*$", (page.parent / "tables/claims.tex").read_text(), re.M)
    assert headers and all("verdict" in header for header in headers)


def test_claims_rest_on_whole_experiments_of_the_papers_runs_alone(runs):
    made = [made_up(run) for run in runs if run.problem == "three Gaussians"]
    assert "three Gaussians" not in experiments.schedule_of(made).not_run
    assert (
        experiments.schedule_of(made[1:]).not_run["three Gaussians"].endswith("11 of its 12 runs")
    )
    assert "three Gaussians" not in experiments.schedule_of(made[:8]).not_run  # its first seeds
    foreign = made[0] | {"run": made[0]["run"] | {"max_seconds": 7.0}}
    assert experiments.schedule_of([*made, foreign]) is None


def test_a_study_in_the_folder_of_reproduce_keeps_the_claims(cli, monkeypatch):
    pages.skip_plots(monkeypatch)
    assert cli("reproduce", "dotmark", "--quick")[0] == 0
    store.write("bench-ot-out", record("ibp", 10, 1))
    assert "the page of `bench-ot reproduce`" in cli("report", "bench-ot-out")[2]
    kept = Path("bench-ot-out/reproduce-page")
    assert "DOTmark was not found" in pages.text_of(kept / "report.html")
    assert (kept / "claims.md").exists() and (kept / "tables/claims.tex").exists()
