"""The page for one comparison."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bench_ot._bench.report import answers, figures, shortfalls, tables, verdict
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.origin import Origin
from bench_ot._bench.report.page import Page
from bench_ot._bench.report.styles import Styles
from bench_ot._bench.report.tables import Cell
from bench_ot._bench.study import provenance, sketches
from bench_ot._engine.outcome import Outcome
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._support.files import PathLike

LEGEND = (
    "Seconds cover all that a solver does, with the referee off the clock. Their spread is that of "
    "repeats and seeds; times within it, or within 10%, tie and share a rank. A pass visits every "
    "cost entry once. The residual is the l1 error of the marginals, the gap a certified bound on "
    "the excess objective, and the error the l1 distance to a far more accurate barycenter."
)


def _instance(problem: Problem, outcomes: Sequence[Outcome], origin: Origin) -> answers.Instance:
    """Sketches only each solver's first answer, since the other seeds' are not drawn."""
    formulation, results = formulation_of(problem), dict[str, dict[str, Any]]()
    for outcome in outcomes:
        if outcome.info.solver not in results and (score := outcome.score):
            result = outcome.info.stored()
            result |= {"objective": score.objective, "residual": score.residual}
            result |= sketches.of_barycenter(outcome, origin.shapes)
            results[outcome.info.solver] = result | sketches.of_answer(outcome, origin.shapes)
    sketch = {"kind": formulation.kind, "eta": problem.eta}
    sketch |= sketches.of_problem(problem, origin.shapes)
    return answers.Instance(
        sketch, [*results.values()], not formulation.has_barycenter, origin.names
    )


def _ranking(table: pd.DataFrame) -> pd.DataFrame:
    """Makes the best times bold, and drops the columns that no solver has a value in."""
    is_best = table["rank"].eq(1).fillna(False)
    pairs = zip(table["seconds"], is_best, strict=True)
    seconds = [Cell(tables.cell(x), bold=True, value=x) if best else x for x, best in pairs]
    solved = table["solved"].where(table["status"] != "declined")
    return table.assign(seconds=pd.Series(seconds, dtype=object), solved=solved).dropna(
        axis="columns", how="all"
    )


def _add_shortfalls(page: Page, outcomes: Sequence[Outcome]) -> None:
    if not (others := [outcome for outcome in outcomes if not outcome.converged]):
        return
    declined = sum(outcome.info.status == "declined" for outcome in others)
    page.heading("Runs that fell short")
    page.paragraph(shortfalls.sentence(len(others) - declined, declined))
    metrics = list(outcomes[0].info.target.bounds) or ["gap"]
    rows = [
        {"solver": each.info.solver, "seed": each.info.seed}
        | shortfalls.row(each.row(), metrics, each.budget)
        for each in others
    ]
    page.table("failures", pd.DataFrame(rows), f"Short of {outcomes[0].info.target}")


def _add_convergence(page: Page, outcomes: Sequence[Outcome], styles: Styles) -> None:
    page.heading("Convergence")
    traces: dict[str, list[figures.Trace]] = {}
    for run in (outcome.info for outcome in outcomes):
        traces.setdefault(run.solver, []).append(list(map(vars, run.trace)))
    metric, name = outcomes[0].info.target.ranked_on, page.options.label
    titles = {unit: f"{name(metric)} against {name(unit)}" for unit in ("passes", "seconds")}
    page.figures(
        {t: figures.convergence(t, traces, unit, metric, styles) for unit, t in titles.items()}
    )


def write(
    path: PathLike,
    problem: Problem,
    all_outcomes: Sequence[Outcome],
    options: PageOptions | None = None,
    origin: Origin | None = None,
) -> None:
    page = Page("Which solver wins", "compare", options, has_exports=False)
    origin = origin or Origin()
    options, solvers = page.options, [outcome.info.solver for outcome in all_outcomes]
    chosen = options.shown_solvers(solvers)
    outcomes = [outcome for outcome in all_outcomes if outcome.info.solver in chosen]
    table, info = tables.of_outcomes(outcomes), outcomes[0].info
    named = table.assign(solver=table["solver"].map(options.label))
    instance = _instance(problem, outcomes, origin)
    page.paragraph(
        verdict.sentence(named, [*named["solver"][named["status"] == "declined"]]), "verdict"
    )
    answers.add_verdict(page, [instance])
    for caution in [*options.omissions(solvers), *verdict.cautions(named)]:
        page.paragraph(caution, "warning")
    page.paragraph(f"{origin.description} {problem!r}, to {info.target}.".strip())
    page.heading("Times")
    page.table("comparison", _ranking(table), "The solvers, the fastest first")
    page.paragraph(LEGEND, "aside")
    page.heading("Transport" if instance.is_pair else "Barycenters")
    answers.add_pictures(page, instance)
    if instance.first_answers:
        page.table("answers", answers.table(instance), "What each solver found")
    _add_convergence(page, outcomes, Styles(solvers, options))
    _add_shortfalls(page, outcomes)
    made_by = provenance.describe(provenance.environment(info.threads))
    page.paragraph(f"Page made by {made_by}.", "aside")
    page.write(path)
