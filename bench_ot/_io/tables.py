"""Finds the block of numbers in a table, below any title and header and beside any index."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench_ot._io import delimited, headings, numerals
from bench_ot._io.delimited import Row
from bench_ot._io.input_array import Names
from bench_ot._io.numerals import Cell
from bench_ot._support.arrays import Floats

TOTAL = re.compile(r"(grand )?totals?:?|sum:?|mean|average", re.IGNORECASE)
MARK = re.compile("[.,]")
GROUPED_DECIMAL = re.compile(r"[-+]?(0|[1-9]\d{0,2}(\.\d{3})*),\d+")
PLAIN = re.compile(r"[-+.\deE]*")


@dataclass(frozen=True)
class TableLayout:
    """The user's options for tables. Those that are None are detected."""

    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None
    nodes: bool = False  # a column that is headed as nodes or vertices holds labels


@dataclass(frozen=True)
class Table:
    values: Floats
    lines: list[int]
    columns: list[int]
    names: tuple[Names, Names]  # of its rows and of its columns

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.columns[column]}"


def trim_empty_columns(rows: list[Row]) -> int:
    """Drops the empty columns at either side, and returns how many were on the left."""
    filled = [[n for n, cell in enumerate(row.cells) if cell] for row in rows]
    start, stop = min(places[0] for places in filled), max(places[-1] for places in filled) + 1
    for row in rows:
        row.cells = row.cells[start:stop]
    return start


def row_values(row: Row, columns: list[int], decimal: str) -> Floats:
    try:
        if decimal == "." and PLAIN.fullmatch("".join(row.cells)):
            return np.array(row.cells, dtype=np.float64)
    except ValueError:
        pass  # the loop below finds the bad cell and names it
    values = np.empty(len(row.cells))
    for column, cell in enumerate(row.cells):
        try:
            values[column] = numerals.to_number(cell, decimal)
        except ValueError as error:
            raise ValueError(f"line {row.line}, column {columns[column]}: {error}") from None
    return values


def _refuse_gaps(rows: list[Row], blanks: list[Row], above: int, column: int) -> None:
    """In a single column, a blank line is an empty cell. `above` is the last heading's line."""
    first, last = rows[0].line, rows[-1].line
    between = [row for row in blanks if first < row.line < last]
    steps = {after.line - before.line for before, after in itertools.pairwise(rows)}
    is_double_spaced = len(rows) > 2 and steps == {2} and not any(row.cells for row in between)
    written = [row for row in blanks if row.cells == [""] and row.line > above]  # as ""
    if gaps := written + ([] if is_double_spaced else between):
        raise ValueError(
            f"line {gaps[0].line}, column {column}: the cell is empty; "
            "write 0 for no mass, or remove the line"
        )
    if above and not is_double_spaced and any(row.line == first - 1 for row in blanks):
        raise ValueError(
            f"line {first - 1}, column {column}: the blank line below the heading could be an "
            "empty cell; write 0 for no mass, or remove the line"
        )


def _refuse_ambiguous_heading(heading: Row, column: int, is_header: bool | None) -> None:
    """Text above a single column may be its first value, mistyped."""
    text = "".join(heading.cells[column - 1 : column])
    if not is_header and headings.LIKE_A_VALUE.fullmatch(text):
        raise ValueError(
            f"line {heading.line}: {text[:40]!r} could be a heading or a value; "
            "write it as a number, or add --header"
        )


def decimal_of(rows: list[Row], delimiter: str, given: str | None) -> str:
    if not any(MARK.search("".join(row.cells)) for row in rows):
        return "."
    cells = (Cell(row.line, *cell) for row in rows for cell in enumerate(row.cells))
    # The user's comma may be meant for the other files of the call.
    if given == "," and not any(numerals.depends_on_comma(cell.text) for cell in cells):
        return "."
    return given or numerals.decimal_mark(cells, delimiter)


def _refuse_grouped_decimals(rows: list[Row]) -> None:
    """Raises on lines like 1.250,5, which could hold one number or two."""
    lines = [",".join(row.cells) for row in rows]
    if "." in "".join(lines) and all(map(GROUPED_DECIMAL.fullmatch, lines)):
        raise delimited.ambiguous_comma(lines[0])


def _labels(rows: list[Row], columns: list[int], has_index: bool) -> list[str]:
    """Returns the first of these columns with distinct cells. Words are preferred to numbers."""
    if any(TOTAL.fullmatch(rows[-1].cells[column]) for column in columns):
        raise ValueError(f"line {rows[-1].line} looks like a row of totals; remove it")
    found = [[row.cells[column] for row in rows] for column in columns]
    ranked = sorted(found, key=lambda cells: not numerals.is_word(cells[0]))
    distinct = (cells for cells in ranked if len(set(cells)) == len(cells))
    return next(distinct, found[0] if has_index else [])


