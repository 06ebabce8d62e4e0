"""The page of a study, which is built from its records alone."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bench_ot._bench.report import answers, figures, shortfalls, standings, verdict
from bench_ot._bench.report.comparison import LEGEND
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.ownership import PAGE
from bench_ot._bench.report.page import Page
from bench_ot._bench.report.view import StudyView
from bench_ot._bench.study import analysis
from bench_ot._bench.study.analysis import SETTING
from bench_ot._bench.study.records import Record
from bench_ot._engine import caveats

UNITS = ("passes", "seconds")
VERDICTS_ON_TOP = 12
MOST_FIGURE_PAIRS = 40
SLOPES = (
    "A cross marks where a run gave up. Slopes are log-log, and the mean over instances. Their "
    f"95% interval needs at least {analysis.LEAST_INSTANCES} instances with different data."
)


def verdicts(view: StudyView) -> list[str]:
    """Returns an overall sentence, then one for each setting."""
    lines, winners, summary = [], [], view.named(analysis.summary(view.runs))
    made = dict(iter(summary.groupby(SETTING)))
    for setting, entered in view.named(view.entered).groupby(SETTING):
        (problem, n, eta, target), table = setting, made.get(setting, summary[:0])
        first = verdict.leaders(table)
        noted = caveats.joined(table["caveats"][table["solver"].isin(first)])
        winners += [x + f" ({noted})" * bool(noted) for x in first] if len(first) < 2 else ["a tie"]
        sentence = verdict.sentence(table, sorted(set(entered["solver"]) - set(table["solver"])))
        lines.append(f"{view.options.label(problem)}, n {n}, eta {eta:g}, {target}: {sentence}")
    counts = ", ".join(
        f"{solver} in {wins}" for solver, wins in pd.Series(winners).value_counts().items()
    )
    solved = f"{int(view.runs['converged'].sum())} of {len(view.runs)} runs reached their target."
    solved += f" Declined, and so not run: {len(view.declined)}." * bool(len(view.declined))
    return [f"Fastest, of {len(lines)} settings: {counts or 'nobody'}. {solved}", *lines]


def add_answers(page: Page, view: StudyView, title: str, runs: pd.DataFrame) -> dict[str, str]:
    """Shows the answers of runs on one problem and target. Returns the pictures' anchors."""
    page.paragraph(view.describe_data(runs))
    if not (instances := view.instances(runs)):
        return {}
    answers.add_verdict(page, instances)
    anchors = answers.add_pictures(page, first := instances[0], f"{title}: ")
    if first.first_answers:
        which = f", on the first of {len(instances)} instances" * (len(instances) > 1)
        page.table(f"answers {title}", answers.table(first), f"What each solver found{which}")
    if first.is_pair and not first.problem.get("inputs"):
        page.paragraph("These records hold no map or cost; runs into a new folder will.", "aside")
    return anchors


def add_convergence(page: Page, view: StudyView, title: str, runs: pd.DataFrame) -> dict[str, str]:
    """Returns the anchors by unit."""
    metric, name = runs["measure"].iloc[0], view.options.label
    names = {unit: f"{title}: {name(metric)} against {name(unit)}" for unit in UNITS}
    anchors = page.figures({names[unit]: view.convergence(title, runs, unit) for unit in UNITS})
    return {unit: anchors[names[unit]] for unit in UNITS}


def add_series(
    page: Page, view: StudyView, axis: str, title: str, runs: pd.DataFrame, names_axis: bool = True
) -> dict[str, str]:
    """Plots one of `analysis.scaling_series`. Returns the anchors by unit."""
    against = f" against {view.options.label(axis)}" * names_axis
    names = {unit: f"{title}: {view.options.label(unit)}{against}" for unit in UNITS}
    drawn = {names[unit]: figures.scaling(title, runs, axis, unit, view.styles) for unit in UNITS}
    anchors = page.figures(drawn)
    return {unit: anchors[names[unit]] for unit in UNITS}


