import csv
import io
import re
from unittest import mock

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import bench_ot as bo
from bench_ot._bench.report import figures, rendering, study
from bench_ot._bench.study import analysis
from tests.report import pages
from tests.study.helpers import instance, known_records, record

HOSTILE = '=1+1 <img src=x onerror="window.hit=1"> $\\input{x}_&% ' + "w" * 60


def write_hostile_report(folder):
    study.write(folder, [x for x in known_records(HOSTILE, "@" + HOSTILE) if x["run"]["size"] < 40])
    return folder


@pytest.fixture(scope="module")
def hostile_report(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        pages.skip_plots(patch)
        return write_hostile_report(tmp_path_factory.mktemp("report"))


def test_the_verdict_and_the_slopes_follow_from_the_records():
    view = study.StudyView(known_records())
    overall, smallest, *_ = study.verdicts(view)
    assert "quick in 3" in overall and "3 times as fast as slow" in smallest
    slopes = analysis.slopes(view.runs).set_index(["solver", "of"])
    fit = slopes.loc["slow", "passes"]
    assert fit["slope"] == pytest.approx(2) and fit["instances"] == 1 and np.isnan(fit["low"])


@pytest.mark.parametrize(("data", "count"), [("abc", 3), ("abb", 2), ("aaa", 1)])
def test_a_slopes_interval_counts_instances_with_different_data(data, count):
    powers = {"a": 1.9, "b": 2.0, "c": 2.1}
    made = [
        instance(record("s", n, n ** powers[name], seed), data_seed, name)
        for data_seed, name in enumerate(data)
        for n in (10, 20, 40)
        for seed in range(4)
    ]
    fit = analysis.slopes(study.StudyView(made).runs).iloc[0]
    assert fit["instances"] == count
    half = 4.3027 * 0.1 / np.sqrt(3) if count == 3 else np.nan  # Student's t with two degrees
    assert fit["high"] - fit["slope"] == pytest.approx(half, rel=1e-4, nan_ok=True)


@pytest.mark.parametrize("hard", [[record("picky", 20, 0, status="declined")], []])
def test_declining_the_hard_problem_does_not_score_in_a_profile(hard, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        figures, "profile", lambda title, costs, *_: drawn.append(costs) or Figure()
    )
    page = mock.Mock()
    made = [record("picky", 10, 1), record("steady", 10, 2), record("steady", 20, 4), *hard]
    study.add_profiles(page, study.StudyView(made))
    assert drawn[0].to_dict("list") == {"picky": [1, np.inf], "steady": [2, 1]}
    assert page.table.call_args.args[1].to_numpy().tolist() == [["picky", 2, 1], ["steady", 2, 2]]


def test_a_solver_without_passes_is_left_out_of_their_profile():
    peer = record("peer", 10, 1)
    peer["result"]["passes"] = None
    runs = study.StudyView([peer, record("ours", 10, 2)]).runs
    assert list(analysis.cost_matrix(runs, "passes")) == ["ours"]


def test_times_within_the_spread_tie():
    noisy = record("noisy", 10, 1)
    noisy["result"]["timings"] = [0.9, 0.9, 1, 1.6, 2]
    view = study.StudyView([noisy, record("near", 10, 1.5), record("far", 10, 3)])
    overall, line = study.verdicts(view)
    assert "a tie in 1" in overall and "as fast as far" in line
    assert "noisy (1 s) and near (1.5 s) tie" in line


def test_two_versions_of_a_peer_are_not_pooled():
    made = [record("pot", 10, 1, seed) | {"finished": str(seed)} for seed in range(3)]
    for each, version in zip(made, ["0.9.6", "0.9.7"], strict=False):
        each["environment"]["libraries"] = {"POT": version}
    view = study.StudyView(made)
    assert list(analysis.summary(view.runs)["runs"]) == [1, 2]
    assert "pot [libraries 2]: POT 0.9.7" in view.setups()


def test_a_run_that_died_stays_in_a_table_that_went_by_the_error():
    alive, dead = record("pot", 10, 1), record("ibp", 10, 0, status="crashed")
    alive["result"]["target"], dead["result"]["target"] = "error 0.0001", ""
    view = study.StudyView([alive, dead])
    assert set(view.runs["measure"]) == {"error"} and "run to the error" in view.cautions()[0]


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


def test_names_stay_text_in_html(hostile_report):
    path = hostile_report / "report.html"
    assert "<img src=x" not in path.read_text() and 'onerror="' not in path.read_text()
    assert f"{HOSTILE}, n 10, eta 0.05" in pages.text_of(path)


def test_names_stay_text_in_csv_and_latex(hostile_report):
    with (hostile_report / "tables/summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["problem"] == "'" + HOSTILE and rows[1]["solver"] == "'@" + HOSTILE
    assert r"{\char36}\textbackslash{}input" in (hostile_report / "tables/summary.tex").read_text()
    svg, pdf = (
        {path.stem for path in hostile_report.glob(f"figures/*.{kind}")} for kind in ("svg", "pdf")
    )
    assert svg == pdf and len(svg) == (hostile_report / "report.html").read_text().count("<img ")


@pytest.mark.slow
def test_every_table_of_a_study_fits_an_article(hostile_report, tmp_path):
    assert pages.typeset(sorted(hostile_report.glob("tables/*.tex")), tmp_path).exists()
    assert r"\textbf{" in (hostile_report / "tables/seconds.tex").read_text()


def test_each_figure_and_table_has_its_links(hostile_report):
    pages.assert_links_lead_somewhere(path := hostile_report / "report.html")
    linked = set(re.findall(r'href="((?:figures|tables)/[^"]*)"', path.read_text()))
    assert linked == {f"{x.parent.name}/{x.name}" for x in hostile_report.glob("*/*")}
    for figure in re.findall("<figure.*?</figure>", path.read_text(), re.DOTALL):
        expected = ["PDF", "SVG"] if "<img" in figure else ["CSV", "LaTeX"]
        assert re.findall(r'download="[^>]*>(\w+)<', figure) == expected


def on_a_phone(browser, path):
    page, requests = browser.new_page(viewport={"width": 390, "height": 700}, offline=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert len([url for url in requests if not url.startswith("data:")]) == 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    cells = "[...document.querySelectorAll('td')].map(cell => cell.getBoundingClientRect().right)"
    assert max(page.evaluate(cells)) <= 390
    zooms = page.evaluate("[...document.images].map(image => image.width / image.naturalWidth)")
    assert all(11.5 < rendering.FONT_POINTS * 96 / 72 * zoom < 20 for zoom in zooms)  # in pixels
    return page


@pytest.mark.slow
def test_the_page_in_a_browser(browser, tmp_path):
    page = on_a_phone(browser, write_hostile_report(tmp_path) / "report.html")
    assert HOSTILE in page.inner_text("main") and page.evaluate("window.hit") is None
    for key in ("Tab", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    assert abs(page.get_by_role("heading", name="Scaling").bounding_box()["y"]) < 20
    page.keyboard.press("Tab")
    assert page.evaluate("document.activeElement.ariaLabel").endswith("passes against n")
    assert page.evaluate("getComputedStyle(document.activeElement).outlineWidth") == "3px"
    page.emulate_media(color_scheme="dark")
    grey = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("L"))
    assert np.median(grey) < 30 and 0.005 < np.mean(grey > 180) < 0.15


@pytest.mark.slow
def test_a_comparisons_one_file_holds_its_downloads(browser, tmp_path):
    problem = bo.make_problem("clouds", size=9)
    bo.compare(problem, "auto,sinkhorn", repeats=1).report(path := tmp_path / "page.html")
    page = on_a_phone(browser, path)
    for name, start in [("PDF of maps", b"%PDF"), ("CSV of What each", b"solver,cost")]:
        with page.expect_download() as download:
            page.get_by_role("link", name=name).press("Enter")
        assert download.value.path().read_bytes().startswith(start)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_the_claims_verdicts_are_on_a_phones_screen(browser, cli, tmp_path):
    assert cli("reproduce", "dotmark", "--quick", "--out", "o")[0] == 0
    page = on_a_phone(browser, tmp_path / "o/report.html")
    page.get_by_role("link", name="why").first.click()
    assert page.inner_text(":target + p").startswith("Not run: the experiment transport was not")
