"""The suite's page: the entrants' ranks, and a table of every solver in each track."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bench_ot._bench.report import standings
from bench_ot._bench.report.ownership import PAGE
from bench_ot._bench.report.page import Page
from bench_ot._bench.report.tables import Cell, cell
from bench_ot._bench.study import provenance
from bench_ot._bench.suite import ranking, scores
from bench_ot._bench.suite.schedule import LIMIT
from bench_ot._bench.suite.tracks import Track

LEGEND = (
    f"Solvers are ranked by the instances that they solve, in {LIMIT:g} seconds of the published "
    "machine if its records apply. Among equals it is their cost over the best solver's, as a "
    "geometric mean over those instances; within 10% they tie. The last columns give a "
    "solver's cost over that of auto, or at eta = 0 of exact, where both solved it here."
)


def _seconds_table(track: Track) -> pd.DataFrame:
    """Returns the seconds by solver and instance, in the order of rank."""
    seconds = track.costs("seconds")
    standing = ranking.ranked(seconds)
    runs = track.rows.set_index(["solver", "instance"]).to_dict("index")

    def entry(solver: str, instance: str) -> Cell:
        run = runs.get((solver, instance), {"status": "declined"})
        if run["status"] != "converged":
            return Cell("declined" if run["status"] == "declined" else "missed")
        return standings.entry(
            run["seconds"], run["spread"], run["seconds"] == seconds[instance].min()
        )

    columns = {x.partition("/")[2]: [entry(s, x) for s in standing.index] for x in track.instances}
    ranks = {"rank": standing["rank"].array, "solver": standing.index}
    return pd.DataFrame(ranks | columns)


def _add_track(page: Page, track: Track) -> None:
    page.heading(track.name, 3)
    if track.slowdown is not None:
        page.paragraph(
            f"The anchors took {cell(track.slowdown)} times their published seconds, so the "
            "seconds measured here are divided by that."
        )
    caption = "Seconds, with their spread; the least is bold"
    if len(track.instances) <= 8:
        table = _seconds_table(track)
    else:  # too many for a column each
        table = ranking.ranked(track.costs("seconds")).reset_index()
        caption = "Instances solved, and seconds over the best solver's"
    page.table(track.name, table.assign(caveats=table["solver"].map(track.caveats_of)), caption)


def write(
    folder: Path, tracks: Sequence[Track], places: pd.DataFrame, notes: Sequence[str], seed: int
) -> None:
    title = "Suite 1" + f", fresh instances of seed {seed}" * bool(seed)
    page = Page(title, "suite", has_exports=True)
    for note in notes:
        page.paragraph(note, "warning")
    page.heading("Ranks")
    page.table("ranks", places)
    page.paragraph(LEGEND)
    page.heading("Tracks")
    for track in tracks:
        _add_track(page, track)
    page.heading("Runs")
    runs = pd.concat([track.local for track in tracks], ignore_index=True)
    page.export_table("runs", runs, "Every run made here")
    if not (others := runs[~ranking.is_solved(runs)]).empty:
        shown = ["instance", "solver", "status", "bound", "reached", "passes", "seconds", "message"]
        page.table(
            "unsolved",
            others[[*shown, "caveats"]],
            "Runs that missed their bound, or were declined",
        )
    if any(track.slowdown is not None for track in tracks):
        page.paragraph(f"Published records: {provenance.describe(scores.published_setup())}.")
    page.write(folder / PAGE)
