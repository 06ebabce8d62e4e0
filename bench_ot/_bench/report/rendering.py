"""The Matplotlib settings of every figure, the wrapping of its text, and its output as bytes."""

import contextlib
import io
import re
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.textpath import text_to_path

# Lengths are in inches. A figure of this width is not shrunk on a phone.
WIDTH, MARGIN = 3.7, 0.06
FONT_POINTS = 9.0
LINE_HEIGHT = 1.25 * FONT_POINTS / 72
_TEXT_SIZES = ["font.size", "axes.titlesize", "axes.labelsize", "figure.titlesize"]
_TEXT_SIZES += ["legend.fontsize", "xtick.labelsize", "ytick.labelsize"]
_SETTINGS: dict[Any, Any] = dict.fromkeys(_TEXT_SIZES, FONT_POINTS) | {
    "text.usetex": False,
    "text.parse_math": True,  # the labels of logarithmic axes need it
    "figure.autolayout": False,  # these would repeat `apply_layout` for each file
    "figure.constrained_layout.use": False,
    "figure.constrained_layout.w_pad": MARGIN,
    "figure.constrained_layout.h_pad": MARGIN,
    "savefig.bbox": None,  # "tight" would change the size that was asked for
    "svg.hashsalt": "bench_ot",  # makes the output reproducible
    "pdf.fonttype": 42,  # TrueType, since publishers refuse Type 3 fonts
}
_WITHOUT_DATE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


@contextlib.contextmanager
def figure_settings() -> Iterator[None]:
    """Applies our settings on top of the user's, which still choose the font."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def text_width(text: str) -> float:
    lines, extent = text.split("\n"), text_to_path.get_text_width_height_descent
    points = max(extent(line, FontProperties(), ismath=False)[0] for line in lines)
    return 1.04 * points / 72  # hinting makes text a little wider on a screen


def text_height(text: str) -> float:
    return LINE_HEIGHT * len(text.splitlines())


class _NameWrapper(textwrap.TextWrapper):
    """Breaks lines also between the parts of a name such as "pdasgd-bc:steps=analysed"."""

    wordsep_re = re.compile(r"( |(?<=[:,/]))")


def wrapped(text: str, width: float, max_lines: int = 3) -> str:
    """Wraps a user's text to a width, and escapes the dollar signs that would start a formula.

    A text that is too long loses its middle, since names often differ at their ends.
    """
    text = " ".join("".join(char if char.isprintable() else " " for char in text).split())
    lines, columns = [text], min(len(text), 400)
    while columns > 1 and (excess := text_width("\n".join(lines)[:2000]) / width) > 1:
        columns = max(min(columns - 1, round(1.1 * max(map(len, lines)) / excess)), 1)
        lines = _NameWrapper(columns).wrap(text)
        if len(lines) > max_lines:
            lines = [*lines[: max_lines - 1], "…" + text[len(text) - columns + 1 :]]
    return "\n".join(lines).replace("$", r"\$")


def apply_layout(figure: Figure) -> None:
    """Runs constrained layout once, so that every output format has the same positions."""
    ConstrainedLayoutEngine(hspace=0, wspace=0).execute(figure)


@figure_settings()
def render(figure: Figure, file_format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, metadata=_WITHOUT_DATE[file_format], dpi=250)
    return buffer.getvalue()
