"""Numbers as people and spreadsheets write them: decimal commas, grouped digits, odd signs."""

import re
from collections.abc import Iterable

GROUPING = str.maketrans({"\u2212": "-", "\u00a0": None, "\u202f": None, "\u2019": None})
NUMERAL = re.compile(r"[-+]?(?:[.,]?\d[\d., ']*(?:[eE][-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
MISSING = re.compile(r"[-+]?nan|n/?a|null|none|#[A-Z/0]+[!?]?A?|-+|\?", re.IGNORECASE)
SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ ']\d{3})+(?:[.,]\d*)?")
GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
OTHER = {",": ".", ".": ","}


def is_numeral(cell: str) -> bool:
    return NUMERAL.fullmatch(cell.translate(GROUPING)) is not None


def is_word(cell: str) -> bool:
    """Text that could be a label: neither empty, nor a number, nor a sign of a missing one."""
    return bool(cell) and not is_numeral(cell) and not MISSING.fullmatch(cell)


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The table's decimal mark, from its (line, cell) pairs. Raises if it cannot be told."""
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        for mark in ".,":
            if mark not in cell or not is_numeral(cell):
                continue
            if GROUPED[mark].fullmatch(cell.translate(GROUPING)) is None:
                if OTHER[mark] not in cell or cell.rfind(mark) > cell.rfind(OTHER[mark]):
                    return mark
            elif cell.count(mark) > 1 or OTHER[mark] in cell:
                return OTHER[mark]
            else:
                doubtful.setdefault(mark, (line, cell))
    usual = "," if delimiter == ";" else "."
    if OTHER[usual] in doubtful:
        line, cell = doubtful[OTHER[usual]]
        raise ValueError(
            f"line {line}: {cell!r} could be a decimal or a number of thousands; "
            "say which mark is the decimal one with --decimal"
        )
    return usual


def to_number(cell: str, decimal: str) -> float:
    """Raises, saying what is wrong with the cell."""
    if not cell:
        raise ValueError("the cell is empty; write 0 for no mass")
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
