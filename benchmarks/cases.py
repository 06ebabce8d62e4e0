"""Which problems and targets each registered solver is tracked on. Shared with the CI gate."""

import functools
import inspect
import os
from dataclasses import dataclass
from typing import Any

import bench_ot as bo

FULL = bool(os.environ.get("BENCH_OT_PAPER_SIZES"))
SIZES = [60, 120, 240, 480, 720, 960] if FULL else [24, 72, 216, 648, 1944]
EPSILONS = [1e-2, 1e-3, 1e-4] if FULL else [1e-2, 3e-3, 1e-3]
USUAL_SIZE, USUAL_EPSILON = SIZES[1], 1e-3
GATE_SIZES = [72, 144]
# Each solver takes three of the default sizes: large enough that its time is not all overhead.
QUICK = {"auto", "eta-scaling", "anderson", "coarse", "newton", "lbfgs", "hpd", "pdasgd", "sag"}
QUICK |= {"ibp", "fast-ibp", "aam-bc", "sinkhorn", "sinkhorn-relaxed", "sinkhorn-invariant"}
SLOW = {"mirror-prox", "dual-extrapolation", "lp", "hpr", "mam", "drot", "asgd", "fixed-point"}
ANALYSED = "pdasgd-bc:steps=analysed"  # the steps that the paper's theorem is about
# Plain stochastic gradients and the eta = 0 methods converge like 1 / epsilon or slower.
LOOSER = {"sgd-bc": 10, "asgd": 10, "mirror-prox": 10, "dual-extrapolation": 10}
MAX_PASSES, MAX_SECONDS = 100_000, 600 if FULL else 50
PEERS = {"pot", "ott", "regot", "geomloss", "mdot-tnt"}
WITHOUT_PASSES = PEERS | {"lp"}
# The regimes in which auto's parts, PDASGD-BC's steps and the geometry make the difference.
HARDER = [
    "auto on shapes:size=32,eta=5e-4",
    "auto on squares:size=16,eta=3e-4,metric=sqeuclidean,dense=true",
    "pdasgd-bc on gaussians",
    "pdasgd-bc on shapes:size=16,eta=5e-3",
    "pdasgd-bc:steps=practised on gaussians",
    "pdasgd-bc:steps=analysed on gaussians",
    "pdasgd-bc on samples:size=8000,support=40",
    "pdasgd-bc on samples:size=8000,support=40,dimension=10,eta=3e-3",
    "auto on samples:size=15000,support=40",
    "auto on sparse-costs:size=1000,eta=2e-3",
    "auto on squares:size=12,eta=5e-3,metric=chebyshev",
    # The general methods, on problems that are small enough for the kernels.
    "auto:compiled=off on clouds:size=144,eta=5e-3",
    "auto:compiled=off on squares:size=16,eta=3e-4,metric=sqeuclidean,dense=true",
    "exact:compiled=off on clouds:size=144,eta=0",
    "exact:compiled=off on squares:size=16,eta=0,metric=euclidean",
    # Bridges, from a binned start and from a rough one; trees; shortlists.
    "auto on clouds:size=30000,eta=2e-3",
    "auto on clouds:size=30000,eta=2e-2,dimension=3",
    "auto on clouds:size=3000,eta=5e-5",
    "auto on clouds:size=2000,eta=2e-4,dimension=50",
    "auto on free-support:dimension=5",
    # Newton's steps beside mixed ones on short rows; a cost that is kept, and searched for islands.
    "auto on samples:size=3000,support=30,eta=1e-2",
    "auto on clouds:size=1500,eta=1e-4,dimension=300",
    # Unequal masses: the coarse correction, Newton's steps and a binned start.
    "auto on unequal-shapes:size=32,eta=5e-4,rho=2",
    "auto on unequal-shapes:size=16,rho=100,dense=true",
    "auto on outliers:size=600,eta=2e-4,dimension=5,rho=1",
    "auto on outliers:size=30000,eta=2e-3",
    "auto on partial-clouds:size=600,eta=5e-4",
    "exact on partial-clouds:size=500,eta=0",
    # Each of its methods. At eta = 0 the target is the optimum.
    "exact on squares:size=32,eta=0,metric=sqeuclidean",
    "exact on squares:size=32,eta=0,metric=cityblock",
    "exact on squares:size=16,eta=0,metric=euclidean",
    "exact on clouds:size=500,eta=0",
    "exact on clouds:size=20000,eta=0,dimension=1",
    "exact on sparse-costs:size=1000,eta=0",
    "exact on shapes:size=10,eta=0",
]
UNEQUAL = {
    "unbalanced": ("outliers", ["auto", "sinkhorn", "sinkhorn-invariant", "lbfgs", "pdasgd"]),
    "partial": ("partial-clouds", ["auto", "sinkhorn", "lbfgs"]),
    "unbalanced-barycenter": ("unequal-shapes", ["auto", "ibp", "lbfgs", "pdasgd-bc"]),
}
HARDER_EPSILON = 1e-4
# asv also runs these on commits whose comparisons time each run once anyway.
ONCE = {"repeats": 1} if "repeats" in inspect.signature(bo.compare).parameters else {}


