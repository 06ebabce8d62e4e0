"""Judges each kind of claim on the records."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from bench_ot._bench.families import synthetic
from bench_ot._bench.paper import evidence as rules
from bench_ot._bench.paper import experiments
from bench_ot._bench.paper.evidence import Estimate, Evidence, Finding, holds_if
from bench_ot._bench.report.tables import cell
from bench_ot._bench.study import analysis
from bench_ot._geometry.meter import Meter
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, entropy_sum


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.2g}" for value in (min(values), max(values))))


def _with_interval(estimate: Estimate) -> str:
    interval = "" if math.isnan(estimate.low) else f" ({estimate.low:.2f} to {estimate.high:.2f})"
    return f"{estimate.mean:.2f}{interval}"


def beats_rivals(evidence: Evidence, solver: str, rivals: Sequence[str]) -> Finding:
    ratios = {rival: evidence.time_ratios(rival, solver, ["n", "target"]) for rival in rivals}
    leads = (f"{name.split(':')[0]} {_span([r.mean for r in rs])}" for name, rs in ratios.items())
    ends = evidence.runs(solver).groupby(["n", "target"])["residual"].median()
    verdict = rules.in_every_case(rules.is_ahead(r) for rs in ratios.values() for r in rs)
    return Finding(f"{'; '.join(leads)}. It ends at residual {_span(list(ends))}", verdict)


def beats_ibp(evidence: Evidence, solver: str) -> Finding:
    etas = sorted(set(evidence.runs(solver, experiments.DOTMARK_SIDE**2)["eta"]))
    ratios = evidence.time_ratios("ibp", solver, ["eta"])
    leads = (
        f"{r.mean:.2g}" + ("" if math.isnan(r.low) else f" ({r.low:.2g} to {r.high:.2g})")
        for r in ratios
    )
    text = "; ".join(f"{lead} at eta {eta:g}" for lead, eta in zip(leads, etas, strict=True))
    return Finding(f"ibp {text}", rules.if_unanimous(map(rules.is_ahead, ratios)))


def agrees_with_ibp(evidence: Evidence, solver: str, paper: float, n: int | None = None) -> Finding:
    """A larger distance than the paper's refutes nothing, since we may have stopped sooner."""
    evidence.runs(solver, n)
    distance = evidence.distance_to_ibp(solver)
    verdict = rules.HOLDS if distance <= paper else rules.OPEN
    return Finding(f"{distance:.1e}", evidence.if_repeated(verdict, solver))


def sweep_agrees_with_ibp(evidence: Evidence, solver: str, paper: float) -> Finding:
    problems = [Evidence(evidence.view, f"weight {weight}") for weight in experiments.SWEEP_WEIGHTS]
    worst = max(problem.distance_to_ibp(solver) for problem in problems)
    verdict = rules.in_every_case(agrees_with_ibp(x, solver, paper).verdict for x in problems)
    return Finding(f"{worst:.1e} from IBP's", verdict)


def has_closed_form_mean(evidence: Evidence, solver: str) -> Finding:
    exact = np.mean(synthetic.THREE_MEANS)
    worst = max(abs(q @ np.linspace(0, 1, len(q)) - exact) for q in evidence.barycenters(solver))
    return Finding(f"off by {worst:.0e}", evidence.if_repeated(holds_if(worst < 1e-3), solver))


@functools.cache
def directional_derivatives() -> tuple[Floats, Floats]:
    """Differentiates the semi-dual in random directions, by its gradient and by differences."""
    problem, rng, step = synthetic.gaussians(), np.random.default_rng(0), 1e-4
    task = Task(problem, problem.eta, Meter(), 1)
    v = task.project(rng.normal(size=task.v0.shape))
    directions = [task.project(rng.normal(size=v.shape)) for _ in range(20)]
    exact = np.array([np.vdot(task.gradient(task.sweep(v)), d) for d in directions])
    changes = [task.sweep(v - step * d).dual - task.sweep(v + step * d).dual for d in directions]
    return exact, np.array(changes) / (2 * step)


