"""Reads Excel's .xlsx files as the rows of text that a CSV file would give."""

import re
import warnings
import zipfile
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from bench_ot._io.damage import refused_as
from bench_ot._io.delimited import Row
from bench_ot._io.limits import check_size

SUFFIXES = {".xlsx", ".xlsm"}
CELL_BYTES = 32  # roughly what a cell takes in XML
# These settings show that a workbook's formulas were not calculated before it was saved.
UNCALCULATED = {
    "fullCalcOnLoad": ("1", "true"),
    "calcOnSave": ("0", "false"),
    "calcCompleted": ("0", "false"),
}


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value).strip()
    if value.is_integer():
        return str(int(value))
    # The text has no decimal mark, so it keeps its value whichever mark the other cells use.
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return "-" * sign + "".join(map(str, digits)) + f"e{exponent}"


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Reads the XML directly, because openpyxl reports `fullCalcOnLoad` where a file has none."""
    parts = (name for name in archive.namelist() if re.search(r"workbook\d*\.xml$", name))
    return any(
        settings.get(key) in values
        for part in parts
        for settings in ElementTree.fromstring(archive.read(part)).iterfind("{*}calcPr")
        for key, values in UNCALCULATED.items()
    )


def _is_placeholder(cell: Any, awaits_calculation: bool) -> bool:
    """Libraries that cannot calculate a formula store nothing in its cell, or 0."""
    if awaits_calculation:
        return cell.value in (None, 0, "0")
    return cell.value is None and cell.data_type == "n"


def _rows(sheet: Any, formulas: Any, awaits_calculation: bool) -> list[Row]:
    rows, cells = [], 0
    for each in (sheet, formulas):
        each.reset_dimensions()  # some writers state them wrongly
    for line, (stored, typed) in enumerate(zip(sheet.rows, formulas.rows, strict=True), 1):
        for column, (cell, formula) in enumerate(zip(stored, typed, strict=True), 1):
            if formula.data_type == "f" and _is_placeholder(cell, awaits_calculation):
                raise ValueError(
                    f"sheet {sheet.title!r}, line {line}, column {column}: its formula was never "
                    "calculated; open the file in a spreadsheet, recalculate it, and save it"
                )
        texts = [_text(cell.value) for cell in stored]
        while texts and not texts[-1]:
            texts.pop()
        rows.append(Row(line, texts))
        cells = max(cells, len(texts))
    check_size(cells * sum(bool(row.cells) for row in rows), bytes_each=120)
    return [Row(r.line, r.cells and r.cells + [""] * (cells - len(r.cells))) for r in rows]


def read(path: Path) -> dict[str, list[Row]]:
    """Returns the rows of each sheet that is not hidden."""
    import openpyxl

    with refused_as("it is damaged, or not an .xlsx file"):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_size(size // CELL_BYTES, "it may hold", bytes_each=120)
            awaits_calculation = _awaits_calculation(archive)
        with (
            warnings.catch_warnings(action="ignore"),  # about styles and extensions
            closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(path, read_only=True)) as formulas,
        ):
            visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
            return {
                sheet.title: _rows(sheet, formulas[sheet.title], awaits_calculation)
                for sheet in visible
            }
