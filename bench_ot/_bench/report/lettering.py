"""A figure's text, measured and broken into lines so that it fits its place."""

import functools
import re
import warnings
from typing import Any

from matplotlib.font_manager import FontProperties, findfont
from matplotlib.textpath import text_to_path

POINTS = 9.0  # 12 px on a page, at the figure's own size
LINE = 1.3 * POINTS / 72  # in inches, as are all lengths here
STYLE: dict[str, Any] = {"fontsize": POINTS, "usetex": False}


@functools.cache
def _advance(char: str, font_file: str) -> float:
    font = FontProperties(fname=font_file, size=POINTS)
    with warnings.catch_warnings(action="ignore"):  # of a missing glyph
        framed, frame = (
            text_to_path.get_text_width_height_descent(text, font, False)[0]
            for text in (f"|{char}|", "||")
        )
    return 1.04 * (framed - frame) / 72  # hinting widens letters a little


def width(text: str) -> float:
    """In the font that the user's Matplotlib settings choose."""
    font_file, lines = findfont(FontProperties()), text.replace(r"\$", "$").split("\n")
    return max(sum(_advance(char, font_file) for char in line) for line in lines)


def height(text: str) -> float:
    return LINE * (text.count("\n") + 1) if text else 0.0


def fitted(text: str, room: float, most_lines: int = 3) -> str:
    """Too long a text loses its middle, since names often differ at their ends.

    Dollar signs are escaped, or Matplotlib would read them as mathematics.
    """
    text = " ".join("".join(char if char.isprintable() else " " for char in text).split())
    lines = [""]
    for word in re.findall(r"[^ :,/]*[:,/]* ?", text):
        parts = [word] if width(word.rstrip()) <= room else re.findall(r"[^=_-]*[=_-]*", word)
        for part in (x for own in parts for x in ([own] if width(own.rstrip()) <= room else own)):
            if width((lines[-1] + part).rstrip()) > room:
                lines.append("")
            lines[-1] += part
    if len(lines) > most_lines:
        end = "".join(lines[most_lines - 1 :])[-100:]
        while end and width(f"…{end}") > room:
            end = end[1:]
        lines = [*lines[: most_lines - 1], f"…{end}"]
    return "\n".join(map(str.strip, lines)).replace("$", r"\$")
