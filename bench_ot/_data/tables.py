"""Finds the block of numbers in a table, below any title and header and beside any index."""

import itertools
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench_ot._data import delimited, numerals
from bench_ot._data.delimited import Row
from bench_ot._data.numerals import Cell, is_numeral, is_word
from bench_ot._support.arrays import Floats

INDEX_NAME = re.compile(
    r"|#|i|id|idx|index|n[or]?\.?|row|bin|pixel|point|level_0|unnamed: 0", re.IGNORECASE
)
TOTAL = re.compile(r"(grand )?totals?:?|sum:?|mean|average", re.IGNORECASE)
MARK = re.compile("[.,]")
PLAIN = re.compile(r"[-+.\deE]*")


@dataclass(frozen=True)
class Layout:
    """What the user has said about their tables. None means: find out."""

    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Table:
    values: Floats
    lines: list[int]
    first_column: int
    names: list[str]

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.first_column + column}"


def _counts_from(cells: list[str]) -> int | None:
    """0 or 1 if the cells count up from there."""
    for start in (0, 1):
        if len(cells) > 1 and all(cell == str(n) for n, cell in enumerate(cells, start)):
            return start
    return None


def _all_fractional(rows: list[list[str]]) -> bool:
    cells = [cell for row in rows for cell in row]
    return bool(cells) and all(re.search("[.,eE]", cell) for cell in cells)


