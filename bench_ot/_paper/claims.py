"""Each claim of the paper, with the rule that judges it from the records."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bench_ot._data import synthetic
from bench_ot._geometry.meter import Meter
from bench_ot._paper import experiments
from bench_ot._paper.experiments import ANALYSED, AVERAGED, FIXED_APGD, PRACTISED, PRACTISED_PDASGD
from bench_ot._report.study import StudyView
from bench_ot._report.tables import cell
from bench_ot._solvers.core.task import Task
from bench_ot._study import analysis, records
from bench_ot._support.arrays import Floats, entropy_sum

FACTOR = 3.0  # the paper leaves its instances open, so a figure holds within this factor
SLOPE_MARGIN = 0.15
RULE = (
    f"An error or a residual holds if ours is at most {FACTOR:g} times the paper's, a count of "
    f"passes if it is within that factor, a slope if it is within {SLOPE_MARGIN}, and "
    '"faster" if the median time is lower at every size and gap.'
)
Finding = tuple[str, bool]


class NotRun(Exception):
    pass


class Evidence:
    """The runs of one problem."""

    def __init__(self, view: StudyView, problem: str) -> None:
        self.view, self._runs = view, view.runs[view.runs["problem"] == problem]

    def runs(self, solver: str, n: int | None = None) -> pd.DataFrame:
        own = self._runs[self._runs["solver"] == solver]
        if n is not None and n not in set(own["n"]):
            raise NotRun(f"it needs n = {n}, which --quick leaves out")
        if own.empty or own["residual"].isna().all():
            raise NotRun(f"{solver} left no result")
        return own if n is None else own[own["n"] == n]

    def barycenter(self, solver: str) -> Floats:
        return records.unpack(
            self.view.records[self.runs(solver)["id"].iloc[0]]["result"]["barycenter"]
        )

    def distance_to_ibp(self, solver: str) -> float:
        return float(np.abs(self.barycenter(solver) - self.barycenter("ibp")).sum())

    def median(self, solver: str, measure: str, n: int | None = None) -> float:
        runs = self.runs(solver, n)
        return float(
            (runs[measure] if measure == "residual" else analysis.cost(runs, measure)).median()
        )

    def slope(self, solver: str, axis: str) -> tuple[float, float, float]:
        runs = self.runs(solver)
        if not runs["converged"].all():
            raise NotRun(f"{solver} missed its target in {(~runs['converged']).sum()} runs")
        x = runs["n"] if axis == "n" else 1 / runs["epsilon"]
        return analysis.fit_slope(x.to_numpy(), runs["passes"].to_numpy())


def is_faster(evidence: Evidence, solver: str, rivals: list[str]) -> Finding:
    def medians(name: str) -> "pd.Series[float]":
        runs = evidence.runs(name)
        return analysis.cost(runs, "seconds").groupby([runs["n"], runs["target"]]).median()

    ratios = {rival: medians(rival) / medians(solver) for rival in rivals}
    text = "; ".join(
        f"{name.split(':')[0]} {r.min():.2g} to {r.max():.2g}" for name, r in ratios.items()
    )
    return f"their time over PDASGD's: {text}", all((ratio > 1).all() for ratio in ratios.values())


def matches_ibp(evidence: Evidence, solver: str, paper: float, n: int | None = None) -> Finding:
    evidence.runs(solver, n)
    distance = evidence.distance_to_ibp(solver)
    return f"{distance:.1e}", distance <= FACTOR * paper


def has_closed_form_mean(evidence: Evidence) -> Finding:
    barycenter, exact = evidence.barycenter(ANALYSED), np.mean(synthetic.THREE_MEANS)
    mean = barycenter @ np.linspace(0, 1, len(barycenter))
    return f"{mean:.5f}, against {exact:g}", bool(abs(mean - exact) < 1e-3)


def gradient_error() -> float:
    """The relative error of the semi-dual's gradient, against central differences."""
    problem, rng, step = synthetic.gaussians(), np.random.default_rng(0), 1e-4
    task = Task(problem, problem.eta, Meter(), 1)
    v = task.project(rng.normal(size=task.v0.shape))
    directions = [task.project(rng.normal(size=v.shape)) for _ in range(20)]
    exact = np.array([np.vdot(task.gradient(task.sweep(v)), way) for way in directions])
    falls = [
        task.sweep(v - step * way).dual - task.sweep(v + step * way).dual for way in directions
    ]
    return float(np.linalg.norm(np.array(falls) / (2 * step) - exact) / np.linalg.norm(exact))


