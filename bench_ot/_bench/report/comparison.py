"""The page for one comparison."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bench_ot._bench.report import answers, figures, shortfalls, tables, verdict
from bench_ot._bench.report.look import Look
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
    """Each solver's first answer is sketched; the other seeds' would not be drawn."""
    formulation, results = formulation_of(problem), dict[str, dict[str, Any]]()
    for outcome in outcomes:
        if outcome.info.solver not in results and (score := outcome.score):
            picture = sketches.barycenter(outcome, origin.shapes)
            packed = {"barycenter": None if picture is None else sketches.pack(picture, "<f8")}
            said = outcome.info.stored() | {
                "objective": score.objective,
                "residual": score.residual,
            }
            results[outcome.info.solver] = (
                said | packed | sketches.of_answer(outcome, origin.shapes)
            )
    facts = {"kind": formulation.kind, "eta": problem.eta}
    facts |= sketches.of_problem(problem, origin.shapes)
    return answers.Instance(
        facts, [*results.values()], not formulation.has_barycenter, origin.names
    )


def _ranking(table: pd.DataFrame) -> pd.DataFrame:
    """With the best times in bold, and without what no solver has."""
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
    measures = list(outcomes[0].info.target.bounds) or ["gap"]
    rows = [
        {"solver": each.info.solver, "seed": each.info.seed}
        | shortfalls.row(each.row(), measures, each.budget)
        for each in others
    ]
    page.table("failures", pd.DataFrame(rows), f"Short of {outcomes[0].info.target}")


def _add_convergence(page: Page, outcomes: Sequence[Outcome], styles: Styles) -> None:
    page.heading("Convergence")
    traces: dict[str, list[figures.Trace]] = {}
    for run in (outcome.info for outcome in outcomes):
        traces.setdefault(run.solver, []).append(list(map(vars, run.trace)))
    measure, name = outcomes[0].info.target.ranked_on, page.look.name
    titles = {unit: f"{name(measure)} against {name(unit)}" for unit in ("passes", "seconds")}
    page.figures(
        {t: figures.convergence(t, traces, unit, measure, styles) for unit, t in titles.items()}
    )


def write(
    path: PathLike,
    problem: Problem,
    every_outcome: Sequence[Outcome],
    look: Look | None = None,
    origin: Origin | None = None,
) -> None:
    page, origin = Page("Which solver wins", command="compare", look=look), origin or Origin()
    look, everyone = page.look, [outcome.info.solver for outcome in every_outcome]
    chosen = look.chosen(everyone)
    outcomes = [outcome for outcome in every_outcome if outcome.info.solver in chosen]
    table, facts = tables.of_outcomes(outcomes), outcomes[0].info
    named = table.assign(solver=table["solver"].map(look.name))
    instance = _instance(problem, outcomes, origin)
    agreement, is_warning = answers.agreement([instance], look)
    cost = "" if is_warning else answers.cost(instance, look)
    page.paragraph(
        verdict.sentence(named, [*named["solver"][named["status"] == "declined"]]), "verdict"
    )
    page.paragraph(cost + agreement, "warning" if is_warning else "verdict")
    for caution in [*look.omissions(everyone), *verdict.cautions(named)]:
        page.paragraph(caution, "warning")
    page.paragraph(f"{origin.description} {problem!r}, to {facts.target}.".strip())
    page.heading("Times")
    page.table("comparison", _ranking(table), "The solvers, the fastest first")
    page.paragraph(LEGEND, "aside")
    page.heading("Transport" if instance.is_pair else "Barycenters")
    answers.add_pictures(page, instance)
    if instance.firsts:
        page.table("answers", answers.table(instance), "What each solver found")
    _add_convergence(page, outcomes, Styles(everyone, look))
    _add_shortfalls(page, outcomes)
    made_by = provenance.describe(provenance.environment(facts.threads))
    page.paragraph(f"Page made by {made_by}.", "aside")
    page.write(path)
