"""Collects a page's headings, text, tables and figures, and writes them as one HTML file."""

import base64
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bench_ot._bench.report import latex, ownership, tables, templating
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.rendering import render
from bench_ot._support.files import PathLike

Block = dict[str, Any]  # templates/page.html shows the fields of each kind

FORMATS = {
    "svg": ("SVG", "image/svg+xml"),
    "pdf": ("PDF", "application/pdf"),
    "csv": ("CSV", "text/csv;charset=utf-8"),
    "tex": ("LaTeX", "application/x-tex"),
}
LABELLED_COLUMNS = ("solver", "problem", "experiment")
PIXELS_PER_INCH = 96


def _data_uri(content: bytes, suffix: str) -> str:
    return f"data:{FORMATS[suffix][1]};base64,{base64.b64encode(content).decode()}"


class Page:
    """A page of the given command. Nothing is written before `write` is called.

    With `has_exports`, each figure and table is also written as files beside the page. Otherwise
    those files are embedded in it. Adding a heading, a table or figures returns their anchors.
    """

    def __init__(
        self, title: str, command: str, options: PageOptions | None = None, *, has_exports: bool
    ) -> None:
        self.options = options or PageOptions()
        self._title, self._command = self.options.title or title, command
        self._has_exports = has_exports
        self._blocks: list[Block] = []
        self._exports: dict[str, bytes] = {}
        self._anchors: set[str] = set()

    def _new_anchor(self, kind: str, description: str) -> str:
        stem = re.sub(r"[^a-z0-9]+", "-", description.lower()).strip("-")[:100] or kind
        anchor, number = f"{kind}-{stem}", 1
        while anchor in self._anchors:
            number += 1
            anchor = f"{kind}-{stem}-{number}"
        self._anchors.add(anchor)
        return anchor

    def _downloadable(self, anchor: str, caption: str, files: Mapping[str, bytes]) -> Block:
        """Returns the fields of a figure or a table, given its files by suffix."""
        kind, _, stem = anchor.partition("-")
        links = []
        for suffix, content in files.items():
            file_name = f"{stem}.{suffix}"
            target = f"{kind}s/{file_name}" if self._has_exports else _data_uri(content, suffix)
            if self._has_exports:
                self._exports[target] = content
            links.append({"target": target, "file_name": file_name, "label": FORMATS[suffix][0]})
        return {"anchor": anchor, "caption": caption, "downloads": links}

    def _downloadable_table(
        self, name: str, caption: str, table: pd.DataFrame, shown: pd.DataFrame
    ) -> Block:
        texts = {"csv": tables.as_csv(table), "tex": latex.table(shown)}
        files = {suffix: text.encode(errors="replace") for suffix, text in texts.items()}
        anchor = self._new_anchor("table", name)
        return self._downloadable(anchor, caption or name.capitalize(), files)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        label = self.options.label
        columns = {name: table[name].map(label) for name in LABELLED_COLUMNS if name in table}
        return table.assign(**columns).rename(columns=label)

    def heading(self, text: str, level: int = 2) -> str:
        anchor = self._new_anchor("section", text)
        self._blocks.append({"kind": "heading", "text": text, "level": level, "anchor": anchor})
        return anchor

    def paragraph(self, text: str, style: str = "") -> None:
        self._blocks.append({"kind": "paragraph", "text": text, "style": style})

    def bullets(self, lines: Iterable[str]) -> None:
        self._blocks.append({"kind": "bullets", "lines": list(lines)})

    @property
    def end(self) -> int:
        """The current position, at which a table can be inserted later."""
        return len(self._blocks)

    def table(
        self, name: str, table: pd.DataFrame, caption: str = "", position: int | None = None
    ) -> str:
        """Adds a table, whose values may be `tables.Cell`s to be bold, coloured or linked."""
        shown = self._labelled(tables.without_empty_columns(table))
        block = self._downloadable_table(name, caption, self._labelled(table), shown)
        block |= {"kind": "table", "frame": shown}
        self._blocks.insert(self.end if position is None else position, block)
        return str(block["anchor"])

    def export_table(self, name: str, table: pd.DataFrame, caption: str = "") -> None:
        """Links to a table that is too long to show. The user's labels are not applied to it."""
        block = self._downloadable_table(name, caption, table, table)
        self._blocks.append(block | {"kind": "export"})

    def export_text(self, file_name: str, text: str) -> None:
        self._exports[file_name] = text.encode(errors="replace")

    def figures(self, by_caption: Mapping[str, Figure]) -> dict[str, str]:
        """Adds figures, side by side if there is room. Returns their anchors by caption."""
        blocks = []
        for caption, figure in by_caption.items():
            files = {suffix: render(figure, suffix) for suffix in ("pdf", "svg")}
            block = self._downloadable(self._new_anchor("figure", caption), caption, files)
            width, height = (round(PIXELS_PER_INCH * side) for side in figure.get_size_inches())
            block |= {"source": _data_uri(files["svg"], "svg"), "width": width, "height": height}
            blocks.append(block)
        self._blocks.append({"kind": "figures", "figures": blocks})
        return {block["caption"]: block["anchor"] for block in blocks}

    def write(self, path: PathLike) -> None:
        self.options.check_labels()
        manifest = ownership.manifest(self._command, self._exports)
        html = templating.fill(
            "page.html", title=self._title, manifest=manifest, blocks=self._blocks
        )
        ownership.publish(Path(path), self._command, html, self._exports)