def has_exact_gradient(evidence: Evidence) -> Finding:
    return f"{(error := gradient_error()):.1e}", error <= FACTOR * 1e-8


def leads_at_equal_work(evidence: Evidence) -> Finding:
    ours, *others = (
        evidence.median(solver, "residual") for solver in (ANALYSED, FIXED_APGD, "sgd-bc")
    )
    text = ", ".join(f"{residual:.1e}" for residual in (ours, *others))
    return text, ours <= FACTOR * 1e-5 and ours < others[0] < others[1]


def sweep_matches_ibp(evidence: Evidence) -> Finding:
    problems = (Evidence(evidence.view, f"weight {weight}") for weight in experiments.SWEEP_WEIGHTS)
    worst = max(problem.distance_to_ibp(PRACTISED) for problem in problems)
    return f"at most {worst:.1e} from IBP", worst <= FACTOR * 1.7e-4


def is_sharper_than_mean(evidence: Evidence) -> Finding:
    inputs = evidence.view.pictures(evidence.runs(PRACTISED))[0]
    pictures = evidence.barycenter(PRACTISED), np.mean(list(inputs.values()), axis=0)
    ours, mean = (np.exp(-entropy_sum(picture)) for picture in pictures)
    return f"covers {ours:.0f} pixels, against {mean:.0f}", bool(ours < mean)


def reaches_residual(evidence: Evidence) -> Finding:
    residual = evidence.median(PRACTISED, "residual", 4096)
    return f"{residual:.1e}", residual <= FACTOR * experiments.DOTMARK_TOL


def beats_ibp(evidence: Evidence) -> Finding:
    ours, ibp = (evidence.median(solver, "seconds", 4096) for solver in (PRACTISED, "ibp"))
    return f"{cell(ours)} s, against {cell(ibp)} s", ours < ibp


def has_slope(evidence: Evidence, solver: str, axis: str, paper: float) -> Finding:
    # Arithmetic is passes times m n^2.
    slope, low, high = np.add(evidence.slope(solver, axis), 2 if axis == "n" else 0)
    return f"{slope:.2f} ({low:.2f} to {high:.2f})", bool(abs(slope - paper) <= SLOPE_MARGIN)


def needs_passes(evidence: Evidence, solver: str, paper: float) -> Finding:
    passes = evidence.median(solver, "passes", 960)
    return cell(passes), paper / FACTOR <= passes <= FACTOR * paper


def keeps_its_lead(evidence: Evidence) -> Finding:
    ours, tuned, ibp = (
        evidence.slope(solver, "n")[0] + 2 for solver in (ANALYSED, "apgd-bc", "ibp")
    )
    text = f"PDASGD-BC {ours:.2f}, APGD-BC with backtracking {tuned:.2f}, IBP {ibp:.2f}"
    return text, tuned - ours >= 0.5 - SLOPE_MARGIN


@dataclass(frozen=True)
class Claim:
    problem: str
    statement: str
    paper: str
    settings: str  # what the paper leaves open, and what we chose
    judge: Callable[[Evidence], Finding]