def has_exact_gradient(evidence: Evidence) -> Finding:
    exact, differences = directional_derivatives()
    error = np.linalg.norm(differences - exact) / np.linalg.norm(exact)
    return Finding(f"{error:.1e}", holds_if(error <= 1e-8))


def _medians(evidence: Evidence, solvers: Sequence[str], passes: float) -> list[float]:
    return [float(np.median(evidence.residuals_at(solver, passes))) for solver in solvers]


def leads_at_equal_work(evidence: Evidence, solvers: Sequence[str]) -> Finding:
    verdicts, texts = [], []
    for passes in experiments.PASS_BUDGETS:
        ours, *others = (evidence.residuals_at(solver, passes) for solver in solvers)
        theirs = [min(each) for each in others], [max(each) for each in others]
        is_ahead, is_behind = max(ours) < min(theirs[0]), min(ours) > min(theirs[1])
        verdicts.append(rules.HOLDS if is_ahead else rules.FAILS if is_behind else rules.OPEN)
        residuals = ", ".join(f"{r:.0e}" for r in _medians(evidence, solvers, passes))
        texts.append(f"{residuals} at {passes:,}")
    verdict = evidence.if_repeated(rules.if_unanimous(verdicts), *solvers)
    return Finding("; ".join(texts) + " passes", verdict)


def reaches_residuals(
    evidence: Evidence, solvers: Sequence[str], paper: Sequence[float]
) -> Finding:
    ours = _medians(evidence, solvers, experiments.PASS_BUDGETS[-1])
    verdict = rules.in_every_case(map(rules.matches_value, ours, paper))
    verdict = evidence.if_repeated(verdict, *solvers)
    return Finding(", ".join(f"{residual:.1e}" for residual in ours), verdict)


def is_sharper_than_mean(evidence: Evidence, solver: str) -> Finding:
    runs, covers = evidence.runs(solver), []
    for _, rows in runs.groupby("data_seed"):
        inputs, barycenters = evidence.view.pictures(rows)
        covers.append([np.exp(-entropy_sum(x)) for x in (barycenters[0], np.mean(inputs, axis=0))])
    ours, mean = np.median(covers, axis=0)
    verdict = evidence.if_repeated(rules.if_unanimous(holds_if(a < b) for a, b in covers), solver)
    return Finding(f"covers {ours:.0f} pixels, against {mean:.0f}", verdict)


def _slope(evidence: Evidence, solver: str, axis: str) -> tuple[Estimate, float]:
    slopes, swept = evidence.slopes(solver, axis)
    arithmetic = np.add(slopes, 2 if axis == "n" else 0)  # it is passes times m n^2
    return Estimate(*analysis.mean_with_interval(list(arithmetic))), swept


def has_slope(evidence: Evidence, variants: Sequence[str], axis: str, paper: float) -> Finding:
    found = [_slope(evidence, solver, axis) for solver in variants]
    verdict = rules.if_unanimous(rules.matches_slope(s, paper, swept) for s, swept in found)
    return Finding("; ".join(_with_interval(slope) for slope, _ in found), verdict)


def has_slope_at_most(evidence: Evidence, solver: str, paper: float) -> Finding:
    """A slope below the paper's also counts as holding."""
    slope, swept = _slope(evidence, solver, "n")
    capped = Estimate(*np.maximum(slope, paper))
    return Finding(_with_interval(slope), rules.matches_slope(capped, paper, swept))


def leads_by_root_n(evidence: Evidence, solver: str, rival: str, paper: float) -> Finding:
    (ours, swept), (theirs, _) = (evidence.slopes(name, "n") for name in (solver, rival))
    lead = Estimate(*analysis.mean_with_interval(list(np.subtract(theirs, ours))))
    return Finding(_with_interval(lead), rules.matches_slope(lead, paper, swept))


def needs_passes(evidence: Evidence, solvers: Sequence[str], paper: Sequence[float]) -> Finding:
    ours = [analysis.cost(evidence.runs(name, 960), "passes").median() for name in solvers]
    verdict = rules.in_every_case(map(rules.matches_value, ours, paper))
    verdict = evidence.if_repeated(verdict, *solvers)
    return Finding(" and ".join(cell(float(passes)) for passes in ours), verdict)
