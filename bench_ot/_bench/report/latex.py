"""Tables for pdflatex that fit an `article` page and need no package.

Text wraps. In a table that is too wide, the columns that name a row go above it where all rows
share them. If that is too little it is cut into panels, which repeat those columns or a row's
number. One that is too long is cut into pieces, which repeat the header.
"""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from bench_ot._bench.report.tables import Cell, cell, without_silent_columns

# In points. The page is 345 wide, and its height holds 57 lines of this size.
WIDTH, GAP, WIDEST_KEYS = 343.0, 6.0, 160.0
UNBROKEN_WORD, WIDEST_TEXT = 60.0, 110.0  # the most that a column can insist on, for each
PIECE_LINES, CELL_LINES, HEADER_LINES = 48, 30, 8
BOLD = 1.2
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
_WORDS = re.compile(r".+?(?:[:,=/_]+(?!\d) ?| |(?<=[a-z]{2})-|$)")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
# Upper bounds, from Computer Modern at 8 points.
_WIDTHS = {
    char: width
    for chars, width in [
        (" .,:;!il|[]`'j", 2.85),
        ("frst()-I", 3.4),
        ('0123456789acegz/*$"?{}\\~^_', 4.3),
        ("bdhknopquvxyJS", 4.8),
        ("…", 11.4),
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
    parts = unicodedata.normalize("NFD", char)
    if parts[0].isascii() and parts[0].isalpha() and (accent := _ACCENTS.get(parts[1:])):
        base = r"\i" if parts[0] == "i" and accent not in "cd" else parts[0]  # those go below
        return f"\\{accent}{{{base}}}"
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
    for word in _WORDS.findall(text):
        for part in [word] if _width(word.rstrip(), bold) <= room else word:
            if _width((lines[-1] + part).rstrip(), bold) > room:
                lines.append("")
            lines[-1] += part
    lines = lines if len(lines) <= most else [*lines[: most - 1], "…"]
    return tuple(_escaped(line.strip(), bold) for line in lines)


@dataclass(eq=False)
class _Column:
    header: str
    cells: list[tuple[str, bool]]  # with whether each is bold
    is_numeric: bool

    def __post_init__(self) -> None:
        texts = {*self.cells, (self.header, False)}
        self.natural = max(_width(*own) for own in texts)
        words = (_width(x.rstrip(), bold) for text, bold in texts for x in _WORDS.findall(text))
        word = min(max(words, default=0.0), UNBROKEN_WORD)
        self.least = max(word, min(self.natural / 3, WIDEST_TEXT), min(self.natural, _WIDEST))


def _column(header: object, values: Sequence[object]) -> _Column:
    cells = [(_printable(cell(x)), isinstance(x, Cell) and x.bold) for x in values]
    is_numeric = not any(isinstance(x, str) for x in values) and (
        not values or any(not isinstance(x, Cell) or x.value is not None for x in values)
    )
    return _Column(_printable(str(header)), cells, is_numeric)


def _least(columns: Sequence[_Column]) -> float:
    return sum(column.least + GAP for column in columns)


def _keys(columns: Sequence[_Column]) -> list[_Column]:
    return list(itertools.takewhile(lambda column: column.header in KEYS, columns))


def _shared(columns: Sequence[_Column]) -> list[_Column]:
    if sum(column.natural + GAP for column in columns) <= WIDTH:
        return []
    return [key for key in _keys(columns[:-1]) if len(set(key.cells)) == 1]


def _panels(columns: list[_Column]) -> list[list[_Column]]:
    if _least(columns) <= WIDTH:
        return [columns]
    keys, rows = _keys(columns), len(columns[0].cells)
    others, panels = columns[len(keys) :], [keys.copy()]
    names = set(zip(*(key.cells for key in keys), strict=True))
    if (rows > 1 and len(names) < rows) or _least(keys) > WIDEST_KEYS:
        keys = [_column("row", range(1, rows + 1))]
        others, panels = columns, [keys.copy()]
    for column in others:
        if _least([*panels[-1], column]) > WIDTH and len(panels[-1]) > len(keys):
            panels.append(keys.copy())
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


def _pieces(panel: Sequence[_Column], above: Sequence[str]) -> Iterator[str]:
    rooms = _rooms(panel)
    header = _row([(column.header, False) for column in panel], rooms, HEADER_LINES)
    rows = [_row(own, rooms, CELL_LINES) for own in zip(*(c.cells for c in panel), strict=True)]
    spacing = 0.3 * any(len(row) > 1 for row in rows)  # of a line, to tell such rows apart
    bodies, height = [list[str]()], 0.0
    for row in rows:
        if (height := height + len(row) + spacing) > PIECE_LINES - len(header) - len(above):
            bodies.append([])
            height = len(row) + spacing
        bodies[-1] += [*row[:-1], row[-1] + "[2.8pt]" * bool(spacing)]
    alignment = "".join("r" if column.is_numeric else "l" for column in panel)
    top = [rf"\multicolumn{{{len(panel)}}}{{l}}{{{line}}} \\" for line in above]
    for body in bodies:
        lines = [*top, r"\hline", *header, r"\hline", *body, r"\hline"]
        yield "\n".join([rf"\noindent\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}"])


def table(frame: pd.DataFrame) -> str:
    frame = without_silent_columns(frame).astype(object)
    columns = [_column(header, list(values)) for header, values in frame.items()]
    shared = _shared(columns)
    heading = ", ".join(f"{key.header} {key.cells[0][0]}" for key in shared)
    above = _lines(heading, False, WIDTH - GAP, HEADER_LINES) if shared else ()
    panels = _panels([column for column in columns if column not in shared])
    pieces = (piece for panel in panels for piece in _pieces(panel, above))
    return "\n".join([OPENING, "\\par\\medskip\n".join(pieces) + r"\par", r"\endgroup", ""])