def _add_problems(page: Page, view: StudyView) -> None:
    page.heading("Answers and convergence")
    page.paragraph("To the tightest target. Lines are medians, and bands span all seeds.", "aside")
    groups = list(view.runs.groupby(["problem", "n", "eta", "measure"]))
    for (problem, n, eta, _), group in groups[:MOST_FIGURE_PAIRS]:
        runs = group[group["epsilon"] == group["epsilon"].min()]
        page.heading(title := f"{view.options.label(problem)}, n {n}, eta {eta:g}", 3)
        add_answers(page, view, title, runs)
        add_convergence(page, view, title, runs)
    if len(groups) > MOST_FIGURE_PAIRS:
        page.paragraph(f"Only the first {MOST_FIGURE_PAIRS} of {len(groups)} problems are drawn.")


def _add_scaling(page: Page, view: StudyView) -> None:
    if not (all_series := analysis.scaling_series(view.runs, view.options.label)):
        return
    page.heading("Scaling")
    page.paragraph(SLOPES, "aside")
    for series in all_series[:MOST_FIGURE_PAIRS]:
        add_series(page, view, *series)
    if len(all_series) > MOST_FIGURE_PAIRS:
        page.paragraph(f"Only the first {MOST_FIGURE_PAIRS} of {len(all_series)} series are drawn.")
    page.table("slopes", analysis.slopes(view.runs, view.options.label))


def add_profiles(page: Page, view: StudyView) -> None:
    page.heading("Profiles")
    page.paragraph(
        "Performance profiles (Dolan and Moré) measure each solver against the best on each "
        "instance, and data profiles (Moré and Wild) against a budget. An instance that a solver "
        "failed, declined or was not entered for is one that it did not solve.",
        "aside",
    )
    solved = analysis.cost_matrix(view.entered, "seconds") < float("inf")
    shares = {"solver": solved.columns, "instances": len(solved), "solved": solved.sum().to_numpy()}
    page.table("solved", pd.DataFrame(shares), "Instances solved")
    for unit in UNITS:
        costs, name = analysis.cost_matrix(view.entered, unit), view.options.label(unit)
        ratios = costs.div(costs.min(axis=1), axis=0).mask(costs == float("inf"), float("inf"))
        kinds = {"performance": (ratios, f"{name}, over the best solver's"), "data": (costs, unit)}
        titled = {f"{kind} profile, {name}": data for kind, data in kinds.items()}
        page.figures(
            {title: figures.profile(title, *data, view.styles) for title, data in titled.items()}
        )


def add_appendix(page: Page, view: StudyView) -> None:
    page.heading("Runs that fell short")
    page.paragraph(shortfalls.sentence(int((~view.runs["converged"]).sum()), len(view.declined)))
    failures, caption = view.shortfalls(view.entered), "Runs that missed or were declined"
    (page.export_table if failures.empty else page.table)("failures", failures, caption)
    page.heading("Set-up")
    page.bullets(view.setups())
    page.export_table("runs", view.all_runs, "Every run")


def write(
    folder: Path,
    all_records: Sequence[Record],
    complaints: Sequence[str] = (),
    options: PageOptions | None = None,
) -> str:
    """Writes report.html, figures/ and tables/, and returns the overall verdict."""
    view = StudyView(all_records, options)
    page = Page(f"Study: {folder.resolve().name}", "report", view.options, has_exports=True)
    overall, *settings = verdicts(view)
    page.paragraph(overall, "verdict")
    page.bullets(settings[:VERDICTS_ON_TOP])
    for caution in [*complaints, *view.cautions()]:
        page.paragraph(caution, "warning")
    page.heading("Results")
    page.bullets(settings[VERDICTS_ON_TOP:])
    for unit in reversed(UNITS):
        caption = f"Solvers by problems, in {view.options.label(unit)}"
        page.table(unit, standings.table(view.entered, unit, view.options.label), caption)
    page.paragraph(f"{standings.LEGEND} {LEGEND}", "aside")
    if not view.runs.empty:
        _add_problems(page, view)
        _add_scaling(page, view)
        add_profiles(page, view)
    page.heading("Every solver")
    caption = "Medians over all seeds, where a missed target counts as infinite"
    page.table("summary", analysis.summary(view.runs), caption)
    add_appendix(page, view)
    page.write(folder / PAGE)
    return overall
