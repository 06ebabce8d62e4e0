"""Adds each experiment's figures and tables to the page, for its claims to link to."""

import numpy as np
import pandas as pd

from bench_ot._bench.families import synthetic
from bench_ot._bench.paper import experiments, findings
from bench_ot._bench.paper.evidence import Evidence
from bench_ot._bench.paper.experiments import ANALYSED, PRACTISED
from bench_ot._bench.report import standings, study
from bench_ot._bench.report.gallery import Tile, gallery
from bench_ot._bench.report.page import Page
from bench_ot._bench.report.plot import Curve, plot
from bench_ot._bench.report.styles import COLOURS, Styles
from bench_ot._bench.report.view import StudyView
from bench_ot._bench.study import analysis

Links = dict[str, str]  # anchors, by the words that link to them
Exhibits = dict[str, Links]  # by a claim's `shown_in`
LINEAR = ("linear", "linear")
WEIGHTS = [f"weight {weight}" for weight in experiments.SWEEP_WEIGHTS]


def _one_figure(anchors: dict[str, str]) -> Links:
    return dict(zip(["figure"], anchors.values(), strict=False))


def _closed_form(page: Page, view: StudyView, title: str, runs: pd.DataFrame) -> Links:
    x = np.linspace(0, 1, runs["n"].iloc[0])
    mean, deviation = np.mean(synthetic.THREE_MEANS), np.mean(synthetic.THREE_DEVIATIONS)
    exact = np.exp(-0.5 * ((x - mean) / deviation) ** 2)
    dotted = {"color": "#555555", "linestyle": ":"}
    curves = [Curve("closed form, eta = 0", dotted, np.column_stack([x, exact / exact.sum()]))]
    for solver in ("ibp", ANALYSED):
        for found in view.pictures(runs[runs["solver"] == solver])[1]:
            style = view.styles[solver] | {"marker": ""}
            curves.append(Curve(solver, style, np.column_stack([x, found])))
    figure = plot(title, ("x", "mass"), curves, view.options, scales=LINEAR)
    return _one_figure(page.figures({f"{title}: the closed form": figure}))


def _pixel_mean(page: Page, view: StudyView, title: str, runs: pd.DataFrame) -> Links:
    inputs, found = view.pictures(runs[runs["solver"] == PRACTISED])
    if not found:
        return {}
    tiles = [Tile(PRACTISED, found[0]), Tile("pixel mean", np.mean(inputs, axis=0))]
    return _one_figure(page.figures({f"{title}: the pixel mean": gallery(tiles, view.options)}))


def _gradient(page: Page, view: StudyView) -> Links:
    exact, differences = findings.directional_derivatives()
    points = np.column_stack([exact, differences])
    line = Curve("equal", {"color": "#555555", "linestyle": ":"}, np.sort(exact)[:, None] * [1, 1])
    style = {"color": COLOURS[2], "linestyle": "", "marker": "o", "markersize": 4}
    curves = [line, Curve("a random direction", style, points[:0], points)]
    labels, title = ("from the gradient", "central differences"), "directional derivatives"
    figure = plot(title, labels, curves, view.options, scales=LINEAR)
    table = pd.DataFrame(points, columns=list(labels)).assign(difference=differences - exact)
    links = _one_figure(page.figures({title: figure}))
    return links | {"rows": page.table("gradient", table, title.capitalize())}


def _weight_sweep(page: Page, view: StudyView) -> Links:
    runs = view.runs[view.runs["problem"].isin(WEIGHTS)]
    if runs.empty:
        return {}
    solver = PRACTISED if PRACTISED in set(runs["solver"]) else runs["solver"].iloc[0]
    by_weight = runs[runs["solver"] == solver].groupby("problem")
    tiles = [Tile(str(name), x) for name, rows in by_weight for x in view.pictures(rows)[1]]
    figures = {"weight sweep": gallery(tiles, view.options)} if tiles else {}
    return _one_figure(page.figures(figures)) | _rows(page, view, "weight sweep", runs)


def _rows(page: Page, view: StudyView, title: str, runs: pd.DataFrame) -> Links:
    caption = f"{title}: medians, where a missed target counts as infinite"
    ends = runs.groupby(keys := [*analysis.SETTING, "solver"])[["residual", "error"]].median()
    table = analysis.summary(runs).join(ends.dropna(axis="columns", how="all"), on=keys)
    return {"rows": page.table(f"rows {title}", table.drop(columns="cpu_seconds"), caption)}


def _equal_work(page: Page, view: StudyView, title: str, runs: pd.DataFrame) -> Links:
    evidence = Evidence(view, runs["problem"].iloc[0])
    solvers = sorted(set(runs["solver"][runs["residual"].notna()]))
    columns = {
        f"{passes:,} passes": [np.median(evidence.residuals_at(x, passes)) for x in solvers]
        for passes in experiments.PASS_BUDGETS
    }
    table = pd.DataFrame({"solver": solvers, **columns})
    caption = f"{title}: residuals at equal work"
    return {"rows": page.table("equal work", table, caption)}


def add(page: Page, view: StudyView, problem: str) -> Exhibits:
    """Figures show the largest size, the smallest eta and the tightest target."""
    runs, title = view.runs[view.runs["problem"] == problem], view.options.label(problem)
    # Transport and barycenter solvers never share a plot, so each group gets the first styles.
    is_alike = view.all_runs["problem"].isin(experiments.PAIR_PROBLEMS) == (
        problem in experiments.PAIR_PROBLEMS
    )
    view.styles = Styles(view.all_runs["solver"][is_alike], view.options)
    hardest = runs[runs["n"] == runs["n"].max()]
    for column in ("eta", "epsilon"):
        hardest = hardest[hardest[column] == hardest[column].min()]
    anchors = study.add_answers(page, view, title, hardest)
    anchors |= study.add_convergence(page, view, title, hardest)
    scaling = {}
    for axis, name, series in analysis.scaling_series(runs, view.options.label):
        if axis == "n" or problem not in experiments.PAIR_PROBLEMS:
            scaling[axis] = study.add_series(page, view, axis, name, series, names_axis=False)
    anchors["speed"] = scaling.get("n", anchors)["seconds"]  # --quick has one size
    anchors["scaling"] = anchors["slope"] = next(iter(scaling.values()), anchors)["passes"]
    found: Exhibits = {key: {"figure": anchor} for key, anchor in anchors.items()}
    if problem == "three Gaussians":
        found["closed form"] = _closed_form(page, view, title, hardest)
    if problem == "MNIST threes":
        found["pixel mean"] = _pixel_mean(page, view, title, hardest)
    entered = view.entered[view.entered["problem"] == problem]
    page.table(f"seconds {title}", standings.table(entered, "seconds"), f"{title}: seconds")
    rows = _rows(page, view, title, runs)
    found = {key: links | rows for key, links in found.items()} | {"": rows}
    if scaling and problem not in experiments.PAIR_PROBLEMS:
        slopes = analysis.slopes(runs, view.options.label)
        caption = f"{title}: slopes"
        if "n" in scaling:
            caption += "; the arithmetic's is that of passes plus 2"
        found["slope"] |= {"slopes": page.table(f"slopes {title}", slopes, caption)}
    if problem == "three Gaussians":
        found["passes"] |= _equal_work(page, view, title, runs)
        found["gradient"] = _gradient(page, view)
    if problem == "four shapes":
        found["weight sweep"] = _weight_sweep(page, view)
    return found
