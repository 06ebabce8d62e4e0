"""What the tests of pages share."""

import base64
import csv
import html
import io
import re
import shutil
import subprocess

import pytest
from matplotlib.figure import Figure


def skip_rendering(monkeypatch):
    """Figures are made but neither laid out nor drawn, which is most of a page's time.

    Returns the list that collects them.
    """
    made = []

    def render(figure, kind):
        made.extend([figure] * (kind == "svg"))
        return f"{kind} {len(made)}".encode()

    monkeypatch.setattr("bench_ot._bench.report.page.render", render)
    monkeypatch.setattr("bench_ot._bench.report.rendering.apply_layout", lambda figure: None)
    return made


def skip_plots(monkeypatch):
    """For tests of a page's text and tables. The curves are computed, but their plots are blank."""
    skip_rendering(monkeypatch)
    monkeypatch.setattr("bench_ot._bench.report.figures.plot", lambda *_, **__: Figure())


def text_of(path):
    body = path.read_text(encoding="utf-8").partition("<body>")[2]
    return html.unescape(re.sub(r"<[^>]*>", "", body))


def download(path, name):
    [data] = re.findall(rf'base64,([^"]*)" download="{re.escape(name)}"', path.read_text())
    return base64.b64decode(data)


def rows_of(content):
    return list(csv.DictReader(io.StringIO(content.decode())))


def assert_links_lead_somewhere(path):
    page = path.read_text(encoding="utf-8")
    anchors = re.findall(r' id="([^"]*)"', page)
    assert len(anchors) == len(set(anchors))
    targets = [x for x in re.findall(r'href="([^"]*)"', page) if not x.startswith("data:")]
    assert targets
    for target in targets:
        assert target[1:] in anchors if target[0] == "#" else (path.parent / target).is_file()


def typeset(sources, folder):
    """Fails unless they compile in a bare `article`, and fit it. Returns the PDF."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    inputs = "".join(f"\\input{{{path}}}\n" for path in sources)
    assert inputs
    document = f"\\documentclass{{article}}\\begin{{document}}\n{inputs}\\end{{document}}"
    (folder / "paper.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    code = subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode
    log = (folder / "paper.log").read_text(errors="replace")
    faults = re.findall(r"^!.*|Overfull.*|Missing character.*", log, re.MULTILINE)
    assert not faults and code == 0, faults
    return folder / "paper.pdf"


def poppler(tool, pdf, *arguments):
    if not shutil.which(tool):
        pytest.skip(f"needs {tool}")
    command = [tool, pdf, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout
