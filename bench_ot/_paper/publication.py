"""The page of the reproduction: the claims, and the paper's figures with what they leave out."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bench_ot._data import synthetic
from bench_ot._paper import claims, evidence, experiments
from bench_ot._paper.experiments import ANALYSED, PRACTISED, Plan
from bench_ot._report import figures, tables
from bench_ot._report.page import Page
from bench_ot._report.study import UNITS, StudyView
from bench_ot._study import analysis, store
from bench_ot._support.arrays import Floats
from bench_ot._support.files import write_text

TITLE = "An Accelerated Stochastic Variance-Reduced Algorithm for Entropic Wasserstein Barycenters"
LEGEND = "A figure after a solver's name is its time over PDASGD's. Brackets give 95% intervals."
CONVERGENCE = [
    "three Gaussians",
    "four shapes",
    "MNIST threes",
    "DOTmark Shapes",
    "DOTmark Shapes, dense",
]


def _gaussian_curves(view: StudyView, runs: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes, x = figure.add_subplot(xlabel="x", ylabel="mass"), np.linspace(0, 1, runs["n"].iloc[0])
    for measure in view.pictures(runs)[0].values():
        axes.fill_between(x, measure, color="#dddddd")
    mean, deviation = np.mean(synthetic.THREE_MEANS), np.mean(synthetic.THREE_DEVIATIONS)
    exact = np.exp(-0.5 * ((x - mean) / deviation) ** 2)
    axes.plot(x, exact / exact.sum(), ":", color="#555555", label="closed form, eta = 0")
    for solver in ("ibp", ANALYSED):
        for barycenter in view.pictures(runs[runs["solver"] == solver])[1].values():
            axes.plot(x, barycenter, label=solver, markevery=5, **view.styles[solver])
    axes.legend(fontsize=8, frameon=False)
    return figure


def _picture(view: StudyView, problem: str, runs: pd.DataFrame) -> dict[str, Figure]:
    if problem == "three Gaussians":
        return {f"{problem}: barycenters": _gaussian_curves(view, runs)}
    inputs, barycenters = view.pictures(runs[runs["solver"].isin([PRACTISED, "ibp", "auto"])])
    if not barycenters:
        return {}
    mean = {"pixel mean": np.mean(list(inputs.values()), axis=0)}
    return {f"{problem}: barycenters": figures.gallery(inputs | barycenters | mean)}


def _add_figures(page: Page, view: StudyView) -> None:
    for problem in CONVERGENCE:
        if not (runs := view.runs[view.runs["problem"] == problem]).empty:
            runs = runs[runs["eta"] == runs["eta"].min()]
            page.heading(problem[0].upper() + problem[1:])
            page.figures(_picture(view, problem, runs))
            page.figures(
                {
                    f"{problem}: residual against {u}": view.convergence(problem, runs, u)
                    for u in UNITS
                }
            )
    sweep: dict[str, Floats] = {}
    for weight in experiments.SWEEP_WEIGHTS:
        own = view.runs[
            (view.runs["problem"] == f"weight {weight}") & (view.runs["solver"] == PRACTISED)
        ]
        sweep |= {f"weight {weight}": picture for picture in view.pictures(own)[1].values()}
    if sweep:
        page.heading("The weight sweep")
        page.figures({"weight sweep": figures.gallery(sweep)})
    page.heading("Two-marginal timings, and scaling")
    for axis, title, runs in analysis.sweeps(view.runs):
        is_timing = "pairs" in title
        if axis == "n" or not is_timing:
            units = ["seconds"] if is_timing else UNITS
            page.figures(
                {f"{title}: {u}": figures.scaling(title, runs, axis, u, view.styles) for u in units}
            )
    page.heading("Every solver")
    page.table("summary", analysis.summary(view.runs))
    page.export_table("runs", view.all_runs)
    page.bullets(view.setups())


def _tally(table: pd.DataFrame, steps: str) -> str:
    counts = table["verdict"][table["steps"] == steps].str.partition(":")[0].value_counts()
    return ", ".join(f"{verdict}: {count}" for verdict, count in counts.items())


def write(folder: Path, plan: Plan) -> str:
    """Writes the page and claims.md, and returns the claims as text."""
    planned = {run.id for run in plan.runs}
    own_records = [record for record in store.scan(folder)[0] if record["id"] in planned]
    if len(analysis.setups(own_records)) > 1:
        raise ValueError(f"{folder} mixes records of different code or machines; use a new folder")
    view = StudyView(own_records) if own_records else None
    table = claims.judged(view, plan.not_run)
    overall = (
        f"The paper's claims: {_tally(table, claims.PUBLISHED)}. "
        f"Those on speed, with equal tuning: {_tally(table, claims.TUNED)}."
    )
    if plan.quick:
        overall += " With --quick, sizes and seeds are fewer than the settings say."
    page = Page(f"Reproducing Xie, Luo and Huo: {TITLE}", folder)
    page.paragraph(overall, "verdict")
    for caution in view.cautions() if view else []:
        page.paragraph(caution, "warning")
    page.table("claims", table)
    page.paragraph(LEGEND)
    page.bullets([*evidence.RULES, *experiments.SETTINGS])
    if view:
        _add_figures(page, view)
    page.write(folder / "report.html")
    write_text(folder / "claims.md", tables.as_markdown(table))
    lines = (
        f"{row['experiment']}: {row['claim']} ({row['steps']})\n"
        f"    {row['verdict']}; paper: {row['paper']}; ours: {row['ours']}"
        for row in table.to_dict("records")
    )
    return "\n".join([*lines, overall])
