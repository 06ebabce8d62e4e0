"""The page for one comparison."""

import dataclasses
from collections.abc import Sequence

from bench_ot._engine.result import Result
from bench_ot._problems.problem import Problem
from bench_ot._report import figures, tables, verdict
from bench_ot._report.page import Page
from bench_ot._study import provenance, records
from bench_ot._support.files import PathLike

LEGEND = (
    "Seconds cover all that a solver does, with the referee off the clock. A pass visits every "
    "cost entry once. The residual is the l1 error of the marginals, the gap a certified bound on "
    "the excess objective, and the error the l1 distance to a far more accurate barycenter."
)


def write(path: PathLike, problem: Problem, results: Sequence[Result]) -> None:
    table, facts = tables.of_results(results), results[0]._facts
    page = Page("Which solver wins")
    page.paragraph(f"{problem!r}, to {facts.target}.")
    page.paragraph(verdict.sentence(table, table["status"] == "converged"), "verdict")
    page.table("comparison", table)
    page.paragraph(LEGEND)
    page.heading("Inputs")
    inputs = {f"input {a + 1}": x for a, x in enumerate(records.drawable_inputs(problem))}
    if problem._target is not None:
        inputs["input 2"] = records.drawable(problem, problem._target)
    page.figures({"the inputs": figures.gallery(inputs)})
    barycenters = {}
    for result in results:
        if result.barycenter is not None:
            name = result.solver if result.converged else f"{result.solver} (not converged)"
            barycenters[name] = records.drawable(problem, result.barycenter)
    if barycenters:
        page.heading("Barycenters")
        page.figures({"each solver's barycenter": figures.gallery(barycenters)})
    page.heading("Convergence")
    traces: dict[str, list[figures.Trace]] = {}
    for result in results:
        traces.setdefault(result.solver, []).append(list(map(dataclasses.asdict, result.trace)))
    styles, measure = figures.Styles(traces), facts.target.split()[0].replace("the", "gap")
    titles = {unit: f"{measure} against {unit}" for unit in ("passes", "seconds")}
    page.figures(
        {t: figures.convergence(t, traces, unit, measure, styles) for unit, t in titles.items()}
    )
    page.paragraph(f"Page made by {provenance.describe(provenance.environment(facts.threads))}.")
    page.write(path)
