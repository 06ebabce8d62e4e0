"""Tells a table's header and index from its data, and writes names as comments."""

import csv
import io
import itertools
import re
from collections.abc import Sequence

from bench_ot._io.delimited import Row
from bench_ot._io.input_array import Names
from bench_ot._io.numerals import MISSING, SURE_ERROR, is_numeral, is_word

INDEX_NAME = re.compile(r"|#|id|idx|index|n[or]\.?|bin|pixel|point|level_0|unnamed: 0", re.I)
NODE_NAME = re.compile(r"(node|vertex)([ _]?(id|index))?", re.I)
# A column named i is an index, unless a partner such as j shows it to be a coordinate.
COUNTER_NAME, PARTNER_NAME = re.compile(r"i|n\.?|row", re.I), re.compile(r"j|m|col(umn)?", re.I)
UNIT = re.compile(r"|[(\[].*[)\]]|[kcmnu\u00b5\u03bc]?[mgs]|deg(rees?)?|\u00b0|px|[-%]")
LIKE_A_VALUE = re.compile(
    r"(?:about|approx\w*|around|ca|circa|over|under|(?:less|more) than)?\W*\d.*|.*[.,]\d+", re.I
)
PADDED, FULL_PRECISION = re.compile(r"[.,]\d*0(?:[eE]|$)"), re.compile(r"\d{12}")
BARE_NAME = re.compile(r"""[^\W\d][^\s,;|"]*(?: ?[(\[][^,;|"]*[)\]])?""")
ROWS, COLUMNS = "rows:", "columns:"


def _counts_from(cells: list[str]) -> int | None:
    """Returns 0 or 1 if the cells count up from that number."""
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
    if any(map(SURE_ERROR.fullmatch, filled)):
        return False
    if words and not any(map(is_numeral, filled)):
        return True
    return is_word(row.cells[0]) and len(filled) <= 2 < width - 1  # such as "Exported, 2024"


def _is_bad_data_row(top: list[Row], below: Row) -> bool:
    """Tells whether the last heading is really a labelled row with missing or mistyped values."""
    label, *cells = top[-1].cells
    if not (len(cells) == len(below.cells) - 1 > 0 and is_word(label) and is_word(below.cells[0])):
        return False
    if all(map(MISSING.fullmatch, cells)):
        return True
    has_header = len(top) > 1 and len(top[-2].cells) > len(cells) and all(top[-2].cells)
    is_one_value = len(cells) == 1 and bool(LIKE_A_VALUE.fullmatch(cells[0]))
    return has_header and (is_one_value or not any(map(is_word, cells)))


def above_data(rows: list[Row]) -> list[Row]:
    """Returns the rows above the data: titles, and a header that consists of words."""
    width = sum(map(bool, rows[-1].cells)) if rows else 0
    top = list(itertools.takewhile(lambda row: _is_heading(row, width), rows))
    while 0 < len(top) < len(rows) and _is_bad_data_row(top, rows[len(top)]):
        top.pop()
    return top


def text_columns(rows: list[Row]) -> list[int]:
    """Returns the columns of labels or remarks, in which no cell could be a value."""
    return [
        column
        for column in range(len(rows[0].cells) if len(rows) > 1 else 0)
        if all(is_word(x := row.cells[column]) and not LIKE_A_VALUE.fullmatch(x) for row in rows)
    ]


def above_units(headings: list[Row]) -> Row:
    """Returns the last heading, or the one before it if the last is a row of units."""
    *others, last = headings
    is_second = others and others[-1].line == last.line - 1
    if is_second and len(others[-1].cells) == len(last.cells) > 1 and all(others[-1].cells[1:]):
        is_repeated = len(set(last.cells)) == 1 or not any(last.cells[1:])
        if is_repeated or all(map(UNIT.fullmatch, last.cells)):
            return others[-1]
    return last


def has_numbered_header(rows: list[Row]) -> bool:
    """Tells whether a first row of numbers is a header. Raises if that is ambiguous."""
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
    body = [cells[int(has_index) :] for cells in rest]
    is_fractional, cells = _all_fractional(body), (cell for row in body for cell in row)
    # A program that writes 1.0 would not write 1 for data; and pandas numbers its columns from 0.
    is_sure = is_fractional and any(
        PADDED.search(cell) or (start == 0 and FULL_PRECISION.search(cell)) for cell in cells
    )
    if is_sure or len(first) < len(rest[0]):
        return True
    if is_fractional or len(labels) > 3 + start:
        raise ValueError(
            f"line {rows[0].line} counts {start}, {start + 1}, ...: "
            "say whether it is a header with --header or --no-header"
        )
    return False


def node_columns(header: list[str]) -> list[int]:
    return [n for n, name in enumerate(header) if NODE_NAME.fullmatch(name)]


def has_index(rows: list[Row], header: list[str] | None) -> bool:
    side, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if width < 2:
        return False
    if all(map(is_word, side)):
        return True
    start, advice = _counts_from(side), "say whether it is an index with --index or --no-index"
    if header is not None and len(header) == width:
        if INDEX_NAME.fullmatch(header[0]):
            return True
        if COUNTER_NAME.fullmatch(header[0]):
            if any(map(PARTNER_NAME.fullmatch, header[1:])):
                return False
            if start is None:
                raise ValueError(f"the first column is headed {header[0]!r}: {advice}")
            return True
    if start is None:
        return False
    if header is not None and len(header) == width - 1:
        return True
    is_unlike_the_rest = header is None and _all_fractional([row.cells[1:] for row in rows])
    if is_unlike_the_rest or len(side) > 3 + start or (header is not None and len(side) > 2):
        raise ValueError(f"the first column counts {start}, {start + 1}, ...: {advice}")
    return False


def _cells_of(comment: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([comment.strip()], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def in_comments(comments: Sequence[str], prefix: str, count: int) -> list[str]:
    """Returns the `count` names in a comment such as `# rows: a,b,c`."""
    lists = (
        _cells_of(text.removeprefix(prefix), ",") for text in comments if text.startswith(prefix)
    )
    return next((names for names in lists if len(names) == count), [])


def commented_header(comments: Sequence[str], delimiter: str, width: int) -> list[str] | None:
    """Finds a header in the comments. `numpy.savetxt` writes it as the last one above the data."""
    if names := in_comments(comments, COLUMNS, width):
        return names
    for mark in (delimiter or ",", ",") if comments and width > 1 else ():
        names = _cells_of(comments[-1].replace("\t", mark).rstrip(mark), mark)
        if len(names) == width and all(map(BARE_NAME.fullmatch, names)):
            return names
    return None


def as_comments(rows: Names, columns: Names) -> str:
    """Writes a table's names as comment lines, which `numpy.loadtxt` skips."""
    text = io.StringIO()
    is_bare = len(columns) > 1 and all(map(BARE_NAME.fullmatch, columns))
    for prefix, names in (f"# {ROWS} ", rows), ("# " if is_bare else f"# {COLUMNS} ", columns):
        if names:
            text.write(prefix)
            csv.writer(text, lineterminator="\n").writerow(" ".join(x.split()) for x in names)
    return text.getvalue()