PAIRS = (
    "sides 8 to 32 (DOTmark: ClassicImages, averaged down); dense l1 cost scaled to 1; "
    "the certified gap of the last dual point"
)
GAUSSIANS = "means .25, .5, .75; deviations .05, .08, .06; analysed steps; 3,000 passes"
SHAPES = "our own four shapes; eta 2e-3; practised steps; residual 1e-5"
DOTMARK = "the first six images; eta 2e-3; practised steps"
SCALING = "random Gaussians on [0, 1]; residual 1e-3"
TOLERANCE = "the same at n = 120; residuals from 1e-2 to 1e-4"
CLAIMS = [
    *(
        Claim(
            problem, f"PDASGD is faster than APDAGD, AAM and PDASMD, {steps}", "plots", PAIRS, judge
        )
        for problem in ("synthetic pairs", "DOTmark pairs")
        for steps, judge in [
            (
                "with each one's published steps",
                partial(is_faster, solver=PRACTISED_PDASGD, rivals=experiments.PUBLISHED_RIVALS),
            ),
            ("all tuned alike", partial(is_faster, solver="pdasgd", rivals=experiments.RIVALS)),
        ]
    ),
    Claim(
        "three Gaussians",
        "l1 distance to IBP",
        "1.3e-4",
        GAUSSIANS,
        partial(matches_ibp, solver=ANALYSED, paper=1.3e-4),
    ),
    Claim(
        "three Gaussians", "the mean is the closed form's", "equal", GAUSSIANS, has_closed_form_mean
    ),
    Claim(
        "three Gaussians",
        "finite-difference check",
        "about 1e-8",
        "central differences of 1e-4 eta",
        has_exact_gradient,
    ),
    Claim(
        "three Gaussians",
        "residual at equal work: PDASGD-BC, APGD-BC, SGD-BC",
        "1e-5, 1e-3, 1e-2",
        f"{GAUSSIANS}; APGD-BC's fixed step",
        leads_at_equal_work,
    ),
    Claim(
        "four shapes",
        "l1 distance to IBP",
        "1.7e-4",
        SHAPES,
        partial(matches_ibp, solver=PRACTISED, paper=1.7e-4),
    ),
    Claim(
        "four shapes",
        "a sweep of the weight interpolates two shapes",
        "picture",
        f"{SHAPES}; five weights",
        sweep_matches_ibp,
    ),
    Claim(
        "MNIST threes",
        "the barycenter is sharper than the pixel mean",
        "picture",
        "twelve random threes; eta 1e-3; cover is exp(entropy)",
        is_sharper_than_mean,
    ),
    Claim("DOTmark Shapes", "residual reached", "1.6e-5", DOTMARK, reaches_residual),
    Claim(
        "DOTmark Shapes",
        "l1 distance to IBP",
        "6.7e-4",
        DOTMARK,
        partial(matches_ibp, solver=PRACTISED, paper=6.7e-4, n=4096),
    ),
    Claim(
        "DOTmark Shapes",
        "PDASGD-BC is faster than IBP",
        "93 min, against 206",
        f"{DOTMARK}; both on the grid",
        beats_ibp,
    ),
    Claim(
        "DOTmark Shapes, dense",
        "PDASGD-BC is faster than IBP",
        "93 min, against 206",
        f"{DOTMARK}; both on a matrix",
        beats_ibp,
    ),
    Claim(
        "scaling in n",
        "slope of PDASGD-BC's arithmetic",
        "1.98",
        f"{SCALING}; analysed steps",
        partial(has_slope, solver=ANALYSED, axis="n", paper=1.98),
    ),
    Claim(
        "scaling in n",
        "slope of APGD-BC's arithmetic",
        "2.60",
        f"{SCALING}; the fixed step",
        partial(has_slope, solver=FIXED_APGD, axis="n", paper=2.60),
    ),
    Claim(
        "scaling in n",
        "PDASGD-BC's passes at n = 960",
        "130",
        f"{SCALING}; analysed steps",
        partial(needs_passes, solver=ANALYSED, paper=130),
    ),
    Claim(
        "scaling in n",
        "APGD-BC's passes at n = 960",
        "27,000",
        f"{SCALING}; the fixed step",
        partial(needs_passes, solver=FIXED_APGD, paper=27_000),
    ),
    Claim(
        "scaling in n",
        "the lead of sqrt(n) remains when APGD-BC may backtrack",
        "not tested",
        SCALING,
        keeps_its_lead,
    ),
    Claim(
        "scaling in the tolerance",
        "slope of passes, last snapshot",
        "0.43",
        TOLERANCE,
        partial(has_slope, solver=ANALYSED, axis="tolerance", paper=0.43),
    ),
    Claim(
        "scaling in the tolerance",
        "slope of passes, averaged plans",
        "0.43",
        TOLERANCE,
        partial(has_slope, solver=AVERAGED, axis="tolerance", paper=0.43),
    ),
]


def judged(view: StudyView | None, not_run: dict[str, str]) -> pd.DataFrame:
    rows = []
    for claim in CLAIMS:
        try:
            if view is None or claim.problem in not_run:
                raise NotRun(not_run[claim.problem])
            ours, holds = claim.judge(Evidence(view, claim.problem))
            verdict = "holds" if holds else "does not hold"
        except NotRun as reason:
            ours, verdict = "-", f"not run: {reason}"
        rows.append([claim.problem, claim.statement, claim.paper, ours, verdict, claim.settings])
    return pd.DataFrame(
        rows, columns=["experiment", "claim", "paper", "ours", "verdict", "our settings"]
    )
