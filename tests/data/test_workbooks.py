import re
import zipfile

import numpy as np
import openpyxl
import pytest

from bench_ot._io import readers

VALUES = [[0.5, 1.234, 950], [4, 0, 1e-9], [7.5, 8, 2]]


def items(folder, sheets, **reading):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path := folder / "t.xlsx")
    return [item.values for item in readers.read(path, readers.Reading(**reading))]


@pytest.mark.parametrize(
    "rows",
    [
        VALUES,
        [["Survey"], [], ["a", "b", "c"], *VALUES],
        [[], [None, None, "a", "b", "c"], *([None, f"row {row}", *row] for row in VALUES)],
        [["0,5", 1.234, "950"], *VALUES[1:]],
    ],
)
def test_a_sheet_reads_like_its_csv(tmp_path, rows):
    np.testing.assert_array_equal(items(tmp_path, {"data": rows, "hidden": [[1]]}), [VALUES])


def test_each_sheet_of_numbers_is_an_input(tmp_path):
    with pytest.warns(UserWarning, match="sheet 'notes' holds no numbers"):
        found = items(tmp_path, {"a": VALUES, "notes": [["by weight"]], "b": [[1.25], [950]]})
    assert [values.tolist() for values in found] == [VALUES, [[1.25], [950]]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[5, 7], ["#DIV/0!", 4]], "line 2, column 1: '#DIV/0!' is a spreadsheet's error"),
        ([[5, 7], [3, None], [1, 2]], "line 2, column 2: the cell is empty"),
        ([[5], [], [7], [9]], "line 2, column 1: the cell is empty"),
        ([[5, "=A1*2"], [3, "=A2*2"]], "line 1, column 2: its formula was never calculated"),
        ([[5, 7], [True, 4]], "'True' is not a number"),
        ([[5, 7], [3, -4]], "line 2, column 2: the mass is negative"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, rows, message):
    with pytest.raises(ValueError, match=rf"t\.xlsx: sheet 'data'.*{message}"):
        items(tmp_path, {"data": rows})


@pytest.mark.parametrize(
    ("settings", "stored", "is_read"),
    [
        ('fullCalcOnLoad="1"', 0, False),
        ('fullCalcOnLoad="true"', 0, False),
        ('calcMode="manual" calcOnSave="0"', 0, False),
        ('fullCalcOnLoad="1"', 4, True),
        ('calcId="191029"', 0, True),
    ],
)
def test_a_formulas_zero_counts_only_if_it_was_calculated(tmp_path, settings, stored, is_read):
    items(tmp_path, {"data": [[5, 0], [3, 999]]})
    with zipfile.ZipFile(path := tmp_path / "t.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            text = text.replace("<v>999</v>", f"<f>A2-3+{stored}</f><v>{stored}</v>")
            archive.writestr(name, re.sub("<calcPr [^>]*>", f"<calcPr {settings}/>", text))
    if is_read:
        assert readers.read(path, readers.Reading())[0].values.tolist() == [[5, 0], [3, stored]]
    else:
        with pytest.raises(ValueError, match="line 2, column 2: its formula was never calculated"):
            readers.read(path, readers.Reading())
