"""`bo.solve(problem)` against other libraries, at residual 1e-5 on one thread."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import bench_ot as bo
from bench_ot._data import dotmark
from bench_ot._engine.referee import Referee
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task
from benchmarks.scripts.timing import best_seconds, figure, geometric_mean, markdown

TOL = 1e-5
IMAGES_SEED = 0
OTHERS = {"ott": "OTT-JAX", "regot": "RegOT", "geomloss": "GeomLoss", "mdot-tnt": "MDOT-TNT"}
REGOT_METHODS = ["splr", "ssns", "sparse_newton", "lbfgs_dual", "newton", "bcd"]


@dataclass(frozen=True)
class Timing:
    seconds: float
    is_lower_bound: bool = False


@dataclass(frozen=True)
class Plain:
    """Our plain iteration, which is also POT's, and OTT's for barycenters: their count."""

    iterations: int
    rate: float  # by how much a late iteration lowers the logarithm of the residual

    @classmethod
    def of(cls, problem: Any) -> "Plain":
        solver = "sinkhorn" if isinstance(problem, bo.Transport) else "ibp"
        trace = bo.solve(problem, solver, tol=TOL, threads=1).trace
        earlier, last = trace[-3], trace[-1]
        rate = math.log(earlier.estimate / last.estimate) / (last.passes - earlier.passes)
        return cls(round(last.passes), rate)


def attempt(problem: Any, peer: Any, iterations: int) -> tuple[float, float]:
    """The seconds of one call and its residual by our referee: inf if it broke down."""
    call = peer.prepare(Task(problem, problem.eta, Meter(), 1), iterations)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        iterate = call()
    seconds = time.perf_counter() - started
    try:
        residual = Referee(formulation_of(problem), problem.eta, 1).score(iterate).residual
    except FloatingPointError:
        return seconds, math.inf
    return seconds, math.inf if residual is None else residual


def time_iterations(problem: Any, name: str, plain: Plain, cap: float) -> Timing:
    """The first of the peer's methods, fastest first, that works; with just enough iterations."""
    for peer in registry.resolve(name).variants(Task(problem, problem.eta, Meter(), 1)):
        few, more = attempt(problem, peer, 4)[0], attempt(problem, peer, 16)[0]
        each = max((more - few) / 12, more / 160)
        if each * plain.iterations > cap:
            seconds, residual = attempt(problem, peer, max(int(cap / each), 1))
            if math.isfinite(residual) or peer.method in ("sinkhorn_log", "lse"):
                return Timing(seconds, is_lower_bound=True)
            continue
        iterations = plain.iterations
        for _ in range(4):
            seconds, residual = attempt(problem, peer, iterations)
            if residual > 10 * TOL:
                break
            missing = math.ceil(math.log(residual / TOL) / plain.rate)
            if abs(missing) <= 0.02 * iterations:
                return Timing(seconds * min(1, 1 + missing / iterations))
            iterations = max(iterations + missing, 1)
    raise RuntimeError(f"no method of {name} solved {problem}")


def time_regot(problem: Any, cap: float) -> Timing:
    """Each method runs once, for as long as the best so far; the referee checks the winner."""
    import regot

    task, best = Task(problem, problem.eta, Meter(), 1), Timing(cap, is_lower_bound=True)
    cost = task.cost.block(0, task.n).copy(order="F")
    for method in REGOT_METHODS:
        peer = registry.resolve(f"regot:method={method}")
        each = attempt(problem, peer, 3)[0] / 3
        affordable = int(best.seconds / each) + 1
        # RegOT's threshold is on the 2-norm, which our l1 residual exceeds at most sqrt(k)-fold.
        options = {"tol": TOL / math.sqrt(task.k), "max_iter": affordable}
        try:
            log = getattr(regot, f"sinkhorn_{method}")(
                cost, task.mu[0], task.beta, task.eta, **options
            )
        except RuntimeError:  # its line search gave up
            continue
        for iterations in (i for i, error in enumerate(log.mar_errs) if error <= TOL / 8):
            seconds, residual = attempt(problem, peer, max(iterations, 1))
            if residual <= TOL and seconds < best.seconds:
                best = Timing(seconds)
            if residual <= TOL or seconds >= best.seconds:
                break
    return best


