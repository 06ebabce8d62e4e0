"""A study's report, rebuilt from its records alone."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from bench_ot._report import figures, verdict
from bench_ot._report.comparison import LEGEND
from bench_ot._report.page import Page
from bench_ot._study import analysis, provenance, records
from bench_ot._study.analysis import SETTING
from bench_ot._study.records import Record
from bench_ot._support.arrays import Floats

UNITS = ("passes", "seconds")
VERDICTS_ON_TOP = 12
MOST_FIGURE_PAIRS = 40


class StudyView:
    """Records with their table and their styles, and the figures made from parts of that table."""

    def __init__(self, all_records: Sequence[Record]) -> None:
        self.records = {record["id"]: record for record in all_records}
        self.all_runs = analysis.runs_table(all_records)
        current = self.all_runs[~self.all_runs["superseded"]]
        self.declined = current[current["status"] == "declined"]
        self.runs = current[current["status"] != "declined"]
        self.styles = figures.Styles(self.all_runs["solver"])

    def cautions(self) -> list[str]:
        notes = []
        if len(analysis.setups(list(self.records.values()))) > 1:
            notes.append(
                "These records come from different code or machines. They are not pooled: each "
                "solver is named with its set-up, and seconds compare only within one set-up."
            )
        if crowded := int((self.runs["neighbours"] > 0).sum()):
            notes.append(
                f"{crowded} of {len(self.runs)} runs shared the machine with other runs. "
                "Such neighbours distort seconds, though not passes."
            )
        notes += verdict.starvation(self.runs)
        if changed := sorted(set(self.runs["problem"][self.runs["changed_target"]])):
            notes.append(
                f"On {', '.join(changed)}, every solver was run to the error instead of the "
                "residual, since one of them may give a barycenter without plans."
            )
        if repeated := int(self.all_runs["superseded"].sum()):
            notes.append(f"{repeated} runs were repeated with other limits; the latest count.")
        return notes

    def setups(self) -> list[str]:
        found = analysis.setups(list(self.records.values())).values()
        lines = [f"Set-up {n}: {provenance.describe(facts)}" for n, facts in enumerate(found, 1)]
        used = self.runs[["solver", "libraries"]].drop_duplicates().to_numpy()
        return lines + [f"{solver}: {libraries}" for solver, libraries in used if libraries]

    def convergence(self, title: str, runs: pd.DataFrame, unit: str) -> Figure:
        traces = {
            str(solver): [self.records[run]["result"]["trace"] for run in own["id"]]
            for solver, own in runs.groupby("solver")
        }
        return figures.convergence(title, traces, unit, runs["measure"].iloc[0], self.styles)

    def pictures(self, runs: pd.DataFrame) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The inputs and each solver's barycenter, for the first instance among the runs."""
        inputs, barycenters = {}, {}
        first = runs[runs["data_seed"] == runs["data_seed"].min()].sort_values(["solver", "seed"])
        for run in first.drop_duplicates("solver").to_dict("records"):
            record = self.records[run["id"]]
            if packed := record["result"].get("barycenter"):
                name = run["solver"] + ("" if run["converged"] else " (not converged)")
                barycenters[name] = records.unpack(packed)
                given = enumerate(record["problem"]["inputs"], start=1)
                inputs = {f"input {a}": records.unpack(picture) for a, picture in given}
        return inputs, barycenters


def verdicts(view: StudyView) -> list[str]:
    """An overall sentence, then one for each setting."""
    lines, winners = [], []
    for (problem, n, eta, target), table in analysis.summary(view.runs).groupby(SETTING):
        first = verdict.leaders(table)
        winners += first if len(first) < 2 else ["a tie"]
        lines.append(f"{problem}, n {n}, eta {eta:g}, {target}: {verdict.sentence(table)}")
    counts = ", ".join(
        f"{solver} in {wins}" for solver, wins in pd.Series(winners).value_counts().items()
    )
    solved = f"{int(view.runs['converged'].sum())} of {len(view.runs)} runs reached their target."
    return [f"Fastest, of {len(lines)} settings: {counts or 'nobody'}. {solved}", *lines]