def _set_labels_aside(
    rows: list[Row], header: list[str], has_index: bool, nodes: list[int]
) -> tuple[list[int], tuple[Names, Names]]:
    """Removes the index and text columns. Returns the remaining columns and the names."""
    width = len(rows[0].cells)
    is_named = width - has_index <= len(header) <= width
    aside = {*([0] * has_index), *(headings.text_columns(rows) if is_named else [])}
    aside.update(nodes)
    if not (kept := [n for n in range(width) if n not in aside]):
        raise ValueError("it holds no numbers")
    labels = _labels(rows, nodes or sorted(aside), has_index or bool(nodes))
    for row in rows if aside else ():
        row.cells = [row.cells[n] for n in kept]
    return kept, (tuple(labels), tuple(header[n - width] for n in kept if is_named))


def common_width(rows: list[Row]) -> int:
    widths = [len(row.cells) for row in rows]
    usual = int(np.bincount(widths).argmax()) if len(rows) > 2 else widths[0]
    for row in rows:
        if len(row.cells) != usual:
            raise ValueError(
                f"line {row.line} is ragged: it has {len(row.cells)} cells, and others have {usual}"
            )
    return usual


def read(path: Path, layout: TableLayout, shape: tuple[int, int] | None = None) -> Table:
    decimal = layout.decimal or ("." if shape and shape[1] == 2 else None)  # 0,1 is then two cells
    rows, delimiter, comments = delimited.split(delimited.decode(path.read_bytes()), decimal)
    return find(rows, delimiter, layout, shape, comments)


def find(
    lines: list[Row],
    delimiter: str,
    layout: TableLayout,
    shape: tuple[int, int] | None,
    comments: dict[int, str] | None = None,
) -> Table:
    """Finds the numbers. A known `shape` decides whether the first row and column are data."""
    rows = [row for row in lines if any(row.cells)]
    if any(len(row.cells) > 1 for row in rows):  # then a line of hashes is a separator
        rows = [row for row in rows if len(row.cells) > 1 or row.cells[0].strip("#")]
    top = headings.above_data(rows)
    if not (rows := rows[len(top) :]):
        raise ValueError("it holds no numbers")
    raw_width = len(rows[-1].cells)
    first_column = 1 + trim_empty_columns(rows)
    width = len(rows[-1].cells)
    if all(len(row.cells) == 1 for row in rows):
        blanks = [row for row in lines if not any(row.cells)]
        _refuse_gaps(rows, blanks, top[-1].line if top else 0, first_column)
        if top:
            _refuse_ambiguous_heading(top[-1], first_column, layout.header)
    remarks = [text for line, text in (comments or {}).items() if text and line < rows[0].line]
    header = headings.above_units(top).cells[first_column - 1 :] if top else []
    if sum(map(bool, header)) < width:
        commented = (headings.commented_header(remarks, delimiter, n) for n in (width, raw_width))
        header = next(filter(None, commented), header)
    while header and not header[-1]:
        header.pop()
    if len(header) > width == len(rows[0].cells) and all(header) and raw_width >= len(header):
        raise ValueError(f"column {first_column + width} ({header[width]!r}) has no values")
    if len(header) < max(width - 1, min(width, 2)):
        header = []  # a title
    labels = headings.in_comments(remarks, headings.ROWS, len(rows))
    if not (header or labels):
        may_have_one = layout.header is None and (len(rows), width) != shape
        if layout.header or (may_have_one and headings.has_numbered_header(rows)):
            header = rows.pop(0).cells
    if not rows:
        raise ValueError("it holds no numbers below its header")
    width, has_index = common_width(rows), layout.index
    nodes = headings.node_columns(header) if layout.nodes and len(header) == width > 1 else []
    if has_index is None:
        may_have = (len(rows), width) != shape and 0 not in nodes
        has_index = may_have and headings.has_index(rows, header or None)
    kept, names = _set_labels_aside(rows, header, has_index and width > 1 and not labels, nodes)
    columns, decimal = [first_column + n for n in kept], decimal_of(rows, delimiter, layout.decimal)
    values = np.array([row_values(row, columns, decimal) for row in rows])
    if delimiter == "," and not (header or layout.decimal) and len(kept) == width == 2:
        _refuse_grouped_decimals(rows)
    return Table(values, [row.line for row in rows], columns, (tuple(labels) or names[0], names[1]))
