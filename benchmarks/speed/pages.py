"""Writes the tables of docs/speed.md and the README's from the stored figures."""

import collections
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from benchmarks.scripts.manual import figure, markdown
from benchmarks.speed.rows import Table
from benchmarks.speed.tables import HEADLINES, TABLES

STORE = Path(__file__).with_name("figures.json")
# For each table and row, this holds the "machine" and the "lines" that `runner.summary` made.
Figures = dict[str, dict[str, Any]]
Line = Mapping[str, Any]


def load() -> Figures:
    return json.loads(STORE.read_text())


def _lean(value: Any) -> Any:
    """Drops empty fields, and rounds numbers to four digits."""
    if isinstance(value, dict):
        return {key: _lean(item) for key, item in value.items() if item}
    if isinstance(value, list):
        return list(map(_lean, value))
    return float(f"{value:.4g}") if isinstance(value, float) else value


def save(figures: Figures) -> None:
    """Writes each row on one line, for short diffs. Rows that no table has are dropped."""
    tables = []
    for name, table in TABLES.items():
        known = figures.get(name, {})
        labels = [row.label for row in table.rows if row.label in known]
        rows = (f" {json.dumps(x)}: {json.dumps(_lean(known[x]))}" for x in labels)
        tables.append(f"{json.dumps(name)}: {{\n" + ",\n".join(rows) + "\n}")
    written = STORE.with_suffix(".part")
    written.write_text("{\n" + ",\n".join(tables) + "\n}\n")
    written.replace(STORE)


def _spread(line: Line, key: str, end: str = "most") -> str:
    if key not in line:
        return ""
    spread, cut = line[key], line.get("cut_short", [])
    text = "≥ " * bool(cut) + figure(spread["mean"])
    if end in spread:
        value, case = spread[end]
        text += f" ({'≥ ' * (case in cut)}{figure(value)}, {case})"
    return text


def _error(line: Line) -> list[str]:
    return [f"{float(f'{100 * line[key]:.2g}'):g}% off" for key in ["error"] if key in line]


def _peer_cell(peer: Line, table: Table) -> str:
    notes = [_spread(peer, "ratio", table.worst), *peer.get("settings", []), *_error(peer)]
    if table.shows_passes and "passes" in peer:
        notes.append(f"{_spread(peer, 'passes', end='')} passes")
    if "failures" in peer:
        notes.append(f"fails on {peer['failures']}" if "ratio" in peer else "fails")
    return "; ".join(filter(None, notes))


def _table(table: Table, figures: Mapping[str, Any], marks: Mapping[str, str]) -> str:
    peers = list(dict.fromkeys(peer for row in table.rows for peer in row.peers))
    header, rows = ["problem", "call", "ours, ms", "passes", "peak memory, MB", *peers], []
    for row in (row for row in table.rows if row.label in figures):
        label = row.label + marks[figures[row.label]["machine"]]
        for call, line in figures[row.label]["lines"].items():
            time = _spread(line, "ms", end="" if peers else "most")
            cells = [label, call, "; ".join([time, *_error(line)])]
            cells.append(_spread(line, "passes", "" if peers else "most") * table.shows_passes)
            cells.append(f"{line['megabytes']:,.0f}" if table.shows_memory else "")
            cells += [_peer_cell(line.get("peers", {}).get(x, {}), table) for x in peers]
            rows.append(cells)
            label = ""
    used = [place for place in range(len(header)) if any(row[place] for row in rows)]
    header, *rows = ([row[place] for place in used] for row in [header, *rows])
    return markdown(header, rows)


def _headline(line: Line) -> list[str]:
    """Our time, the fastest other library, and its time relative to ours."""
    peers = line.get("peers", {}).items()
    finishers = {name: x for name, x in peers if "ratio" in x and not name.startswith("our ")}
    if not finishers:
        return [figure(line["ms"]["mean"]), "none run", ""]
    name, peer = min(finishers.items(), key=lambda item: item[1]["ratio"]["mean"])
    return [
        figure(line["ms"]["mean"]),
        ", ".join([name, *_error(peer)]),
        _spread(peer, "ratio", ""),
    ]


def sections(figures: Figures) -> dict[tuple[str, str], str]:
    """The text of each generated block, by its page and the name in its marker comment."""
    rows = (row for table in figures.values() for row in table.values())
    machines = [x for x, _ in collections.Counter(row["machine"] for row in rows).most_common()]
    marks = {machine: f" [{place}]" * bool(place) for place, machine in enumerate(machines)}
    listed = (
        f"- {f'Rows marked{mark}' if mark else 'Unmarked rows'}: {machine}"
        for machine, mark in marks.items()
    )
    headlines = (
        [title, *_headline(figures[name][row.label]["lines"][call])]
        for title, (name, row, call) in HEADLINES.items()
        if row.label in figures.get(name, {})
    )
    header = ["Problem", "Our time, ms", "Fastest other library", "Its time / ours"]
    return {
        **{("speed.md", x): _table(TABLES[x], figures.get(x, {}), marks) for x in TABLES},
        ("speed.md", "machines"): "\n".join(listed),
        ("../README.md", "headlines"): markdown(header, headlines),
    }