def time_by_contest(problem: Any, peer: str, cap: float) -> Timing:
    """As in any comparison, which also races a peer's settings."""
    limits = {"tol": TOL, "max_seconds": cap, "threads": 1, "repeats": 3}
    [result] = bo.compare(problem, [peer], progress=False, **limits).results
    if result.status not in ("converged", "max_seconds"):
        raise RuntimeError(f"{peer} on {problem}: {result.status} {result.message}")
    return Timing(result.seconds, is_lower_bound=not result.converged)


def ratio_cell(ratios: dict[str, tuple[float, bool]]) -> str:
    if not ratios:
        return ""
    mean = geometric_mean(ratio for ratio, _ in ratios.values())
    text = ("≥ " if any(bound for _, bound in ratios.values()) else "") + figure(mean)
    if len(ratios) == 1:
        return text
    worst = min(ratios, key=ratios.__getitem__)
    return f"{text} ({'≥ ' if ratios[worst][1] else ''}{figure(ratios[worst][0])}, {worst})"


def row(what: str, problems: dict[str, Any], pot: str, cap: float) -> Sequence[str]:
    ratios: dict[str, dict[str, tuple[float, bool]]] = {peer: {} for peer in (pot, *OTHERS)}
    passes, times = [], []
    for name, problem in problems.items():
        result = bo.solve(problem, tol=TOL, threads=1)
        if not result.converged:
            raise RuntimeError(f"auto did not solve {problem}")
        # A fresh problem each time, so that nothing is left over from the last solve.
        copies = [
            type(problem)(cost=problem.cost, eta=problem.eta, **formulation_of(problem).arguments())
            for _ in range(3)
        ]
        ours = best_seconds(lambda copies=copies: bo.solve(copies.pop(), tol=TOL, threads=1), 3)
        passes.append(result.passes)
        times.append(ours)
        plain = Plain.of(problem)
        for peer, found in ratios.items():
            if registry.why_declined(registry.resolve(peer), problem):
                continue
            if peer == "regot":
                if not what.endswith("dense"):
                    continue
                timing = time_regot(problem, cap / 4)
            elif peer == pot or not isinstance(problem, bo.Transport):
                timing = time_iterations(problem, peer, plain, cap if peer == pot else cap / 4)
            else:
                timing = time_by_contest(problem, peer, cap / 4)
            found[name] = timing.seconds / ours, timing.is_lower_bound
    cells = [
        what,
        f"{problem.eta:.2g}",
        f"{figure(geometric_mean(passes))} ({figure(max(passes))})",
        figure(1e3 * geometric_mean(times)),
        *map(ratio_cell, ratios.values()),
    ]
    print(*cells, sep=" | ", flush=True)
    return cells


def clouds(size: int, dimension: int, share: float = 1e-3) -> Any:
    problem = bo.make_problem("clouds", size=size, dimension=dimension)
    low, high = problem.cost.range
    return bo.Transport(problem.a, problem.b, problem.cost, eta=share * (high - low))


def against_peers() -> str:
    def each_class(family: str, eta: float) -> dict[str, Any]:
        options = {"eta": eta, "seed": IMAGES_SEED}
        return {
            group: bo.make_problem(family, group=group, **options) for group in dotmark.classes()
        }

    images, pairs = "dotmark:size=64", "dotmark-pair:size=32,metric=sqeuclidean,dense=true"
    six, two = "six images, 64 x 64", "two images, 32 x 32, dense"
    rows = [
        row(six, each_class(images, 1e-2), "pot", 10),
        row(six, each_class(images, 2e-3), "pot", 10),
        row(six, each_class(images, 5e-4), "pot", 10),
        row(two, each_class(pairs, 1e-3), "pot", 6),
        row(two, each_class(pairs, 1e-4), "pot:method=sinkhorn_log", 8),
        row("two clouds of 4,000, 2-D", {"": clouds(4000, 2)}, "pot", 30),
        row("two clouds of 4,000, 10-D", {"": clouds(4000, 10)}, "pot", 30),
    ]
    header = [
        "problem",
        "eta",
        "passes (most)",
        "ours, ms",
        "POT",
        *OTHERS.values(),
    ]
    return markdown(header, rows)
