"""One HTML file with no scripts and nothing to fetch. All text is escaped here."""

import base64
import re
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from bench_ot._bench.report import latex, ownership, tables
from bench_ot._bench.report.look import Look
from bench_ot._bench.report.rendering import render
from bench_ot._bench.report.tables import Cell
from bench_ot._support.files import PathLike

FORMATS = {
    "svg": ("SVG", "image/svg+xml"),
    "pdf": ("PDF", "application/pdf"),
    "csv": ("CSV", "text/csv;charset=utf-8"),
    "tex": ("LaTeX", "application/x-tex"),
}
NAMED_COLUMNS = ("solver", "problem", "experiment")


def _data_uri(content: bytes, kind: str) -> str:
    return f"data:{FORMATS[kind][1]};base64,{base64.b64encode(content).decode()}"


class Page:
    """`command` is the one that owns the page. Nothing is written before `write`.

    With `exports`, which is the folder of the page, each figure and table is also a file there.
    Without, the page holds its downloads. Headings, tables and figures return their anchors.
    """

    def __init__(
        self, title: str, exports: Path | None = None, *, command: str, look: Look | None = None
    ) -> None:
        self.look = look or Look()
        self._title, self._exports, self._command = self.look.title or title, exports, command
        self._parts: list[str] = []
        self._contents: list[tuple[int, str]] = []
        self._files: dict[str, bytes] = {}
        self._names: set[tuple[str, str]] = set()

    def _name(self, kind: str, description: str) -> str:
        """Fit for a file or an anchor, and unique among its kind."""
        name = stem = re.sub(r"[^a-z0-9]+", "-", description.lower()).strip("-")[:100] or kind
        number = 1
        while (kind, name) in self._names:
            name = f"{stem}-{(number := number + 1)}"
        self._names.add((kind, name))
        return name

    def heading(self, text: str, level: int = 2) -> str:
        anchor = f"section-{self._name('section', text)}"
        self._parts.append(f'<h{level} id="{anchor}">{escape(text)}</h{level}>')
        self._contents.append((level, f'<li><a href="#{anchor}">{escape(text)}</a></li>'))
        return anchor

    def paragraph(self, text: str | Cell, style: str = "") -> None:
        self._parts.append(f'<p class="{style}">{tables.html_of(text)}</p>')

    def bullets(self, items: Iterable[str | Cell], style: str = "") -> None:
        if listed := "".join(f"<li>{tables.html_of(item)}</li>" for item in items):
            self._parts.append(f'<ul class="{style}">{listed}</ul>')

    def gap(self) -> int:
        """A place for a table that links to what comes after it."""
        self._parts.append("")
        return len(self._parts) - 1

    def attach(self, path: str, text: str) -> None:
        """One more export, such as "claims.md"."""
        self._files[path] = text.encode(errors="replace")

    def _downloads(self, folder: str, name: str, what: str, contents: Mapping[str, bytes]) -> str:
        links = []
        for kind, content in sorted(contents.items()):
            target, (label, _) = f"{folder}/{name}.{kind}", FORMATS[kind]
            if self._exports:
                self._files[target] = content
            else:
                target = _data_uri(content, kind)
            links.append(
                f'<a href="{target}" download="{name}.{kind}" '
                f'aria-label="{label} of {escape(what)}">{label}</a>'
            )
        return f'<span class="downloads">{" ".join(links)}</span>'

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        named = {c: table[c].map(self.look.name) for c in NAMED_COLUMNS if c in table}
        return table.assign(**named).rename(columns=self.look.name)

    def _caption(self, name: str, caption: str, table: pd.DataFrame, printed: pd.DataFrame) -> str:
        texts = {"csv": tables.as_csv(table), "tex": latex.table(printed)}
        contents = {kind: text.encode(errors="replace") for kind, text in texts.items()}
        return f"{escape(caption)} {self._downloads('tables', name, caption, contents)}"

    def table(
        self, name: str, table: pd.DataFrame, caption: str = "", gap: int | None = None
    ) -> str:
        """Its cells may be `tables.Cell`s, which can be bold, marked or linked."""
        caption, name = caption or name.capitalize(), self._name("table", name)
        shown = self._labelled(tables.without_silent_columns(table))
        self._parts[self.gap() if gap is None else gap] = (
            f'<figure id="table-{name}" class="tabled">'
            f"<figcaption>{self._caption(name, caption, self._labelled(table), shown)}</figcaption>"
            f'<div class="table" role="region" tabindex="0" aria-label="{escape(caption)}">'
            f"{tables.as_html(shown)}</div></figure>"
        )
        return f"table-{name}"

    def export_table(self, name: str, table: pd.DataFrame, caption: str = "") -> None:
        """Links to a table that is too long to show. It keeps the names that the records have."""
        caption, name = caption or name.capitalize(), self._name("table", name)
        self._parts.append(f"<p>{self._caption(name, caption, table, table)}</p>")

    def figures(self, figures: Mapping[str, Figure]) -> dict[str, str]:
        """Side by side where there is room, each over its description."""
        tags, anchors = [], {}
        for description, figure in figures.items():
            name, text = self._name("figure", description), escape(description)
            contents = {kind: render(figure, kind) for kind in ("svg", "pdf")}
            width, height = (round(96 * inches) for inches in figure.get_size_inches())
            anchors[description] = f"figure-{name}"
            tags.append(
                f'<figure id="figure-{name}" style="--width: {width}px"><img alt="{text}" '
                f'width="{width}" height="{height}" src="{_data_uri(contents["svg"], "svg")}">'
                f"<figcaption>{text} {self._downloads('figures', name, description, contents)}"
                "</figcaption></figure>"
            )
        if tags:
            self._parts.append(f'<div class="figures">{"".join(tags)}</div>')
        return anchors

    def _navigation(self) -> str:
        sections, parts = ("".join(x for n, x in self._contents if n == level) for level in (2, 3))
        more = f"<details><summary>Each problem</summary><ul>{parts}</ul></details>" * bool(parts)
        return f'<nav id="contents" aria-label="Contents"><ul>{sections}</ul>{more}</nav>'

    def write(self, path: PathLike) -> None:
        """`ownership.publish` says what becomes of the page that was there."""
        self.look.check_labels()
        assert self._exports is None or Path(path).parent == self._exports
        style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
        digests = {name: ownership.digest(content) for name, content in self._files.items()}
        head = (
            '<meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title)}</title>{ownership.Owner(self._command, digests).mark()}"
            f"<style>{style}</style>"
        )
        top, end = f"<h1>{escape(self._title)}</h1>", '<p><a href="#contents">Contents</a></p>'
        body = "\n".join([top, self._navigation(), *self._parts, end])
        page = (
            f'<!doctype html>\n<html lang="en"><head>{head}</head>'
            f"<body><main>\n{body}\n</main></body></html>\n"
        )
        ownership.publish(Path(path), self._command, page, self._files)
