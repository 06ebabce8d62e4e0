import copy
import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bench_ot._report import figures, study
from bench_ot._study import analysis

HOSTILE = '=1+1 <img src=x onerror="window.hit=1"> $\\input{x}_&% ' + "w" * 60
TEMPLATE = json.loads((Path(__file__).parents[1] / "fixtures/record-v1.json").read_text())


def record(solver, n, seconds, seed=0, status="converged", problem="bumps"):
    made = copy.deepcopy(TEMPLATE)
    made["id"] = f"{solver}{n}{seed}{problem}"
    made["run"] |= {"problem": problem, "size": n, "seed": seed}
    made["problem"]["n"] = n
    made["result"] |= {
        "solver": solver,
        "seconds": seconds,
        "passes": 100 * seconds,
        "status": status,
    }
    return made


def known_records(problem="bumps", slow="slow"):
    return [
        record(solver, n, factor * n**power * (1 + seed / 100), seed, problem=problem)
        for solver, factor, power in [("quick", 1, 1), (slow, 0.3, 2)]
        for n in (10, 20, 40)
        for seed in range(2)
    ]


@pytest.fixture(scope="module")
def hostile_report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    study.write(folder, known_records(HOSTILE, "@" + HOSTILE))
    return folder


def test_the_verdict_and_the_slopes_follow_from_the_records():
    view = study.StudyView(known_records())
    overall, smallest, *_ = study.verdicts(view)
    assert "quick in 3" in overall and "3 times as fast as slow" in smallest
    slopes = analysis.slopes(view.runs).set_index(["solver", "of"])
    fit = slopes.loc["slow", "passes"]
    assert fit["slope"] == pytest.approx(2) and fit["low"] < 2 < fit["high"] < 2.05


def test_a_failure_is_never_a_fast_time():
    view = study.StudyView([record("quitter", 10, 0.01, status="failed"), record("steady", 10, 5)])
    assert "steady is fastest" in study.verdicts(view)[1]
    assert analysis.cost_matrix(view.runs, "seconds").to_numpy().tolist() == [[np.inf, 5]]


@pytest.mark.parametrize("fact", ["cpu", "code", "vector_path", "threads"])
def test_other_code_or_machines_are_not_pooled(fact):
    here, there = record("ibp", 10, 1), record("ibp", 10, 9, seed=1) | {"neighbours": 3}
    there["environment"][fact] = 77
    view = study.StudyView([here, there])
    assert list(analysis.summary(view.runs)["solver"]) == ["ibp [set-up 1]", "ibp [set-up 2]"]
    assert "not pooled" in view.cautions()[0] and "1 of 2 runs shared" in view.cautions()[1]


def test_one_name_for_two_things_is_not_pooled():
    first, other_options, other_size = (record("mine", 10, 1) | {"id": name} for name in "abc")
    other_options["run"]["solver"] = "module:Mine:x=2"
    other_size["run"]["size"] = 99
    assert list(
        analysis.summary(study.StudyView([first, other_options, other_size]).runs)["runs"]
    ) == [1, 1, 1]


def test_no_two_solvers_look_alike():
    names = [
        "auto",
        "ibp",
        "sinkhorn",
        "pdasgd-bc",
        "pdasgd-bc:steps=analysed",
        *(f"s{n}" for n in range(20)),
    ]
    styles = figures.Styles(names)
    assert len({(styles[name]["color"], styles[name]["linestyle"]) for name in names}) == len(names)


def test_names_stay_text_in_csv_and_latex(hostile_report):
    with (hostile_report / "tables/summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["problem"] == "'" + HOSTILE and rows[1]["solver"] == "'@" + HOSTILE
    assert (
        r"\$\textbackslash{}input\{x\}\_\&\%" in (hostile_report / "tables/summary.tex").read_text()
    )
    svg, pdf = (
        {path.stem for path in hostile_report.glob(f"figures/*.{kind}")} for kind in ("svg", "pdf")
    )
    assert svg == pdf and len(svg) == (hostile_report / "report.html").read_text().count("<img ")


def test_the_page_in_a_browser(hostile_report):
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page, requests = browser.new_page(viewport={"width": 375, "height": 700}, offline=True), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((hostile_report / "report.html").as_uri())
        assert HOSTILE in page.inner_text("main") and page.evaluate("window.hit") is None
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert len([url for url in requests if not url.startswith("data:")]) == 1
        browser.close()
