"""One HTML file with no scripts and nothing to fetch. All text is escaped here."""

import base64
import io
import re
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from bench_ot._report import tables
from bench_ot._support.files import PathLike, atomic, write_text


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}[kind]
    with matplotlib.rc_context({"svg.hashsalt": "bench_ot"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, metadata=undated, dpi=130)
    figure.set_layout_engine("none")  # laid out once, for every format
    return buffer.getvalue()


class Page:
    """With `exports`, each figure and table is also written to that folder."""

    def __init__(self, title: str, exports: Path | None = None) -> None:
        self._title, self._exports = title, exports
        self._parts = [f"<h1>{escape(title)}</h1>"]
        self._names: set[str] = set()

    def heading(self, text: str, level: int = 2) -> None:
        self._parts.append(f"<h{level}>{escape(text)}</h{level}>")

    def paragraph(self, text: str, style: str = "") -> None:
        self._parts.append(f'<p class="{style}">{escape(text)}</p>')

    def bullets(self, items: Iterable[str], style: str = "") -> None:
        listed = "".join(f"<li>{escape(item)}</li>" for item in items)
        self._parts.append(f'<ul class="{style}">{listed}</ul>')

    def table(self, name: str, table: pd.DataFrame) -> None:
        self._parts.append(f'<div class="table">{tables.as_html(table)}</div>')
        self.export_table(name, table)

    def export_table(self, name: str, table: pd.DataFrame) -> None:
        if self._exports:
            write_text(self._exports / "tables" / f"{name}.csv", tables.as_csv(table))
            write_text(self._exports / "tables" / f"{name}.tex", tables.as_latex(table))

    def _file_name(self, description: str) -> str:
        name = stem = re.sub(r"[^a-z0-9]+", "-", description.lower()).strip("-")[:100]
        while name in self._names:
            name = f"{stem}-{len(self._names)}"
        self._names.add(name)
        return name

    def figures(self, figures: Mapping[str, Figure]) -> None:
        """Side by side where there is room, each under its description."""
        tags = []
        for description, figure in figures.items():
            svg = render(figure, "svg")
            source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
            tags.append(f'<img alt="{escape(description)}" src="{source}">')
            if self._exports:
                name = self._file_name(description)
                for kind, content in [("svg", svg), ("pdf", render(figure, "pdf"))]:
                    with atomic(self._exports / "figures" / f"{name}.{kind}") as file:
                        file.write(content)
        self._parts.append(f'<div class="figures">{"".join(tags)}</div>')

    def write(self, path: PathLike) -> None:
        style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
        head = (
            '<meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title)}</title><style>{style}</style>"
        )
        body = "\n".join(self._parts)
        write_text(
            path,
            f'<!doctype html>\n<html lang="en"><head>{head}</head>'
            f"<body><main>\n{body}\n</main></body></html>\n",
        )
