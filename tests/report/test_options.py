"""What a page says of misses and refusals, and what a user may choose about it."""

from pathlib import Path

import pytest

import bench_ot as bo
from bench_ot._bench.report import standings, study
from bench_ot._bench.study import analysis, store
from tests.report import pages
from tests.study.helpers import instance, known_records, record


@pytest.fixture
def made(monkeypatch):
    return pages.skip_rendering(monkeypatch)


@pytest.fixture(scope="module")
def comparison():
    problem = bo.make_problem("gaussians", size=20, eta=0.02)
    return bo.compare(problem, "auto,apgd-bc,sinkhorn", max_passes=25, max_seconds=99, repeats=1)


def test_a_miss_shows_its_budget_and_how_far_it_got_and_a_refusal_is_none(
    comparison, made, tmp_path
):
    comparison.report(path := tmp_path / "page.html")
    assert [x.name for x in tmp_path.iterdir()] == ["page.html"]
    text = pages.text_of(path)
    assert "Did not always reach the target: apgd-bc. Declined the problem: sinkhorn." in text
    assert "1 run missed its target. 1 run was declined" in text
    missed, declined = pages.rows_of(pages.download(path, "failures.csv"))
    assert missed["budget"] == "25 passes or 99 s" and declined["budget"] == ""
    assert missed["reached"] == f"residual {comparison.results[1].residual:.3g}"


def test_a_killed_run_got_as_far_as_its_trace(monkeypatch, tmp_path):
    pages.skip_plots(monkeypatch)
    killed, picky = (
        record("slow", 10, 60, status="max_seconds"),
        record("picky", 10, 0, status="declined"),
    )
    killed["result"] |= {"residual": None, "trace": killed["result"]["trace"][:2]}
    overall = study.write(tmp_path, [killed, picky, record("picky", 20, 0, status="declined")])
    assert "0 of 1 runs reached their target. Declined, and so not run: 2." in overall
    assert "n 20, eta 0.05, residual 0.0001: Declined the problem: picky." in pages.text_of(
        tmp_path / "report.html"
    )
    row = pages.rows_of((tmp_path / "tables/failures.csv").read_bytes())[0]
    assert (row["reached"], row["budget"]) == ("residual 0.087", "100,000 passes or 60 s")


def test_a_comparison_takes_a_title_labels_a_size_and_solvers(comparison, made, tmp_path):
    labels = {"auto": "Ours", "passes": "Work", "input 1": "Left"}
    choices = {"labels": labels, "figure_size": (5, 3), "solvers": ["auto"], "figure_titles": False}
    comparison.report(path := tmp_path / "page.html", title="Table 1", **choices)
    text, plot = pages.text_of(path), made[2]
    assert "Table 1" in text and "Ours is fastest" in text and "auto" not in text
    assert "left out by choice: apgd-bc, sinkhorn." in text and text.count("apgd-bc") == 1
    assert [each.get_text() for each in plot.legends[0].get_texts()] == ["Ours"]
    assert (plot.axes[0].get_xlabel(), made[0].axes[0].get_title()) == ("Work", "Left")
    assert plot.get_size_inches() == pytest.approx((5, 3)) and not plot.get_suptitle()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"labels": {"atuo": "x"}}, "did you mean 'auto'"),
        ({"labels": {"auto": "sinkhorn"}}, "both be labelled"),
        ({"labels": {"auto": 1}}, "must be text"),
        ({"solvers": "ibp"}, "unknown solver 'ibp'"),
        ({"solvers": []}, "is empty"),
        ({"figure_size": 3}, "a width and a height"),
        ({"figure_size": (300, 200)}, "inches wide"),
        ({"figure_size": (3, float("nan"))}, "finite"),
    ],
)
def test_a_bad_option_is_named_and_writes_nothing(comparison, made, tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        comparison.report(tmp_path / "page.html", **options)
    assert not list(tmp_path.iterdir())


def test_report_takes_them_as_flags_and_keeps_the_page_of_compare(cli, comparison, made):
    for each in [*known_records(slow="slow:x=1")[::6], record("third", 10, 0.1)]:
        store.write("o", each | {"id": each["id"].replace(":", "")})
    comparison.report("o/report.html")
    flags = ["--title", "Mine", "--label", "slow:x=1", "Slow", "--label", "bumps", "Hills"]
    flags += ["--solvers", "quick,slow:x=1", "--figure-size", 4, 3, "--no-figure-titles"]
    code, out, err = cli("report", "o", *flags)
    assert code == 0 and "quick in 1" in out and "kept as o/compare-page/report.html" in err
    assert "<h1>Mine</h1>" in Path("o/report.html").read_text()
    assert Path("o/tables/seconds.csv").read_text().splitlines() == [
        "problem,n,eta,target,quick,Slow",
        "Hills,10,0.05,residual 0.0001,10.0,30.0",
    ]
    assert "third" in Path("o/tables/runs.csv").read_text()
    assert made[-1].get_size_inches() == pytest.approx((4, 3)) and not made[-1].get_suptitle()


def test_the_best_of_each_problem_is_bold_and_has_its_spread():
    times = {"a": [1.0, 1.2], "b": [1.1, 1.3], "slow": [5.0, 5.0], "quitter": [0.1, 0.1]}
    made = [record(name, 10, x, seed) for name, xs in times.items() for seed, x in enumerate(xs)]
    made[-1]["result"]["status"] = "stalled"
    view = study.StudyView([*made, record("slow", 20, 9), record("a", 20, 0, status="declined")])
    seconds, passes = (
        standings.table(view.entered, unit).iloc[:, 4:] for unit in study.UNITS[::-1]
    )
    assert [list(map(str, row)) for row in seconds.dropna(axis=1).to_numpy()] == [
        ["1.1 (0.2)", "5 (0)"],
        ["declined", "9"],
    ]
    assert [(str(x), x.bold) for x in passes.iloc[0]] == [
        ("110 (20)", True),
        ("120 (20)", False),
        ("missed 1 of 2", False),
        ("500 (0)", False),
    ]
    assert [x.bold for x in seconds.iloc[0]] == [True, True, False, False]


def test_slopes_against_eta_and_the_number_of_inputs():
    made = []
    for family, m, eta in [
        ("f:inputs=2", 2, 0.1),
        ("f:inputs=2", 2, 0.01),
        ("f", 8, 0.1),
        ("g", 4, 0.1),
    ]:
        made.append(instance(record("s", 10, m**1.5 / eta**0.5, problem=family), 0, (family, eta)))
        made[-1]["id"] += str(eta)
        made[-1]["run"] |= {"source": {"family": family}, "eta": eta}
        made[-1]["problem"] |= {"m": m, "eta": eta}
    made[-1]["result"]["passes"] = 1.0  # another family's, which is not on that line
    slopes = analysis.slopes(study.StudyView(made).runs).query("of == 'passes'")
    assert list(slopes["against"]) == ["eta", "m"]
    assert list(slopes["slope"]) == pytest.approx([-0.5, 1.5])
