import html
import warnings

import pandas as pd
import pytest
from matplotlib.figure import Figure

from bench_ot._bench.report import ownership
from bench_ot._bench.report.page import Page
from tests.report import pages


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a page with a figure and a table of each name, and returns the warnings."""
    pages.skip_rendering(monkeypatch)

    def write(command, *names):
        page = Page(f"by {command}", command, has_exports=True)
        for name in names:
            page.figures({name: Figure()})
            page.table(name, pd.DataFrame({command: [1]}))
        with warnings.catch_warnings(record=True, action="always") as notes:
            page.write(tmp_path / "report.html")
        return [str(note.message) for note in notes]

    return write


def files(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def exports(*names, under=""):
    kinds = ["figures/{}.svg", "figures/{}.pdf", "tables/{}.csv", "tables/{}.tex"]
    return {f"{under}report.html", *(under + kind.format(name) for name in names for kind in kinds)}


def test_stale_exports_go_and_a_users_files_stay(write, tmp_path):
    write("report", "kept", "stale", "edited")
    users = {"figures/mine.pdf", "tables/edited.tex", "notes.md"}
    for name in users:
        (tmp_path / name).write_text("mine")
    assert write("report", "kept") == [] and files(tmp_path) == exports("kept") | users


def test_a_users_file_with_an_exports_name_is_kept(write, tmp_path):
    write("report", "edited", "untouched")
    for name in ("edited", "new"):
        (tmp_path / f"tables/{name}.tex").write_text("mine")
    [note] = write("report", "untouched", "edited", "new")
    assert "2 file(s)" in note and files(tmp_path / "kept") == {
        "tables/edited.tex",
        "tables/new.tex",
    }
    assert (tmp_path / "kept/tables/new.tex").read_text() == "mine"


def test_another_commands_page_is_moved_aside_whole_and_with_a_word(write, tmp_path):
    write("suite", "summary", "only")
    [note] = write("report", "summary")
    assert "`bench-ot suite`" in note and "suite-page/report.html" in note
    assert files(tmp_path) == exports("summary") | exports("summary", "only", under="suite-page/")
    assert (tmp_path / "suite-page/tables/summary.csv").read_text().startswith("suite")
    pages.assert_links_lead_somewhere(tmp_path / "suite-page/report.html")
    assert len(write("suite", "newer") + write("report")) == 2
    assert files(tmp_path / "suite-page") == exports("newer")


def test_a_page_of_someone_elses_is_kept(write, tmp_path):
    for text in ("first", "second"):
        (tmp_path / "report.html").write_text(text)
        assert "not written by bench-ot" in write("compare")[0]
    kept = [(tmp_path / f"report-kept{x}.html").read_text() for x in ("", "-2")]
    assert kept == ["first", "second"]


def test_a_manifest_cannot_name_files_elsewhere(write, tmp_path):
    victims = [tmp_path / "records/a.json", tmp_path / "deep/figures/a.svg"]
    for path in victims:
        path.parent.mkdir(parents=True)
        path.write_bytes(b"data")
    names = ["records/a.json", "figures/../records/a.json", str(victims[1])]
    manifest = html.escape(ownership.manifest("report", dict.fromkeys(names, b"data")))
    (tmp_path / "report.html").write_text(f'<meta name="bench-ot" content="{manifest}">')
    assert write("report", "new") == [] and all(path.exists() for path in victims)


def test_a_page_without_a_manifest_loses_none_of_its_exports(write, tmp_path):
    (tmp_path / "tables").mkdir()
    for name in ("report.html", "tables/runs.csv", "tables/other.csv"):
        (tmp_path / name).write_text(name)
    assert len(write("report", "runs")) == 2
    kept = {"report-kept.html", "kept/tables/runs.csv", "tables/other.csv"}
    assert files(tmp_path) == exports("runs") | kept