def converged(result: Any) -> Any:
    """Raises on a miss, so that asv shows a failure and never a fast time."""
    if not result.converged:
        raise RuntimeError(f"{result.solver} missed its target: {result.status} {result.message}")
    return result


def _problem(kind: str, size: int, exact: bool) -> Any:
    if kind == "barycenter":
        size, eta = (size // 3, 0.0) if exact else (size, 0.02)
        return bo.make_problem("random-gaussians", size=size, eta=eta, seed=3)
    if kind in UNEQUAL:
        side = round(size**0.5) if "barycenter" in kind else size
        return made(UNEQUAL[kind][0], size=side, eta=0.02 if side < size else 0.005, seed=3)
    if kind == "free":
        return made("free-support", size=size, support=size // 6, eta=0.03, seed=3)
    return bo.make_problem("clouds", size=size, eta=0.0 if exact else 0.005, seed=3)


@dataclass(frozen=True)
class Case:
    solver: str
    kind: str
    exact: bool

    @property
    def sizes(self) -> list[int]:
        is_quick = self.solver in QUICK and self.kind != "free"
        first = 2 if is_quick else 0 if self.solver in SLOW else 1
        return SIZES if FULL else SIZES[first : first + 3]

    def problem(self, size: int) -> Any:
        return _problem(self.kind, size, self.exact)

    def _arguments(self, epsilon: float) -> dict[str, Any]:
        target = {"gap" if self.exact else "tol": epsilon * LOOSER.get(self.solver, 1)}
        return target | {"max_passes": MAX_PASSES, "max_seconds": MAX_SECONDS, "threads": 1}

    def solve(self, problem: Any, epsilon: float) -> Any:
        return converged(bo.solve(problem, self.solver, **self._arguments(epsilon)))

    def passes(self, problem: Any, epsilon: float) -> float | None:
        """By a comparison, which finds the least budget for solvers that cannot pause."""
        if self.solver in WITHOUT_PASSES:
            return None
        arguments = self._arguments(epsilon) | ONCE
        comparison = bo.compare(problem, [self.solver], progress=False, **arguments)
        return converged(comparison.results[0]).passes


@functools.cache
def cases() -> dict[str, Case]:
    """Every solver of the installed commit, on each kind of problem that it accepts."""
    found: dict[str, Case] = {}
    for kind in ("barycenter", "transport"):
        for exact in (False, True):
            for solver in bo.list_solvers(_problem(kind, USUAL_SIZE, exact)):
                found.setdefault(f"{solver} ({kind})", Case(solver, kind, exact))
    found[f"{ANALYSED} (barycenter)"] = Case(ANALYSED, "barycenter", False)
    if hasattr(bo, "FreeBarycenter"):
        # POT solves each transport afresh, and would take minutes.
        for solver in sorted({*bo.list_solvers(_problem("free", USUAL_SIZE, False))} - PEERS):
            found[f"{solver} (free)"] = Case(solver, "free", False)
    for kind, (_, solvers) in UNEQUAL.items() if hasattr(bo, "PartialTransport") else ():
        found |= {f"{solver} ({kind})": Case(solver, kind, False) for solver in solvers}
    return found


def lookup(name: str) -> Case:
    if name not in cases():
        raise NotImplementedError(f"this commit has no {name}")  # how asv is told to skip
    return cases()[name]


def made(family: str, **options: Any) -> Any:
    try:
        return bo.make_problem(family, **options)
    except ValueError as error:
        if "unknown family" in str(error) or "unknown grid metric" in str(error):
            raise NotImplementedError(f"this commit has no {family}") from error
        raise


def harder(name: str) -> tuple[Case, Any]:
    solver, family = name.split(" on ")
    if solver.partition(":")[0] not in bo.list_solvers():
        raise NotImplementedError(f"this commit has no {solver}")
    if not hasattr(bo, "solve_many"):  # then the general method is the only one
        solver = solver.removesuffix(":compiled=off")
    return Case(solver, family, exact=False), made(family, seed=3)
