"""The page for one comparison."""

import dataclasses
from collections.abc import Sequence

from bench_ot._engine.outcome import Outcome
from bench_ot._problems.problem import Problem
from bench_ot._report import figures, tables, verdict
from bench_ot._report.page import Page
from bench_ot._study import provenance, records
from bench_ot._support.files import PathLike

LEGEND = (
    "Seconds cover all that a solver does, with the referee off the clock. Their spread is that of "
    "repeats and seeds; times within it, or within 10%, tie and share a rank. A pass visits every "
    "cost entry once. The residual is the l1 error of the marginals, the gap a certified bound on "
    "the excess objective, and the error the l1 distance to a far more accurate barycenter."
)


def write(path: PathLike, problem: Problem, outcomes: Sequence[Outcome]) -> None:
    table, facts = tables.of_outcomes(outcomes), outcomes[0].facts
    page = Page("Which solver wins")
    page.paragraph(f"{problem!r}, to {facts.target}.")
    page.paragraph(verdict.sentence(table), "verdict")
    for caution in verdict.starvation(table):
        page.paragraph(caution, "warning")
    page.table("comparison", table)
    page.paragraph(LEGEND)
    page.heading("Inputs")
    inputs = {f"input {a + 1}": x for a, x in enumerate(records.drawable_inputs(problem))}
    page.figures({"the inputs": figures.gallery(inputs)})
    barycenters = {}
    for outcome in outcomes:
        if (picture := records.drawable_barycenter(outcome)) is not None:
            name = outcome.facts.solver + ("" if outcome.converged else " (not converged)")
            barycenters[name] = picture
    if barycenters:
        page.heading("Barycenters")
        page.figures({"each solver's barycenter": figures.gallery(barycenters)})
    page.heading("Convergence")
    traces: dict[str, list[figures.Trace]] = {}
    for run in (outcome.facts for outcome in outcomes):
        traces.setdefault(run.solver, []).append(list(map(dataclasses.asdict, run.trace)))
    styles, measure = figures.Styles(traces), facts.target.ranked_on
    titles = {unit: f"{measure} against {unit}" for unit in ("passes", "seconds")}
    page.figures(
        {t: figures.convergence(t, traces, unit, measure, styles) for unit, t in titles.items()}
    )
    page.paragraph(f"Page made by {provenance.describe(provenance.environment(facts.threads))}.")
    page.write(path)
