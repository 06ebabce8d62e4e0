"""Parses numbers as people and spreadsheets write them, with decimal commas and grouped digits.

pandas' `thousands` option is not used because it drops that mark anywhere, and reads 1,5 as 15.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

GROUPING = str.maketrans({"\u2212": "-", "\u00a0": None, "\u202f": None, "\u2019": None})
NUMERAL = re.compile(r"[-+]?(?:[.,]?\d[\d., ']*(?:[eE][-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
MISSING = re.compile(r"[-+]?nan|n/?a|null|none|-+|\?", re.IGNORECASE)
# This matches ### (a narrow column), LibreOffice's codes, and #DIV/0! or #N/A in most languages.
SURE_ERROR = re.compile(
    r"#{2,}|(?:Err\w*|Fehler):\d{3}|#[\u00a1\u00bf]?[^\W\d]\S*(?: ?[!?]|/\w)|#NV"
)
CAPITALS = re.compile(r"#[^\W\d]\S*")
SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ ']\d{3})+(?:[.,]\d*)?")
GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
OTHER = {",": ".", ".": ","}


def is_numeral(cell: str) -> bool:
    return NUMERAL.fullmatch(cell.translate(GROUPING)) is not None


def is_error(cell: str) -> bool:
    """Tells whether the cell is a spreadsheet's error value, such as #DIV/0!."""
    return bool(SURE_ERROR.fullmatch(cell) or (CAPITALS.fullmatch(cell) and cell.isupper()))


def is_word(cell: str) -> bool:
    """Tells whether the cell could be a label, rather than a number, a blank or a missing value."""
    return bool(cell) and not (is_numeral(cell) or MISSING.fullmatch(cell) or is_error(cell))


def depends_on_comma(cell: str) -> bool:
    """Tells whether a decimal comma could change the cell's value."""
    return "," in cell or GROUPED["."].fullmatch(cell.translate(GROUPING)) is not None


class Cell(NamedTuple):
    line: int
    column: int
    text: str


def _beside_integers(marked: list[Cell], integers: list[Cell], is_delimited: bool) -> Cell | None:
    """Finds an ambiguous cell: beside 950, the cell 1.250 could mean 1250."""
    if not integers or any(len(cell.text.lstrip("+-")) > 3 for cell in integers):
        return None
    if not is_delimited:
        return marked[0]
    # The delimiter implies the decimal mark, unless a column or a lone row mixes trailing zeros
    # (1.250) with integers (950), which no fixed format would write.
    is_one_row = len({cell.line for cell in marked + integers}) == 1
    columns = {cell.column for cell in integers}
    padded = (cell for cell in marked if cell.text.endswith("0"))
    return next((cell for cell in padded if is_one_row or cell.column in columns), None)


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> str:
    """Returns the table's decimal mark. Raises if it is ambiguous."""
    unclear: dict[str, list[Cell]] = {".": [], ",": []}
    integers: dict[tuple[int, bool], Cell] = {}  # one short and one long for each column
    for cell in cells:
        text = cell.text
        if text.lstrip("+-").isdigit():
            integers[cell.column, len(text.lstrip("+-")) > 3] = cell
            continue
        for mark in ".,":
            if mark not in text or not is_numeral(text):
                continue
            if GROUPED[mark].fullmatch(text.translate(GROUPING)) is None:
                if OTHER[mark] not in text or text.rfind(mark) > text.rfind(OTHER[mark]):
                    return mark
            elif text.count(mark) > 1 or OTHER[mark] in text:
                return OTHER[mark]
            else:
                unclear[mark].append(cell)
    usual = "," if delimiter == ";" else "."
    ambiguous = next(iter(unclear[OTHER[usual]]), None)
    if ambiguous is None and unclear[usual]:
        ambiguous = _beside_integers(
            unclear[usual], list(integers.values()), delimiter in (",", ";")
        )
    if ambiguous:
        raise ValueError(
            f"line {ambiguous.line}: {ambiguous.text!r} could be a decimal or a number of "
            "thousands; say which mark is the decimal one with --decimal"
        )
    return usual


def to_number(cell: str, decimal: str) -> float:
    """Returns the cell's value, or raises an error that says what is wrong with it."""
    if not cell:
        raise ValueError("the cell is empty; write 0 for no mass")
    if is_error(cell):
        raise ValueError(f"{cell[:40]!r} is a spreadsheet's error, not a number; mend it there")
    text, grouping = cell.translate(GROUPING), OTHER[decimal]
    if SPACED.fullmatch(text):
        text = text.replace(" ", "").replace("'", "")
    if grouping in text and GROUPED[grouping].fullmatch(text):
        text = text.replace(grouping, "")
    try:
        if grouping in text or not NUMERAL.fullmatch(text):
            raise ValueError
        return float(text.replace(",", "."))
    except ValueError:
        mixed = f" (the table's decimal mark is {decimal!r})" if is_numeral(cell) else ""
        raise ValueError(f"{cell[:40]!r} is not a number{mixed}") from None
