"""The records of one experiment, and the rules that turn measured values into verdicts."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench_ot._bench.paper.experiments import DETERMINISTIC
from bench_ot._bench.report.view import StudyView
from bench_ot._bench.study import analysis, sketches
from bench_ot._engine.timings import TOO_CLOSE
from bench_ot._support.arrays import Floats

HOLDS, FAILS, OPEN = "holds", "does not hold", "cannot tell"
FACTOR = 1.5
RULES = [
    f'"Faster" needs a lead of {TOO_CLOSE - 1:.0%}, and a 95% interval over instances that '
    f"excludes a tie. With under {analysis.LEAST_INSTANCES} instances there is no interval.",
    f"Under {analysis.LEAST_INSTANCES} seeds or instances of a stochastic method decide nothing.",
    f"A figure holds within a factor of {FACTOR:g}. Further off, we cannot tell if it rests on a "
    "setting that the paper does not state.",
    "A slope holds if its whole interval changes the work by less than that factor over the range "
    "swept, and does not hold if none of it does.",
    "A claim for every size fails if it clearly fails at one. If settings that the paper does not "
    "state give different verdicts, we cannot tell.",
]


class Finding(NamedTuple):
    ours: str
    verdict: str


class Estimate(NamedTuple):
    mean: float
    low: float  # NaN without enough instances
    high: float


class NotRun(Exception):
    pass


def holds_if(is_true: object) -> str:
    return HOLDS if is_true else FAILS


def in_every_case(verdicts: Iterable[str]) -> str:
    """Combines the verdicts on cases that the claim covers: it fails if any of them fails."""
    found = set(verdicts)
    return FAILS if FAILS in found else HOLDS if found == {HOLDS} else OPEN


def if_unanimous(verdicts: Iterable[str]) -> str:
    """Combines the verdicts under settings that the paper leaves open, which must all agree."""
    found = set(verdicts)
    return found.pop() if len(found) == 1 else OPEN


def is_ahead(ratio: Estimate) -> str:
    """`ratio` is the rival's time over that of the solver which is claimed to be faster."""
    if ratio.low > 1 and ratio.mean >= TOO_CLOSE:
        return HOLDS
    return FAILS if ratio.high < 1 and ratio.mean <= 1 / TOO_CLOSE else OPEN


def matches_value(ours: float, paper: float) -> str:
    return HOLDS if paper / FACTOR <= ours <= paper * FACTOR else OPEN


def matches_slope(slope: Estimate, paper: float, swept: float) -> str:
    margin = math.log(FACTOR) / math.log(swept)
    if paper - margin <= slope.low and slope.high <= paper + margin:
        return HOLDS
    return FAILS if slope.high < paper - margin or slope.low > paper + margin else OPEN


class Evidence:
    """The runs of one problem."""

    def __init__(self, view: StudyView, problem: str) -> None:
        self.view, self._runs = view, view.runs[view.runs["problem"] == problem]

    def runs(self, solver: str, n: int | None = None) -> pd.DataFrame:
        runs = self._runs[self._runs["solver"] == solver]
        if n is not None and n not in set(runs["n"]):
            raise NotRun(f"it needs n = {n}, which --quick leaves out")
        if runs.empty or runs["residual"].isna().all():
            raise NotRun(f"{solver} left no result")
        return runs if n is None else runs[runs["n"] == n]

    def if_repeated(self, verdict: str, *solvers: str) -> str:
        """Returns the verdict, or OPEN if a stochastic solver has too few seeds or instances."""
        stochastic = (self.runs(name) for name in solvers if name not in DETERMINISTIC)
        counts = (len(runs[["fingerprint", "seed"]].drop_duplicates()) for runs in stochastic)
        return verdict if all(count >= analysis.LEAST_INSTANCES for count in counts) else OPEN

    def barycenters(self, solver: str) -> list[Floats]:
        return [self._barycenter(run) for run in self.runs(solver)["id"]]

    def _barycenter(self, run: str) -> Floats:
        if not (packed := self.view.records[run]["result"]["barycenter"]):
            raise NotRun("a run left no barycenter")
        return sketches.unpack(packed).ravel()

    def distance_to_ibp(self, solver: str) -> float:
        """Returns the largest l1 distance to IBP's barycenter, over all seeds and instances."""
        theirs = self.runs("ibp").drop_duplicates("fingerprint")
        pairs = self.runs(solver).merge(theirs, on="fingerprint")[["id_x", "id_y"]].to_numpy()
        return max(float(np.abs(self._barycenter(a) - self._barycenter(b)).sum()) for a, b in pairs)

    def residuals_at(self, solver: str, passes: float) -> list[float]:
        """Returns each seed's least residual within this number of passes."""
        traces = (self.view.records[run]["result"]["trace"] for run in self.runs(solver)["id"])
        within = ([p["residual"] for p in trace if p["passes"] <= passes] for trace in traces)
        return [min((x for x in xs if x is not None), default=math.nan) for xs in within]

    def time_ratios(self, rival: str, solver: str, by: Sequence[str]) -> list[Estimate]:
        """Returns the rival's time over the solver's in each group. A miss costs its time limit."""

        def logs(name: str) -> "pd.Series[float]":
            runs = self.runs(name)
            seconds = runs["seconds"].where(runs["converged"], np.inf).clip(upper=self._limit(runs))
            return (
                pd.Series(np.log(seconds)).groupby([runs[c] for c in (*by, "fingerprint")]).mean()
            )

        groups = (logs(rival) - logs(solver)).dropna().groupby(level=list(by))
        return [Estimate(*np.exp(analysis.mean_with_interval(list(x)))) for _, x in groups]

    def _limit(self, runs: pd.DataFrame) -> float:
        return float(self.view.records[runs["id"].iloc[0]]["run"]["max_seconds"])

    def slopes(self, solver: str, axis: str) -> tuple[list[float], float]:
        """Returns each instance's slope of passes, and the ratio of the largest x to the least."""
        runs = self.runs(solver)
        if not runs["converged"].all():
            raise NotRun(f"{solver} missed its target in {(~runs['converged']).sum()} runs")
        x = runs["n"] if axis == "n" else 1 / runs["epsilon"]
        return analysis.instance_slopes(runs.assign(x=x), "passes"), x.max() / x.min()
