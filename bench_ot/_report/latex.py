"""Tables for pdflatex that fit an `article` page and need no package.

Text columns wrap. A table that is still too wide is cut into panels, which repeat the columns that
name a row; one that is too long is cut into pieces, which repeat the header.
"""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from bench_ot._report.tables import Cell, cell, without_silent_columns

# In points. The page is 345 wide, and its height holds 57 lines of this size.
WIDTH, GAP, NARROWEST_TEXT, NARROWEST_HEADER, WIDEST_KEYS = 343.0, 6.0, 56.0, 44.0, 230.0
PIECE_LINES, CELL_LINES, HEADER_LINES = 48, 30, 10
BOLD = 1.16
KEYS = {"problem", "n", "eta", "target", "solver", "experiment"}
OPENING = r"\begingroup\fontsize{8}{9.5}\selectfont\frenchspacing\setlength{\tabcolsep}{3pt}"

_SYMBOLS = (
    {char: "\\" + char for char in "&%#_{}"}
    # \$ and the like come from a font that many installations have only as Type 3.
    | {"$": r"{\char36}", '"': r"\texttt{\char34}", "\\": r"\textbackslash{}", "|": r"\textbar{}"}
    | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}"}
    | {char: "{" + char + "}" for char in "[]*`'"}
    | {"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}"}
    | {"Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "…": r"\dots{}", "±": r"$\pm$", "°": r"$^\circ$"}
    | {"\N{EN DASH}": "{--}", "\N{EM DASH}": "{---}", "\N{MINUS SIGN}": "$-$", "µ": r"$\mu$"}
    | {"\N{MULTIPLICATION SIGN}": r"$\times$", "≤": r"$\leq$", "≥": r"$\geq$", "∞": r"$\infty$"}
    | {"\N{LEFT SINGLE QUOTATION MARK}": "{`}", "\N{RIGHT SINGLE QUOTATION MARK}": "{'}"}
    | {"“": "{``}", "”": "{''}", "²": "$^2$", "³": "$^3$", "→": r"$\to$"}
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
# Upper bounds, from Computer Modern at 8 points.
_WIDTHS = {
    char: width
    for chars, width in [
        (" .,:;!il|[]`'j", 2.85),
        ("frst()-I", 3.4),
        ('0123456789acegoz/*$"?{}\\~^_', 4.3),
        ("bdhknpquvxyJS", 4.8),
        ("mw%&#@+=<>ABCDEFGHKLNOPQRTUVXYZ", 7.1),
    ]
    for char in chars
}
_WIDEST = 10.0


@functools.cache
def _letter(char: str) -> str | None:
    """Its LaTeX, or None if pdflatex has no such letter without a package."""
    if char in _SYMBOLS or " " <= char <= "~":
        return _SYMBOLS.get(char, char)
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and marks and all(mark in _ACCENTS for mark in marks):
        base = r"\i" if base == "i" and marks[0] < "\u0320" else base
        return functools.reduce(lambda inner, mark: f"\\{_ACCENTS[mark]}{{{inner}}}", marks, base)
    if greek := _GREEK.fullmatch(unicodedata.name(char, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "CAPITAL" and name in _GREEK_CAPITALS.split():
            return f"$\\{name.capitalize()}$"
        if greek[1] == "SMALL" and "\u03b1" <= char <= "\u03c9":
            return "$o$" if name == "omicron" else f"$\\{name}$"
    return None


def _printable(text: str) -> str:
    """A letter that cannot be set is named by its code point, so that names stay distinct."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return "".join(char if _letter(char) else f"[U+{ord(char):04X}]" for char in text)


def _width(text: str, bold: bool) -> float:
    return sum(_WIDTHS.get(char, _WIDEST) for char in text) * (BOLD if bold else 1.0)


def _escaped(text: str, bold: bool) -> str:
    source = re.sub("-(?=-)", "-{}", "".join(_letter(char) or "" for char in text))
    return rf"\textbf{{{source}}}" if bold else source


@functools.lru_cache(2**14)
def _lines(text: str, bold: bool, room: float, most: int) -> tuple[str, ...]:
    """Broken here and not by TeX, so that a row's height is known."""
    lines = [""]
    for word in re.findall(r"[^ :,=/_]*[:,=/_]* ?", text):
        for part in [word] if _width(word.rstrip(), bold) <= room else word:
            if _width((lines[-1] + part).rstrip(), bold) > room:
                lines.append("")
            lines[-1] += part
    lines = lines if len(lines) <= most else [*lines[: most - 1], "…"]
    return tuple(_escaped(line.strip(), bold) for line in lines)


@dataclass
class _Column:
    header: str
    cells: list[tuple[str, bool]]  # with whether each is bold
    is_numeric: bool

    def __post_init__(self) -> None:
        widest = max((_width(*own) for own in set(self.cells)), default=0.0)
        header = _width(self.header, False)
        self.natural = max(widest, header)
        body = widest if self.is_numeric and widest < 100 else min(widest, NARROWEST_TEXT)
        self.least = max(body, min(header, NARROWEST_HEADER))


def _column(header: object, values: Sequence[object]) -> _Column:
    cells = [(_printable(cell(x)), isinstance(x, Cell) and x.bold) for x in values]
    texts = [x for x in values if isinstance(x, str) or (isinstance(x, Cell) and x.value is None)]
    return _Column(_printable(str(header)), cells, not texts)


def _least(columns: Sequence[_Column]) -> float:
    return sum(column.least + GAP for column in columns)


def _panels(columns: list[_Column]) -> list[list[_Column]]:
    if _least(columns) <= WIDTH:
        return [columns]
    keys = list(itertools.takewhile(lambda column: column.header in KEYS, columns)) or columns[:1]
    keys = keys if _least(keys) <= WIDEST_KEYS else keys[:1]
    others, rows = columns[len(keys) :], len(columns[0].cells)
    if len(set(zip(*(key.cells for key in keys), strict=True))) < rows:
        keys = [_column("row", range(1, rows + 1)), *keys]
    panels = [list(keys)]
    for column in others:
        if _least([*panels[-1], column]) > WIDTH and len(panels[-1]) > len(keys):
            panels.append(list(keys))
        panels[-1].append(column)
    return panels


def _rooms(panel: Sequence[_Column]) -> list[float]:
    """What is spare is shared equally by the columns that wrap, as far as they need it."""
    rooms, spare = [column.least for column in panel], max(WIDTH - _least(panel), 0.0)
    order = sorted(range(len(panel)), key=lambda place: panel[place].natural - rooms[place])
    for served, place in enumerate(order):
        more = min(panel[place].natural - rooms[place], spare / (len(order) - served))
        rooms[place], spare = rooms[place] + more, spare - more
    return [room + 0.01 for room in rooms]


def _row(cells: Sequence[tuple[str, bool]], rooms: Sequence[float], most: int) -> list[str]:
    broken = (_lines(*own, room, most) for own, room in zip(cells, rooms, strict=True))
    return [" & ".join(line) + r" \\" for line in itertools.zip_longest(*broken, fillvalue="")]


def _pieces(panel: Sequence[_Column]) -> Iterator[str]:
    rooms = _rooms(panel)
    header = _row([(column.header, False) for column in panel], rooms, HEADER_LINES)
    rows = [_row(own, rooms, CELL_LINES) for own in zip(*(c.cells for c in panel), strict=True)]
    spacing = 0.3 * any(len(row) > 1 for row in rows)  # of a line, to tell such rows apart
    bodies, height = [list[str]()], 0.0
    for row in rows:
        if (height := height + len(row) + spacing) > PIECE_LINES - len(header):
            bodies.append([])
            height = len(row) + spacing
        bodies[-1] += [*row[:-1], row[-1] + "[2.8pt]" * bool(spacing)]
    alignment = "".join("r" if column.is_numeric else "l" for column in panel)
    for body in bodies:
        lines = [r"\hline", *header, r"\hline", *body, r"\hline"]
        yield "\n".join([rf"\noindent\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}"])


def table(frame: pd.DataFrame) -> str:
    frame = without_silent_columns(frame).astype(object)
    columns = [_column(header, list(values)) for header, values in frame.items()]
    pieces = (piece for panel in _panels(columns) for piece in _pieces(panel))
    return "\n".join([OPENING, "\\par\\medskip\n".join(pieces) + r"\par", r"\endgroup", ""])
