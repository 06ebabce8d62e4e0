"""Numbers as people and spreadsheets write them: decimal commas, grouped digits, odd signs."""

import re
from collections.abc import Iterable
from typing import NamedTuple

GROUPING = str.maketrans({"\u2212": "-", "\u00a0": None, "\u202f": None, "\u2019": None})
NUMERAL = re.compile(r"[-+]?(?:[.,]?\d[\d., ']*(?:[eE][-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
MISSING = re.compile(r"[-+]?nan|n/?a|null|none|-+|\?", re.IGNORECASE)
# A column too narrow, LibreOffice's codes, and #DIV/0! or #N/A in most languages.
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
    """Whether a spreadsheet would show this for a value that it cannot."""
    return bool(SURE_ERROR.fullmatch(cell) or (CAPITALS.fullmatch(cell) and cell.isupper()))


def is_word(cell: str) -> bool:
    """Text that could be a label: neither empty, nor a number, nor a sign of a missing one."""
    return bool(cell) and not (is_numeral(cell) or MISSING.fullmatch(cell) or is_error(cell))


def may_hinge_on_comma(cell: str) -> bool:
    """Whether it could be a number that a decimal comma gives another value."""
    return "," in cell or GROUPED["."].fullmatch(cell.translate(GROUPING)) is not None


class Cell(NamedTuple):
    line: int
    column: int
    text: str


def _beside_whole_numbers(marked: list[Cell], whole: list[Cell], is_delimited: bool) -> Cell | None:
    """1.250 beside 950 may be a thousand and more, as 1250 would be written otherwise."""
    if not whole or any(len(cell.text.lstrip("+-")) > 3 for cell in whole):
        return None
    if not is_delimited:
        return marked[0]
    # The delimiter tells the usual mark. Doubt it if the zeros of a fixed format end some numbers
    # of a column, or of a lone row, and not others.
    is_one_row = len({cell.line for cell in marked + whole}) == 1
    columns = {cell.column for cell in whole}
    padded = (cell for cell in marked if cell.text.endswith("0"))
    return next((cell for cell in padded if is_one_row or cell.column in columns), None)


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> str:
    """The table's decimal mark. Raises if it cannot be told."""
    doubtful: dict[str, list[Cell]] = {".": [], ",": []}
    whole: dict[tuple[int, bool], Cell] = {}  # a short and a long one for each column
    for cell in cells:
        text = cell.text
        if text.lstrip("+-").isdigit():
            whole[cell.column, len(text.lstrip("+-")) > 3] = cell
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
                doubtful[mark].append(cell)
    usual = "," if delimiter == ";" else "."
    doubt = next(iter(doubtful[OTHER[usual]]), None)
    if doubt is None and doubtful[usual]:
        doubt = _beside_whole_numbers(
            doubtful[usual], list(whole.values()), delimiter in (",", ";")
        )
    if doubt:
        raise ValueError(
            f"line {doubt.line}: {doubt.text!r} could be a decimal or a number of thousands; "
            "say which mark is the decimal one with --decimal"
        )
    return usual


def to_number(cell: str, decimal: str) -> float:
    """Raises, saying what is wrong with the cell."""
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
