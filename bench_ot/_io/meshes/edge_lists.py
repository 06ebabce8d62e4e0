"""Reads a table with a row for each edge: its source, its target, and perhaps its length."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from bench_ot._io import array_files, delimited, headings, matching, numerals, tables, workbook
from bench_ot._io.clouds import NO_COLUMN
from bench_ot._io.delimited import Row
from bench_ot._io.input_array import Names
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.files import suffix_of

NODE = r"(?: ?(?:node|vertex))?(?: ?id)?"
SOURCE = re.compile(rf"(?:source|src|from|start|origin|tail|u|i){NODE}|(?:node|vertex|id) ?[1a]")
TARGET = re.compile(rf"(?:target|dst|to|end|dest\w*|head|v|j){NODE}|(?:node|vertex|id) ?[2b]")
LENGTH = re.compile(r"(?:length|len|distance|dist|cost)\b.*")
WEIGHT, KEY = re.compile(r"weights?\b.*"), re.compile(r"key|edge(?: ?id)?|type|label|name")
WHOLE = re.compile(r"\+?\d+(?:[.,]0*)?|\d(?:[.,]\d+)?[eE]\+?\d\d?")
THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]000")
# NetworkX ends each line with a dictionary of the edge's attributes.
ATTRIBUTES = re.compile(r"[ ,\t]\{\}$|\{'(?:weight|length)': ([^{},\n]+)\}$", re.MULTILINE)
MOST_HEADINGS = 100  # rows


@dataclass(frozen=True)
class EdgeList:
    nodes: Names  # as they first occur
    ends: Indices  # (edges, 2), as places in `nodes`
    lengths: Floats
    lines: list[int]

    def line_of(self, node: int) -> int:
        return self.lines[int((self.ends == node).any(axis=1).argmax())]


def key_of(name: str) -> int | str:
    """A node's number, however it is written, or else the key of its name."""
    if WHOLE.fullmatch(name) and (number := Decimal(name.replace(",", "."))) == int(number):
        return int(number)
    return matching.key_of(name)


def _is_tabular(row: Row) -> bool:
    return sum(map(bool, row.cells)) > 1


def _rows(path: Path) -> tuple[list[Row], str, list[str]]:
    """Returns the rows, their delimiter, and the comments above them."""
    if suffix_of(path) in workbook.SUFFIXES:
        sheets = [rows for rows in workbook.read(path).values() if any(map(_is_tabular, rows))]
        if len(sheets) != 1:
            raise ValueError(f"it holds {len(sheets)} sheets with a table, and one is needed")
        return sheets[0], "", []
    if suffix_of(path) == ".npy":
        [array] = array_files.read_numpy(path)
        if array.values.ndim != 2:
            raise ValueError(f"it must have a row for each edge, not shape {array.values.shape}")
        cells = [list(array.names_along(1)), *(list(map(repr, x)) for x in array.values.tolist())]
        return [Row(*numbered) for numbered in enumerate(cells)], ",", []
    text = ATTRIBUTES.sub(r"\1", delimited.decode(path.read_bytes()))
    text = re.sub(r"^%", "# ", text, flags=re.MULTILINE)  # as in the KONECT collection
    rows, delimiter, comments = delimited.split(text, ".", has_names=True)
    first = next((row.line for row in rows if any(row.cells)), 0)
    return rows, delimiter, [text for line, text in comments.items() if text and line < first]


def _names_the_ends(cells: Sequence[str]) -> tuple[int, int] | None:
    """Returns the columns that a header names as the sources and the targets."""
    keys = list(map(matching.key_of, cells))
    found = [[n for n, key in enumerate(keys) if end.fullmatch(key)] for end in (SOURCE, TARGET)]
    return (found[0][0], found[1][0]) if all(found) else None


def _may_be_numbered_header(row: Row, below: Sequence[Row]) -> bool:
    """pandas heads unnamed columns 0, 1, 2, which reads like an edge unless the others differ."""
    if row.cells not in (["0", "1"], ["0", "1", "2"]):
        return False
    if len(row.cells) == 3 and not any(other.cells[-1].isdecimal() for other in below):
        return True
    is_repeated = any(other.cells[:2] == ["0", "1"] for other in below)
    return is_repeated or not any(other.cells[0].isdecimal() for other in below)


