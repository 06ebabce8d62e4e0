"""The paper's claims. Each is judged with the published step sizes, and some also with tuning."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd

from bench_ot._bench.paper import experiments, findings
from bench_ot._bench.paper.evidence import Evidence, Finding, NotRun
from bench_ot._bench.paper.experiments import (
    ANALYSED,
    AVERAGED,
    FIXED_APGD,
    PRACTISED,
    PRACTISED_PDASGD,
)
from bench_ot._bench.report.view import StudyView

PUBLISHED, TUNED = "published", "equal tuning"
Judge = Callable[[Evidence], Finding]


@dataclass(frozen=True)
class Claim:
    """A claim on speed also has a `tuned` judge, which is our addition and is counted separately.

    `shown_in` names the figure or table of its experiment that the claim links to.
    """

    problem: str
    statement: str
    paper: str
    shown_in: str
    published: Judge
    tuned: Judge | None = None


def _against_rivals(problem: str) -> Claim:
    wins = findings.beats_rivals
    return Claim(
        problem,
        "PDASGD is faster than APDAGD, AAM and PDASMD",
        "plots",
        "speed",
        partial(wins, solver=PRACTISED_PDASGD, rivals=experiments.PUBLISHED_RIVALS),
        partial(wins, solver="pdasgd", rivals=experiments.RIVALS),
    )


def _against_ibp(problem: str) -> Claim:
    published, tuned = (partial(findings.beats_ibp, solver=s) for s in (PRACTISED, "pdasgd-bc"))
    return Claim(problem, "PDASGD-BC is faster than IBP", "ibp 2.2", "seconds", published, tuned)


def _agreement(problem: str, solver: str, paper: str, n: int | None = None) -> Claim:
    judge = partial(findings.agrees_with_ibp, solver=solver, paper=float(paper), n=n)
    return Claim(
        problem, "its barycenter is IBP's, to this l1 distance or less", paper, "answers", judge
    )


_TRIO, _TUNED_TRIO = (ANALYSED, FIXED_APGD, "sgd-bc"), ("pdasgd-bc", "apgd-bc", "sgd-bc")
_slope_in_n = partial(findings.has_slope, axis="n")
CLAIMS = [
    *(_against_rivals(name) for name in experiments.PAIR_PROBLEMS),
    _agreement("three Gaussians", ANALYSED, "1.3e-4"),
    Claim(
        "three Gaussians",
        "its mean is the closed form's",
        "equal",
        "closed form",
        partial(findings.has_closed_form_mean, solver=ANALYSED),
    ),
    Claim(
        "three Gaussians",
        "the gradient matches finite differences, to this or less",
        "1e-8",
        "gradient",
        findings.has_exact_gradient,
    ),
    Claim(
        "three Gaussians",
        "at equal work its residual is below APGD-BC's and SGD-BC's",
        "a plot",
        "passes",
        partial(findings.leads_at_equal_work, solvers=_TRIO),
        partial(findings.leads_at_equal_work, solvers=_TUNED_TRIO),
    ),
    Claim(
        "three Gaussians",
        "where those three residuals end",
        "1e-5, 1e-3, 1e-2",
        "passes",
        partial(findings.reaches_residuals, solvers=_TRIO, paper=(1e-5, 1e-3, 1e-2)),
    ),
    _agreement("four shapes", PRACTISED, "1.7e-4"),
    Claim(
        "four shapes",
        "a sweep of the weight interpolates two shapes",
        "a picture",
        "weight sweep",
        partial(findings.sweep_agrees_with_ibp, solver=PRACTISED, paper=1.7e-4),
    ),
    Claim(
        "MNIST threes",
        "the barycenter is sharper than the pixel mean",
        "a picture",
        "pixel mean",
        partial(findings.is_sharper_than_mean, solver=PRACTISED),
    ),
    _agreement("DOTmark Shapes, dense", PRACTISED, "6.7e-4", experiments.DOTMARK_SIDE**2),
    _against_ibp("DOTmark Shapes, dense"),
    _against_ibp("DOTmark Shapes"),
    Claim(
        "scaling in n",
        "the slope of PDASGD-BC's arithmetic (with tuning: at most)",
        "1.98",
        "slope",
        partial(_slope_in_n, variants=[ANALYSED], paper=1.98),
        partial(findings.has_slope_at_most, solver="pdasgd-bc", paper=1.98),
    ),
    Claim(
        "scaling in n",
        "the slope of APGD-BC's arithmetic",
        "2.60",
        "slope",
        partial(_slope_in_n, variants=[FIXED_APGD], paper=2.60),
    ),
    Claim(
        "scaling in n",
        "APGD-BC's slope is higher by about a half",
        "0.62",
        "slope",
        partial(findings.leads_by_root_n, solver=ANALYSED, rival=FIXED_APGD, paper=0.62),
        partial(findings.leads_by_root_n, solver="pdasgd-bc", rival="apgd-bc", paper=0.62),
    ),
    Claim(
        "scaling in n",
        "their passes at n = 960",
        "130 and 27,000",
        "scaling",
        partial(findings.needs_passes, solvers=(ANALYSED, FIXED_APGD), paper=(130, 27_000)),
    ),
    Claim(
        "scaling in the tolerance",
        "the slope of its passes (last snapshot; averaged plans)",
        "0.43",
        "slope",
        partial(findings.has_slope, variants=[ANALYSED, AVERAGED], axis="tolerance", paper=0.43),
    ),
]


def _judged(judge: Judge, problem: str, view: StudyView | None, not_run: dict[str, str]) -> Finding:
    try:
        if view is None or problem in not_run:
            raise NotRun(not_run[problem])
        return judge(Evidence(view, problem))
    except NotRun as reason:
        return Finding("-", f"not run: {reason}")


def judgements() -> list[tuple[Claim, str, Judge]]:
    """Returns each claim with each of its judges, in the order of the rows of `judged`."""
    both = (
        (c, steps, j) for c in CLAIMS for steps, j in [(PUBLISHED, c.published), (TUNED, c.tuned)]
    )
    return [(claim, steps, judge) for claim, steps, judge in both if judge]


def judged(view: StudyView | None, not_run: dict[str, str]) -> pd.DataFrame:
    rows = [
        [
            claim.problem,
            claim.statement,
            steps,
            claim.paper,
            *_judged(judge, claim.problem, view, not_run),
        ]
        for claim, steps, judge in judgements()
    ]
    return pd.DataFrame(rows, columns=["experiment", "claim", "steps", "paper", "ours", "verdict"])