def _is_heading(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    words = sum(map(is_word, filled))
    if any(map(numerals.SURE_ERROR.fullmatch, filled)):
        return False
    if words and not any(map(is_numeral, filled)):
        return True
    return is_word(row.cells[0]) and len(filled) <= 2 < width - 1  # such as "Exported, 2024"


def _numbered_header(rows: list[Row]) -> bool:
    """Whether a first row that holds numbers labels the columns."""
    first, rest = rows[0].cells, [row.cells for row in rows[1:]]
    if not rest:
        return False
    side = [cells[0] for cells in rest]
    has_index = _counts_from(side) is not None or all(map(is_word, side))
    if has_index and (not first[0] or (is_word(first[0]) and not is_word(side[0]))):
        return True
    labels = first[1:] if has_index and is_word(first[0]) else first
    start = _counts_from(labels)
    if start is None:
        return False
    if _all_fractional([cells[int(has_index) :] for cells in rest]) or len(first) < len(rest[0]):
        return True
    if len(labels) > 3 + start:
        raise ValueError(
            f"line {rows[0].line} counts {start}, {start + 1}, {start + 2}, ...: "
            "say whether it is a header with --header or --no-header"
        )
    return False


def _has_index(rows: list[Row], header: list[str] | None) -> bool:
    side, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if width < 2:
        return False
    if all(map(is_word, side)):
        return True
    start = _counts_from(side)
    if header is not None and len(header) == width and INDEX_NAME.fullmatch(header[0]):
        return True
    if start is None:
        return False
    if header is not None and len(header) == width - 1:
        return True
    if header is None and _all_fractional([row.cells[1:] for row in rows]):
        return True
    if len(side) > 3 + start or (header is not None and len(side) > 2):
        raise ValueError(
            f"the first column counts {start}, {start + 1}, {start + 2}, ...: "
            "say whether it is an index with --index or --no-index"
        )
    return False


def _trim_empty_columns(rows: list[Row]) -> int:
    """Drops the columns at either side that are empty throughout; returns how many came first."""
    filled = [[n for n, cell in enumerate(row.cells) if cell] for row in rows]
    start, stop = min(places[0] for places in filled), max(places[-1] for places in filled) + 1
    for row in rows:
        row.cells = row.cells[start:stop]
    return start


def _row_values(row: Row, first_column: int, decimal: str) -> Floats:
    try:
        if decimal == "." and PLAIN.fullmatch("".join(row.cells)):
            return np.array(row.cells, dtype=np.float64)
    except ValueError:
        pass  # found again below, with its place
    values = np.empty(len(row.cells))
    for column, cell in enumerate(row.cells):
        try:
            values[column] = numerals.to_number(cell, decimal)
        except ValueError as error:
            raise ValueError(f"line {row.line}, column {first_column + column}: {error}") from None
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
    if not is_double_spaced and any(row.line == first - 1 for row in blanks):
        warnings.warn(f"line {first - 1} is blank, and was not read as a cell", stacklevel=2)


def read(path: Path, layout: Layout, shape: tuple[int, int] | None = None) -> Table:
    return find(
        *delimited.split(delimited.decode(path.read_bytes()), layout.decimal), layout, shape
    )


def find(lines: list[Row], delimiter: str, layout: Layout, shape: tuple[int, int] | None) -> Table:
    """`shape`, if it is known, settles whether a first row or column of numbers is data."""
    rows = [row for row in lines if any(row.cells)]
    if any(len(row.cells) > 1 for row in rows):  # then a line of hashes alone is a rule
        rows = [row for row in rows if len(row.cells) > 1 or row.cells[0].strip("#")]
    headings = 0
    width = sum(map(bool, rows[-1].cells)) if rows else 0
    while headings < len(rows) and _is_heading(rows[headings], width):
        headings += 1
    if headings == len(rows):
        raise ValueError("it holds no numbers")
    raw_width = len(rows[-1].cells)
    first_column = 1 + _trim_empty_columns(rows[headings:])
    header = rows[headings - 1].cells[first_column - 1 :] if headings else None
    above, rows = rows[headings - 1].line if headings else 0, rows[headings:]
    width = len(rows[-1].cells)
    if all(len(row.cells) == 1 for row in rows):
        _refuse_gaps(rows, [row for row in lines if not any(row.cells)], above, first_column)
        if header and re.search(r"\d", heading := header[0]):
            warnings.warn(f"line {above} ({heading[:40]!r}) was taken for a heading", stacklevel=2)
    if header is not None:
        while header and not header[-1]:
            header.pop()
        if len(header) > width == len(rows[0].cells) and all(header) and raw_width >= len(header):
            raise ValueError(f"column {first_column + width} ({header[width]!r}) has no values")
        if len(header) < max(width - 1, min(width, 2)):
            header = None  # a title
    is_exact = (len(rows), width) == shape
    is_numbered = layout.header
    if is_numbered is None:
        is_numbered = not is_exact and _numbered_header(rows)
        if is_numbered:
            warnings.warn(f"line {rows[0].line} was read as a header", stacklevel=2)
    if is_numbered and header is None:
        header = rows.pop(0).cells
    if not rows:
        raise ValueError("it holds no numbers below its header")
    widths = [len(row.cells) for row in rows]
    usual = int(np.bincount(widths).argmax()) if len(rows) > 2 else widths[0]
    for row in rows:
        if len(row.cells) != usual:
            raise ValueError(
                f"line {row.line} is ragged: it has {len(row.cells)} cells, and others have {usual}"
            )
    has_index = layout.index
    if has_index is None:
        has_index = (len(rows), usual) != shape and _has_index(rows, header)
        if has_index and is_numeral(rows[0].cells[0]):
            warnings.warn("the first column was read as an index", stacklevel=2)
    if has_index:
        if TOTAL.fullmatch(rows[-1].cells[0]):
            raise ValueError(f"line {rows[-1].line} looks like a row of totals; remove it")
        first_column += 1
        for row in rows:
            del row.cells[0]
    names = header[len(header) - len(rows[0].cells) :] if header else []
    cells = (Cell(row.line, *cell) for row in rows for cell in enumerate(row.cells))
    has_marks = any(MARK.search("".join(row.cells)) for row in rows)
    decimal = layout.decimal or (numerals.decimal_mark(cells, delimiter) if has_marks else ".")
    values = np.array([_row_values(row, first_column, decimal) for row in rows])
    return Table(values, [row.line for row in rows], first_column, names)
