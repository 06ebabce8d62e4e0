import re

import numpy as np
import pandas as pd
import pytest

from bench_ot._bench.report import latex
from bench_ot._bench.report.tables import Cell
from tests.report import pages

LETTERS = [*map(chr, range(32, 127)), *"éÆïçŐỆąłηΩλϑ…→∞≤—“”中😀\udcff\x00\n"]
NAMES = ["Größe η", "中文", r"\end{tabular}\input{x}", "50% & $x_1$ #2", "[3pt]", "*", "a--b", "!`"]


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("latex"), np.random.default_rng(0)
    wide = {f"solver-{n}:steps=analysed": rng.random(3) * 1e-5 for n in range(30)}
    tables = {
        "names": pd.DataFrame({"problem": NAMES, NAMES[2]: NAMES}),
        "letters": pd.DataFrame({"plain": [x * 150 for x in LETTERS]}),
        "bold": pd.DataFrame({"bold": [Cell(x * 150, bold=True) for x in LETTERS]}),
        "long": pd.DataFrame({"solver": [f"row{n}x" for n in range(200)], "n": 7}),
        "wide": pd.DataFrame({"problem": ["first", "second", "third"], "eta": 0.25, **wide}),
        "wordy": pd.DataFrame({"W" * 900: ["W" * 9000] * 2, "problem": "word " * 2000}),
        "keys": pd.DataFrame(
            {key: ["W" * 99, "M" * 99] for key in [*latex.KEY_COLUMNS, "a", "b", "c"]}
        ),
        "shared": pd.DataFrame({"problem": ["W" * 999] * 60, "seconds": 1.5}),
        "empty": pd.DataFrame(columns=["solver", "seconds"]),
    }
    for name, table in tables.items():
        (folder / f"{name}.tex").write_text(latex.table(table), encoding="ascii")
    return pages.typeset([folder / f"{name}.tex" for name in tables], folder), tables


@pytest.mark.slow
def test_any_table_fits_an_article_and_loses_no_row_or_column(paper):
    pdf, tables = paper
    text = pages.poppler("pdftotext", pdf, "-layout", "-")
    assert re.findall(r"row\d+x", text) == list(tables["long"]["solver"])
    assert sum("row" in page and "solver" in page for page in text.split("\f")) > 4
    for value in tables["wide"].iloc[:, 2:].to_numpy().ravel():
        assert f"{value:.3g}" in text
    assert text.count("second ") == text.count("eta 0.25") > 1  # each panel names its rows


@pytest.mark.slow
def test_names_are_printed_as_they_are_and_in_no_type_3_font(paper):
    text = pages.poppler("pdftotext", paper[0], "-layout", "-")
    for name in [
        r"\end{tabular}\input{x}",
        "50% & $x",
        "[3pt]",
        "a--b",
        "[U+4E2D][U+6587]",
        "ße η",
    ]:
        assert name in text
    fonts = pages.poppler("pdffonts", paper[0])
    assert "CMBX8" in fonts and "Type 3" not in fonts


def test_a_small_table_is_a_plain_tabular_with_its_text_escaped():
    best = Cell("0.5", bold=True, value=0.5)
    table = pd.DataFrame({"solver": ["a_b & η", "[x]--"], "seconds": [best, 1234.5]})
    assert latex.table(table).splitlines()[1:-1] == [
        r"\begin{tabular}{lr}",
        r"\hline",
        r"solver & seconds \\",
        r"\hline",
        r"a\_b \& $\eta$ & \textbf{0.5} \\",
        r"{[}x{]}-{}- & 1,234 \\",
        r"\hline",
        r"\end{tabular}",
    ]


def test_a_large_table_is_cut_into_parts_that_name_their_rows_and_columns():
    columns = {f"column {n}": 1000.0 + 100 * np.arange(60) + n for n in range(20)}
    source = latex.table(pd.DataFrame({"solver": [f"row{n}" for n in range(60)], **columns}))
    parts = source.split(r"\begin{tabular}")[1:]
    assert len(parts) >= 4 and all("solver &" in part for part in parts)
    rows = re.findall(r"^row(\d+) & (.*) \\\\$", source, re.MULTILINE)
    found = [(int(row), int(x.replace(",", ""))) for row, xs in rows for x in xs.split("&")]
    assert sorted(found) == [(row, 1000 + 100 * row + n) for row in range(60) for n in range(20)]
