"""Writes tables for pdflatex that fit an `article` page and need no package.

pandas writes each tabular, and TeX wraps its text. A table that is too wide is cut into panels,
which repeat the columns that name a row. One that is too long is cut into pieces, which repeat the
header.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from bench_ot._bench.report.latex_text import escaped, printable
from bench_ot._bench.report.tables import Cell, cell, without_empty_columns

OPENING = (
    r"\begingroup\fontsize{8}{9.5}\selectfont\frenchspacing\exhyphenpenalty=10000"
    r"\setlength{\tabcolsep}{3pt}\setlength{\parindent}{0pt}"
)
KEY_COLUMNS = {"problem", "n", "eta", "target", "solver", "experiment"}
# Widths are in characters, of at most 4.8 points each. A page is 345 points wide and has 57 lines.
CHARACTER_POINTS, PAGE_WIDTH, COLUMN_GAP = 4.8, 71.5, 1.25
PIECE_LINES, CELL_LINES, HEADER_LINES = 48, 30, 8
_RULES: Any = [{"selector": f"{x}rule", "props": ":hline;"} for x in ("top", "mid", "bottom")]
_WIDE, _NARROW = re.compile(r"[^a-ln-vx-z0-9 .,:()/_-]"), re.compile(r"[ .,:()filrst-]")
_WORD = re.compile(r".+?(?:[:,=/_]+(?!\d) ?| |(?<=[a-z]{2})-|$)")


def _width(text: str, is_bold: bool = False) -> float:
    characters = len(text) + len(_WIDE.findall(text)) - 0.3 * len(_NARROW.findall(text))
    return characters * (1.2 if is_bold else 1.0)


def _source(
    text: str, is_bold: bool, room: float, max_lines: int, is_text: bool = True
) -> tuple[str, int]:
    """Returns a cell's LaTeX, and a bound on the number of lines that TeX will give it."""
    font = r"\textbf{%s}" if is_bold else "%s"
    if _width(text, is_bold) <= room:
        return font % escaped(text), 1
    words = (x if _width(x.rstrip(), is_bold) > room else [x] for x in _WORD.findall(text))
    parts, lines, line = [], 1, ""
    for part in itertools.chain.from_iterable(words):
        if _width((line := line + part).rstrip(), is_bold) > room:
            lines, line = lines + 1, part
        parts.append(escaped(part if lines < max_lines else "…"))
        if lines == max_lines:
            break
    breakable = r"\allowbreak{}".join(parts).replace(r" \allowbreak{}", " ")
    box = rf"\parbox[t]{{{room * CHARACTER_POINTS:.1f}pt}}"
    alignment = r"\raggedright" if is_text else r"\raggedleft"
    return rf"{box}{{{alignment} {font % breakable}\strut\vspace{{2pt}}}}", lines


class _Column:
    def __init__(self, header: object, values: Sequence[object]) -> None:
        self.header = printable(str(header))
        self.cells = [(printable(cell(x)), isinstance(x, Cell) and x.bold) for x in values]
        is_text = [isinstance(x, Cell) and x.value is None for x in values]
        self.is_text = any(isinstance(x, str) for x in values) or all(is_text)
        texts = {*self.cells, (self.header, False)}
        self.full_width = max(_width(text, is_bold) for text, is_bold in texts)
        words = (
            _width(x.rstrip(), is_bold) for text, is_bold in texts for x in _WORD.findall(text)
        )
        # Wrapping should keep short words intact, and leave a long text a sixth of its width.
        self.min_width = max(min(max(words, default=0), 12), min(self.full_width / 6, 16), 2.5)


def _min_width(columns: Sequence[_Column]) -> float:
    return sum(column.min_width + COLUMN_GAP for column in columns)


def _keys(columns: Sequence[_Column]) -> list[_Column]:
    return list(itertools.takewhile(lambda column: column.header in KEY_COLUMNS, columns))


def _panels(columns: list[_Column]) -> list[list[_Column]]:
    if _min_width(columns) <= PAGE_WIDTH:
        return [columns]
    keys, rows = _keys(columns), len(columns[0].cells)
    others, names = columns[len(keys) :], set(zip(*(key.cells for key in keys), strict=True))
    if (rows > 1 and len(names) < rows) or _min_width(keys) > PAGE_WIDTH / 2:
        keys, others = [_Column("row", range(1, rows + 1))], columns
    panels = [keys.copy()]
    for column in others:
        if _min_width([*panels[-1], column]) > PAGE_WIDTH and len(panels[-1]) > len(keys):
            panels.append(keys.copy())
        panels[-1].append(column)
    return panels


def _widths(panel: Sequence[_Column]) -> dict[_Column, float]:
    """Shares the page's spare width equally among the columns, as far as they can use it."""
    widths: dict[_Column, float] = {}
    spare = max(PAGE_WIDTH - _min_width(panel), 0.0)
    for column in sorted(panel, key=lambda column: column.full_width - column.min_width):
        share = spare / (len(panel) - len(widths))
        widths[column] = min(column.full_width, column.min_width + share)
        spare -= widths[column] - column.min_width
    return widths


def _tabulars(panel: Sequence[_Column]) -> Iterator[str]:
    widths = _widths(panel)
    header = [_source(c.header, False, widths[c], HEADER_LINES, c.is_text) for c in panel]
    columns = ([_source(*x, widths[c], CELL_LINES, c.is_text) for x in c.cells] for c in panel)
    header_lines = max(lines for _, lines in header)
    pieces: list[list[list[str]]] = [[]]
    height = float(header_lines)
    for row in zip(*columns, strict=True):
        row_height = max(lines + 0.25 * (lines > 1) for _, lines in row)
        if (height := height + row_height) > PIECE_LINES and pieces[-1]:
            pieces.append([])
            height = header_lines + row_height
        pieces[-1].append([source for source, _ in row])
    alignment = "".join("l" if column.is_text else "r" for column in panel)
    for rows in pieces:
        styler = pd.DataFrame(rows, columns=[source for source, _ in header], dtype=object).style
        yield styler.hide().set_table_styles(_RULES).to_latex(column_format=alignment)


def table(frame: pd.DataFrame) -> str:
    frame = without_empty_columns(frame).astype(object)
    columns, heading = [_Column(name, list(values)) for name, values in frame.items()], ""
    is_wide = sum(column.full_width + COLUMN_GAP for column in columns) > PAGE_WIDTH
    # To save width, the keys that all rows share go above the table.
    if is_wide and (shared := [key for key in _keys(columns[:-1]) if len(set(key.cells)) == 1]):
        text = ", ".join(f"{key.header} {key.cells[0][0]}" for key in shared)
        heading = _source(text, False, PAGE_WIDTH, HEADER_LINES)[0] + "\\par\\nobreak\\smallskip\n"
        columns = [column for column in columns if column not in shared]
    pieces = (heading + tabular for panel in _panels(columns) for tabular in _tabulars(panel))
    return OPENING + "\n" + "\\par\\medskip\n".join(pieces) + "\\par\\endgroup\n"
