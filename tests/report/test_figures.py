import io
import itertools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from PIL import Image

from bench_ot._bench.report import figures
from bench_ot._bench.report.gallery import Tile, gallery
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.rendering import render
from tests.report import pages

SOLVERS = ["auto", "ibp", "pdasgd-bc", "pdasgd-bc:steps=analysed", "_mine"]
LONG = ["W" * 300, "pdasgd-bc:steps=analysed,output=averaged,step=0.125", "$a_b$ 中 \udcff " * 9]


def series(solvers, x, y, converged=True):
    rows = [(solver, a, b, converged) for solver in solvers for a, b in zip(x, y, strict=True)]
    return pd.DataFrame(rows, columns=["solver", "x", "passes", "converged"])


def traces(solvers, passes, residuals):
    trace = [{"passes": a, "residual": b} for a, b in zip(passes, residuals, strict=True)]
    return {solver: [trace] for solver in solvers}


def plots(solvers, options=None, title="title"):
    """In each, all the solvers' curves are one."""
    styles = figures.Styles(solvers, options)
    falling = traces(solvers, [1, 30, 1e7], [1, 1e-2, 0])
    return [
        figures.convergence(title, falling, "passes", "residual", styles),
        figures.scaling(title, series(solvers, [10, 20, 40], [5, 9, 30]), "n", "passes", styles),
        figures.profile(title, pd.DataFrame(dict.fromkeys(solvers, (1.0, 9))), "ratio", styles),
    ]


def crowded():
    styles = figures.Styles(SOLVERS)
    close = series(SOLVERS, [1e5, 100100, 100200, 9e6], [1e6, 1.0001e6, 1.0002e6, 1.0003e6])
    yield figures.scaling("title", close, "n", "passes", styles)
    yield figures.scaling("title", series(SOLVERS, [1.1e-9, 7e-9], [1, 1]), "eta", "passes", styles)
    yield figures.convergence("title", {}, "passes", "residual", styles)
    yield from plots([*LONG, *(f"s{n}" for n in range(12))], title=LONG[0])[:2]
    labels = dict.fromkeys(["passes", "residual"], "a very long label " * 9)
    yield plots(SOLVERS, PageOptions(labels=labels, figure_size=(2, 1.5)), LONG[2])[0]
    tiles = [Tile(name, np.eye(3), notes=["(not converged)"]) for name in [*LONG, *SOLVERS]]
    yield gallery(tiles, PageOptions())
    yield gallery([Tile("flat", np.ones((1, 99))), Tile(LONG[0], np.ones((99, 2)))], PageOptions())


def assert_labels_are_apart(figure):
    """As they were drawn, in pixels."""
    drawn, draw, frames = {}, Text.draw, []

    def note(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn[id(text)] = text.get_text(), text.get_window_extent(renderer).frozen()
            frames[:] = [each.bbox.frozen() for each in (figure, *figure.axes)]

    with mock.patch.object(Text, "draw", note):
        render(figure, "png")
    canvas, *plotted = frames
    for text, box in drawn.values():
        assert (box.min >= 0).all() and (box.max <= canvas.max).all(), text
        assert "no run" in text or not box.count_overlaps(plotted), text
    for (first, a), (second, b) in itertools.combinations(drawn.values(), 2):
        assert not a.overlaps(b), (first, second)


def test_no_labels_collide_or_leave_their_figure():
    for figure in crowded():
        assert_labels_are_apart(figure)


def colours_seen(figure, solvers, left=0.0, right=1.0):
    """How many pixels of each solver's own colour a stretch of the axes has."""
    pixels = np.asarray(Image.open(io.BytesIO(render(figure, "png"))).convert("RGB"))[::-1] / 255
    box, (height, width, _) = figure.axes[0].get_position(), pixels.shape
    x = (int(width * (box.x0 + share * box.width)) for share in (left + 0.02, right))
    part = pixels[int(height * box.y0) + 5 : int(height * box.y1), slice(*x)]
    colours = (to_rgb(figures.Styles(solvers)[solver]["color"]) for solver in solvers)
    return [int((np.abs(part - colour).max(axis=2) < 0.02).sum()) for colour in colours]


def test_curves_that_coincide_all_show():
    for figure in plots(SOLVERS):
        seen = colours_seen(figure, SOLVERS, 0.15, 0.42)  # between any markers
        assert min(seen) > max(0.4 * max(seen), 30), seen


@pytest.mark.parametrize("converged", [True, False])
def test_single_points_that_coincide_all_show(converged):
    runs = series(SOLVERS, [10], [5], converged)
    figure = figures.scaling("title", runs, "n", "passes", figures.Styles(SOLVERS))
    assert min(colours_seen(figure, SOLVERS)) > 10


def test_a_pdf_has_the_size_and_the_words_asked_for_and_no_type_3_font(tmp_path):
    labels = {"ibp": "Größe η", "passes": "work"}
    options = PageOptions(figure_titles=False, labels=labels, figure_size=(3.25, 2.5))
    (pdf := tmp_path / "plot.pdf").write_bytes(render(plots(["ibp"], options)[0], "pdf"))
    fonts, text = pages.poppler("pdffonts", pdf), pages.poppler("pdftotext", pdf, "-")
    assert "TrueType" in fonts and "Type 3" not in fonts
    assert "234 x 180 pts" in pages.poppler("pdfinfo", pdf)
    assert "Größe η" in text and "work" in text and "title" not in text


@pytest.mark.parametrize("ends", [(10, 11), (2e-10, 4e-9), (1.2e-5, 7e-4), (3, 8e6)])
def test_a_logarithmic_axis_has_two_ticks_at_any_range(ends):
    styles = figures.Styles(["ibp"], PageOptions(figure_size=(3.3, 2.5)))
    [axes] = figures.convergence("", traces(["ibp"], ends, ends), "passes", "residual", styles).axes
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        assert 2 <= sum(low <= tick <= high for tick in axis.get_majorticklocs()) <= 9
