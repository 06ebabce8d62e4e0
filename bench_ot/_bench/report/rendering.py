"""A figure as the bytes of a file. A PDF has TrueType fonts, since publishers refuse Type 3."""

import contextlib
import functools
import io
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from matplotlib.text import Text

from bench_ot._bench.report.ticks import RAISED

DEFAULT_FONT = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
USUAL_LETTERS = {*map(chr, [*range(32, 127), *RAISED.values()]), *"\n·…\N{MINUS SIGN}"}


@functools.cache
def _small_font() -> bytes:
    """The default font's usual letters. Each PDF cuts its own from these ten times as fast."""
    from fontTools import subset  # type: ignore[import-untyped]

    options, buffer = subset.Options(legacy_kern=True), io.BytesIO()
    options.drop_tables += ["GPOS", "GSUB", "GDEF", "MATH", "FFTM"]
    cutter = subset.Subsetter(options)
    cutter.populate(text="".join(USUAL_LETTERS))
    with subset.load_font(str(DEFAULT_FONT), options, dontLoadGlyphNames=True) as font:
        cutter.subset(font)
        font.save(buffer)
    return buffer.getvalue()


@contextlib.contextmanager
def _in_the_small_font(figure: Figure) -> Iterator[None]:
    texts = [text for text in figure.findobj(Text) if isinstance(text, Text) and text.get_text()]
    fonts = [text.get_fontproperties() for text in texts]
    is_usual = all(set(text.get_text()) <= USUAL_LETTERS for text in texts)
    if not is_usual or any(Path(findfont(font)) != DEFAULT_FONT for font in fonts):
        yield
        return
    with tempfile.TemporaryDirectory(prefix="bench-ot-") as folder:
        (path := Path(folder, DEFAULT_FONT.name)).write_bytes(_small_font())
        for text, font in zip(texts, fonts, strict=True):
            text.set_fontproperties(font)  # a copy
            text.get_fontproperties().set_file(path)
        try:
            yield
        finally:
            for text, font in zip(texts, fonts, strict=True):
                text.set_fontproperties(font)


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}[kind]
    fonts = _in_the_small_font(figure) if kind == "pdf" else contextlib.nullcontext()
    with matplotlib.rc_context(), warnings.catch_warnings(), fonts:
        matplotlib.rcParams["svg.hashsalt"] = "bench_ot"
        matplotlib.rcParams["savefig.bbox"] = None  # the size is as asked, whatever the user's is
        matplotlib.rcParams["pdf.fonttype"] = 42
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, metadata=undated, dpi=250)
    figure.set_layout_engine("none")  # laid out once, for every format
    return buffer.getvalue()