def _is_heading(row: Row, below: Sequence[Row], width: int) -> bool | None:
    """Tells a title or a header from an edge. None if it could be either."""
    cells = row.cells
    if cells[:3] == ["", "0", "1"]:
        return True
    if _may_be_numbered_header(row, below):
        return None
    own = {*cells[:2]} - {""}
    if any(not own.isdisjoint(other.cells[:3]) for other in below):  # it names a node
        return False
    if _names_the_ends(cells) or not _is_tabular(row):
        return True
    if len(cells) != width and numerals.is_word(cells[0]):
        return True
    above_numbers = [
        a for a, b in zip(cells, below[-1].cells, strict=False) if numerals.is_numeral(b)
    ]
    if not above_numbers:
        return None
    return any(above_numbers) and all(numerals.is_word(cell) or not cell for cell in above_numbers)


def _below_headings(rows: list[Row], has_header: bool | None) -> tuple[list[Row], list[str]]:
    """Returns the edges' rows, and the header if there is one."""
    width = int(
        np.bincount([len(row.cells) for row in rows[-MOST_HEADINGS:]][len(rows) == 2 :]).argmax()
    )
    top, lacks_header = list[Row](), True
    for count, row in enumerate(rows[: min(MOST_HEADINGS, len(rows) - 1)], 1):
        is_heading = _is_heading(row, rows[count:], width)
        if has_header is not None and lacks_header and len(row.cells) == width and not is_heading:
            is_heading = has_header
        if is_heading is None and lacks_header:
            raise ValueError(
                f"line {row.line} could be an edge or a header: head the columns source and "
                "target, or say which with --header or --no-header"
            )
        are_units = (
            not lacks_header and row.cells[0] == "-" and headings.UNIT.fullmatch(row.cells[-1])
        )
        if not (is_heading or are_units):
            break
        top.append(row)
        lacks_header &= not (len(row.cells) == width and all(row.cells[1:3]))
    header = headings.above_units(top).cells if top else []
    return rows[len(top) :], header if sum(map(bool, header)) > 1 else []


def _length_column(header: list[str], others: list[int], rows: list[Row]) -> int | None:
    """Chooses among the columns that are not the ends."""
    keys = {n: matching.key_of(header[n]) for n in others if header}
    for pattern in (LENGTH, WEIGHT):
        if len(named := [n for n, key in keys.items() if pattern.fullmatch(key)]) == 1:
            return named[0]
    if header:
        others = [
            n
            for n, key in keys.items()
            if not (KEY.fullmatch(key) or headings.INDEX_NAME.fullmatch(key))
            and not all(numerals.is_word(x) and not re.search(r"\d", x) for x in _column(rows, n))
        ]
    if len(others) > 1:
        raise ValueError(
            f"it has {len(rows[0].cells)} columns, and several could hold the lengths; name or "
            "number one with --length-column, or add --index if the first is an index"
        )
    return others[0] if others else None


def _column(rows: list[Row], column: int) -> list[str]:
    return [row.cells[column] for row in rows]


def _columns(
    rows: list[Row], header: list[str], has_index: bool | None, chosen: str | None, offset: int
) -> tuple[int, int, int | None]:
    """Returns the columns of the sources, the targets and the lengths."""
    width = len(rows[0].cells)
    if header and width > 2 and headings.INDEX_NAME.fullmatch(header[0]):
        has_index = True
    else:  # the user's flag may be meant for the inputs
        has_index = bool(has_index and width > 3 and len(set(_column(rows, 0))) == len(rows))
    if width < 2:
        raise ValueError("each row must hold an edge's source and its target, in two columns")
    ends = _names_the_ends(header) or (0 + has_index, 1 + has_index)
    others = [n for n in range(has_index and 0 not in ends, width) if n not in ends]
    if chosen is None:
        return *ends, _length_column(header, others, rows)
    for n in others:
        if chosen == str(n + 1 + offset) or (
            header and matching.are_alike((chosen,), (header[n],))
        ):
            return *ends, n
    if chosen.lower() != NO_COLUMN:
        raise ValueError(f"--length-column {chosen}: it has no such column beside the edges' ends")
    return *ends, None