def _add_convergence(page: Page, view: StudyView) -> None:
    page.heading("Convergence")
    page.paragraph("To the tightest target. Lines are medians, and bands span all seeds.")
    groups = list(view.runs.groupby(["problem", "n", "eta", "measure"]))
    for (problem, n, eta, measure), group in groups[:MOST_FIGURE_PAIRS]:
        runs, title = (
            group[group["epsilon"] == group["epsilon"].min()],
            f"{problem}, n {n}, eta {eta:g}",
        )
        page.heading(title, 3)
        page.figures(
            {f"{title}: {measure} against {u}": view.convergence(title, runs, u) for u in UNITS}
        )
        inputs, barycenters = view.pictures(runs)
        if barycenters:
            page.figures({f"{title}: barycenters": figures.gallery(inputs | barycenters)})
    if len(groups) > MOST_FIGURE_PAIRS:
        page.paragraph(f"Only the first {MOST_FIGURE_PAIRS} of {len(groups)} problems are drawn.")


def _add_scaling(page: Page, view: StudyView) -> None:
    if not (sweeps := analysis.sweeps(view.runs)):
        return
    page.heading("Scaling")
    page.paragraph(
        "A cross marks where a run gave up. Slopes are log-log, and the mean over instances. Their "
        f"95% interval needs at least {analysis.LEAST_INSTANCES} instances with different data."
    )
    for axis, title, runs in sweeps[:MOST_FIGURE_PAIRS]:
        drawn = {
            f"{title}: {u} against {axis}": figures.scaling(title, runs, axis, u, view.styles)
            for u in UNITS
        }
        page.figures(drawn)
    if len(sweeps) > MOST_FIGURE_PAIRS:
        page.paragraph(f"Only the first {MOST_FIGURE_PAIRS} of {len(sweeps)} sweeps are drawn.")
    page.table("slopes", analysis.slopes(view.runs))


def add_profiles(page: Page, view: StudyView) -> None:
    page.heading("Profiles")
    page.paragraph(
        "Performance profiles (Dolan and Moré) measure each solver against the best on each "
        "instance, and data profiles (Moré and Wild) against a budget. An instance that a solver "
        "failed, declined or was not entered for is one that it did not solve."
    )
    everyone = pd.concat([view.runs, view.declined])
    solved = analysis.cost_matrix(everyone, "seconds") < float("inf")
    shares = {"solver": solved.columns, "instances": len(solved), "solved": solved.sum().to_numpy()}
    page.table("solved", pd.DataFrame(shares))
    for unit in UNITS:
        costs = analysis.cost_matrix(everyone, unit)
        ratios = costs.div(costs.min(axis=1), axis=0).mask(costs == float("inf"), float("inf"))
        kinds = {"performance": (ratios, f"{unit}, over the best solver's"), "data": (costs, unit)}
        titled = {f"{kind} profile, {unit}": data for kind, data in kinds.items()}
        page.figures(
            {title: figures.profile(title, *data, view.styles) for title, data in titled.items()}
        )


def write(folder: Path, all_records: Sequence[Record], complaints: Sequence[str] = ()) -> str:
    """Writes report.html, figures/ and tables/, and returns the overall verdict."""
    view, page = StudyView(all_records), Page(f"Study: {folder.resolve().name}", folder)
    overall, *settings = verdicts(view)
    page.paragraph(overall, "verdict")
    page.bullets(settings[:VERDICTS_ON_TOP])
    for caution in [*complaints, *view.cautions()]:
        page.paragraph(caution, "warning")
    page.export_table("runs", view.all_runs)
    page.heading("Results")
    page.bullets(settings[VERDICTS_ON_TOP:])
    page.paragraph(f"Medians over all seeds; a missed target counts as infinite. {LEGEND}")
    page.table("summary", analysis.summary(view.runs))
    if not view.runs.empty:
        _add_convergence(page, view)
        _add_scaling(page, view)
        add_profiles(page, view)
    page.heading("Failures")
    failures = pd.concat([view.runs[~view.runs["converged"]], view.declined])
    page.paragraph(f"{len(failures)} runs missed their target or were declined.")
    page.table("failures", failures[[*SETTING, "solver", "data_seed", "seed", "status", "message"]])
    page.heading("Set-up")
    page.bullets(view.setups())
    page.write(folder / "report.html")
    return overall
