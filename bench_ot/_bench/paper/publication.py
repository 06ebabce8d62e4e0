"""The page of the reproduction: the verdict on each claim, and the experiments behind them."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bench_ot._bench.paper import claims, evidence, exhibits, experiments
from bench_ot._bench.paper.experiments import Schedule
from bench_ot._bench.report import standings, study, tables
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.ownership import PAGE
from bench_ot._bench.report.page import Page
from bench_ot._bench.report.tables import Cell
from bench_ot._bench.report.view import StudyView
from bench_ot._bench.study import analysis, store
from bench_ot._bench.study.records import by_run

TITLE = "An Accelerated Stochastic Variance-Reduced Algorithm for Entropic Wasserstein Barycenters"
LEGEND = "A figure after a solver's name is its time over PDASGD's. Brackets give 95% intervals."
MARKS = {evidence.HOLDS: "good", evidence.FAILS: "bad", evidence.OPEN: "open"}


def _add_experiments(
    page: Page, view: StudyView | None, schedule: Schedule
) -> list[exhibits.Links]:
    """Returns the links of each row of the claims."""
    page.heading("Experiments")
    page.paragraph(
        "Answers and curves are of an experiment's largest size, smallest eta and tightest target. "
        f"{standings.LEGEND} {study.SLOPES}",
        "aside",
    )
    found: dict[str, exhibits.Exhibits] = {}
    for problem in dict.fromkeys(claim.problem for claim in claims.CLAIMS):
        title = page.options.label(problem)
        anchor = page.heading(title[:1].upper() + title[1:], 3)
        if view and problem in set(view.runs["problem"]):
            found[problem] = exhibits.add(page, view, problem)
        else:
            reason = schedule.not_run.get(problem)
            page.paragraph(f"Not run: {reason}." if reason else "No solver that is shown ran it.")
            found[problem] = {"": {"why": anchor}}
    return [
        found[claim.problem].get(claim.shown_in) or found[claim.problem][""]
        for claim, *_ in claims.judgements()
    ]


def _marked(table: pd.DataFrame, links: Sequence[exhibits.Links]) -> pd.DataFrame:
    verdicts = []
    for text, row_links in zip(table["verdict"], links, strict=True):
        verdict, _, reason = text.partition(": ")
        verdicts.append(
            Cell(verdict, mark=MARKS.get(verdict, "none"), note=reason, links=row_links)
        )
    return table.assign(verdict=pd.Series(verdicts))


def _tally(table: pd.DataFrame, steps: str) -> str:
    counts = table["verdict"][table["steps"] == steps].str.partition(":")[0].value_counts()
    return ", ".join(f"{verdict}: {count}" for verdict, count in counts.items())


def write(
    folder: Path,
    schedule: Schedule,
    options: PageOptions | None = None,
    complaints: Sequence[str] = (),
) -> str:
    """Writes the page and claims.md, and returns the claims as text, with their tally last."""
    stored = by_run(store.scan(folder)[0])
    records = [stored[run.id] for run in schedule.runs if run.id in stored]
    if len(analysis.setups(records)) > 1:
        raise ValueError(f"{folder} mixes records of different code or machines; use a new folder")
    # The claims are judged on every solver, even if the user hides some.
    table = claims.judged(StudyView(records) if records else None, schedule.not_run)
    overall = (
        f"The paper's claims: {_tally(table, claims.PUBLISHED)}. "
        f"Those on speed, with equal tuning: {_tally(table, claims.TUNED)}."
    )
    if schedule.quick:
        overall += " With --quick, sizes and seeds are fewer than the settings say."
    page = Page(f"Reproducing Xie, Luo and Huo: {TITLE}", "reproduce", options, has_exports=True)
    view = StudyView(records, page.options) if records else None
    page.paragraph(overall, "verdict")
    for caution in [*complaints, *(view.cautions() if view else [])]:
        page.paragraph(caution, "warning")
    page.heading("Claims")
    position = page.end  # the table links to what comes after it, so it is added last
    page.paragraph(LEGEND, "aside")
    page.heading("Rules and settings")
    page.bullets([*evidence.RULES, *experiments.SETTINGS])
    page.table("claims", _marked(table, _add_experiments(page, view, schedule)), position=position)
    if view:
        study.add_appendix(page, view)
        page.export_table("summary", analysis.summary(view.runs), "Every experiment's medians")
        page.export_table("slopes", analysis.slopes(view.runs), "Every slope")
    page.export_text("claims.md", tables.as_markdown(table))
    page.write(folder / PAGE)
    lines = (
        f"{row['experiment']}: {row['claim']} ({row['steps']})\n"
        f"    {row['verdict']}; paper: {row['paper']}; ours: {row['ours']}"
        for row in table.to_dict("records")
    )
    return "\n".join([*lines, overall])