def _lengths(rows: list[Row], column: int, delimiter: str, decimal: str | None, at: int) -> Floats:
    cells = [Row(row.line, [row.cells[column]]) for row in rows]
    if empty := next((row for row in cells if not row.cells[0]), None):
        raise ValueError(f"line {empty.line}, column {at}: the edge has no length")
    mark = tables.decimal_of(cells, delimiter, decimal)
    try:  # all at once is faster, but would name the wrong line
        lengths = tables.row_values(Row(0, _column(rows, column)), [at] * len(rows), mark)
    except ValueError:
        lengths = np.concatenate([tables.row_values(row, [at], mark) for row in cells])
    if (lengths < 0).any():
        raise ValueError(f"line {rows[lengths.argmin()].line}, column {at}: the length is negative")
    return lengths


def _why_no_node(name: str, key: int | str, first: str) -> str | None:
    """`first` is the table's first node, which shows how numbers are written."""
    if not name:
        return "the cell is empty, and an edge needs two nodes"
    is_number = isinstance(key, str) and name[-1].isdigit() and numerals.is_numeral(name)
    if is_number or (THOUSANDS.fullmatch(name) and first.isdecimal()):
        return f"{name[:40]!r} is no node: write a name, or a whole number from 0 in plain digits"
    is_missing = numerals.MISSING.fullmatch(name) and WHOLE.fullmatch(first)
    return (
        f"{name[:40]!r} is no node" if is_missing or numerals.SURE_ERROR.fullmatch(name) else None
    )


def _nodes(rows: list[Row], columns: tuple[int, int], offset: int) -> tuple[Names, Indices]:
    """Numbers the nodes as they first occur."""
    names, spelt, places = list[str](), dict[str, int](), dict[int | str, int]()
    first = next(
        (x for x in _column(rows[:9], columns[0]) if not numerals.MISSING.fullmatch(x)), ""
    )
    for row, column in itertools.product(rows, columns):
        if (name := row.cells[column]) in spelt:
            continue
        cause = _why_no_node(name, key := key_of(name), first)
        if isinstance(key, str) and key in places:
            other = names[places[key]]
            cause = f"{name[:40]!r} and {other[:40]!r} could be one node or two; rename one of them"
        if cause:
            raise ValueError(f"line {row.line}, column {column + 1 + offset}: {cause}")
        if key not in places:
            places[key] = len(names)
            names.append(str(key) if isinstance(key, int) else name)
        spelt[name] = places[key]
    ends = [[spelt[name] for name in _column(rows, column)] for column in columns]
    return tuple(names), np.array(ends, dtype=np.intp).T


def read(path: Path, layout: tables.TableLayout, length_column: str | None) -> EdgeList:
    lines, delimiter, comments = _rows(path)
    if not (rows := [row for row in lines if any(cell.strip("#") for cell in row.cells)]):
        raise ValueError("it holds no edges")
    rows, header = _below_headings(rows, layout.header)
    raw_width, offset = len(rows[-1].cells), tables.trim_empty_columns(rows)
    width = tables.common_width(rows)
    header = header or headings.commented_header(comments, delimiter, raw_width) or []
    for n, name in enumerate(header[:raw_width]):
        is_needed = LENGTH.fullmatch(matching.key_of(name)) or (width == 2 and len(header) == 3)
        if name and is_needed and not offset <= n < offset + width and length_column is None:
            raise ValueError(f"column {n + 1} ({name!r}) has no values")
    # R writes no heading above the rows' names.
    header = [""] * (len(header) == raw_width - 1 == width - 1 > 1) + header[offset:]
    header = header[:width] if len(header) >= width else []
    if len(rows) == 1 and _names_the_ends(rows[0].cells):
        raise ValueError("it holds no edges")
    *ends, length = _columns(rows, header, layout.index, length_column, offset)
    nodes, pairs = _nodes(rows, (ends[0], ends[1]), offset)
    lengths = np.ones(len(rows))
    if length is not None:
        lengths = _lengths(rows, length, delimiter, layout.decimal, length + 1 + offset)
    return EdgeList(nodes, pairs, lengths, [row.line for row in rows])
