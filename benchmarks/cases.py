"""Each of our solvers, with the problems and the targets on which its work is tracked."""

import inspect
import os
from dataclasses import dataclass
from typing import Any

import bench_ot as bo

from .installed import converged, made, require

FULL = bool(os.environ.get("BENCH_OT_PAPER_SIZES"))
SIZES = [60, 120, 240, 480, 720, 960] if FULL else [24, 72, 216, 648, 1944]
EPSILONS = [1e-2, 1e-3, 1e-4] if FULL else [1e-2, 3e-3, 1e-3]
USUAL_SIZE, USUAL_EPSILON = SIZES[1], 1e-3
# Each solver takes three of the default sizes: large enough that its time is not all overhead.
QUICK = {"auto", "eta-scaling", "anderson", "coarse", "newton", "lbfgs", "hpd", "pdasgd", "sag"}
QUICK |= {"ibp", "fast-ibp", "aam-bc", "sinkhorn", "sinkhorn-relaxed", "sinkhorn-invariant"}
SLOW = {"mirror-prox", "dual-extrapolation", "lp", "hpr", "mam", "drot", "asgd", "fixed-point"}
# Plain stochastic gradients and the eta = 0 methods converge like 1 / epsilon or slower.
LOOSER = {"sgd-bc": 10, "asgd": 10, "mirror-prox": 10, "dual-extrapolation": 10}
MAX_PASSES, MAX_SECONDS = 100_000, 600 if FULL else 50
WITHOUT_PASSES = {"lp"}
AUTO = "auto eta-scaling anderson coarse newton"
# By kind of problem, and whether eta is 0. The analysed steps are those of the paper's theorem.
SOLVERS = {
    ("barycenter", False): f"{AUTO} pdasgd-bc pdasgd-bc:steps=analysed apgd-bc sgd-bc ibp fast-ibp "
    "aam-bc lbfgs",
    ("barycenter", True): "mirror-prox dual-extrapolation exact lp hpr mam",
    ("transport", False): f"{AUTO} pdasgd pdasmd apdagd apdamd aam apdrcd hpd sinkhorn "
    "sinkhorn-relaxed greenkhorn stochastic-sinkhorn sag asgd lbfgs",
    ("transport", True): "exact lp hpr mam drot",
    ("free", False): "auto fixed-point",
    ("unbalanced", False): "auto sinkhorn sinkhorn-invariant lbfgs pdasgd",
    ("partial", False): "auto sinkhorn lbfgs",
    ("unbalanced-barycenter", False): "auto ibp lbfgs pdasgd-bc",
    ("partial-barycenter", False): "auto ibp pdasgd-bc",
}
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
    # Gauss transforms, from a binned start and from a rough one; trees.
    "auto on clouds:size=30000,eta=2e-3",
    "auto on clouds:size=30000,eta=2e-2,dimension=3",
    "auto on clouds:size=3000,eta=5e-5",
    "auto on free-support:dimension=5",
    "auto on free-support:size=1000,support=200,eta=0",
    # Newton's steps beside mixed ones on short rows; a cost that is kept.
    "auto on samples:size=3000,support=30,eta=1e-2",
    "auto on clouds:size=1500,eta=1e-4,dimension=300",
    # Unequal masses: the coarse correction, Newton's steps and a binned start.
    "auto on unequal-shapes:size=32,eta=5e-4,rho=2",
    "auto on unequal-shapes:size=16,rho=100,dense=true",
    "auto on outliers:size=600,eta=2e-4,dimension=5,rho=1",
    "auto on outliers:size=30000,eta=2e-3",
    "auto on partial-clouds:size=600,eta=5e-4",
    "exact on partial-clouds:size=500,eta=0",
    "auto on partial-shapes:size=32,eta=5e-4,mass=0.95",
    "exact on partial-shapes:size=10,eta=0",
    # Models of the kernel: wide and narrow, and for other kinds of problem.
    "auto on clouds:size=4000,eta=5e-3,dimension=10",
    "auto on clouds:size=2000,eta=2e-4,dimension=50",
    "auto on samples:size=3000,support=2500,eta=3e-3,dimension=10",
    "auto on outliers:size=3000,eta=2e-3,dimension=5,rho=1",
    "auto on partial-clouds:size=3000,eta=2e-3,dimension=5",
    # A power, a sphere and a torus.
    "auto on clouds:size=1200,eta=1e-3,power=1.5",
    "auto on clouds:size=1200,eta=1e-2,metric=haversine",
    "auto on clouds:size=1200,eta=1e-3,period=0.5",
    # Each of its methods. At eta = 0 the target is the optimum.
    "exact on squares:size=32,eta=0,metric=sqeuclidean",
    "exact on squares:size=32,eta=0,metric=cityblock",
    "exact on squares:size=16,eta=0,metric=euclidean",
    "exact on clouds:size=500,eta=0",
    "exact on clouds:size=12000,eta=0",
    "exact on clouds:size=1200,eta=0,dimension=5",
    "exact on clouds:size=20000,eta=0,dimension=1",
    "exact on clouds:size=20000,eta=0,dimension=1,power=1.5",
    "exact on clouds:size=500,eta=0,dimension=1,power=0.25",
    "exact on sparse-costs:size=1000,eta=0",
    "exact on shapes:size=10,eta=0",
    "exact on shapes:size=56,eta=0",
]
HARDER_EPSILON = 1e-4
# Older commits time each run of a comparison once anyway.
ONCE = {"repeats": 1} if "repeats" in inspect.signature(bo.compare).parameters else {}


def _family(kind: str, size: int, exact: bool) -> str:
    if exact and kind == "barycenter":
        return f"random-gaussians:size={size // 3},eta=0"
    return {
        "barycenter": f"random-gaussians:size={size},eta=0.02",
        "transport": f"clouds:size={size},eta={0 if exact else 0.005}",
        "free": f"free-support:size={size},support={size // 6},eta=0.03",
        "unbalanced": f"outliers:size={size},eta=0.005",
        "partial": f"partial-clouds:size={size},eta=0.005",
        "unbalanced-barycenter": f"unequal-shapes:size={round(size**0.5)},eta=0.02",
        "partial-barycenter": f"partial-shapes:size={round(size**0.5)},eta=0.02",
    }[kind]


class Run:
    """One solver on one problem, to one target."""

    def __init__(self, solver: str, family: str, epsilon: float, target: str = "tol") -> None:
        self.solver, self.problem = solver, made(family, seed=3)
        require(solver, self.problem)
        limits = {"max_passes": MAX_PASSES, "max_seconds": MAX_SECONDS, "threads": 1}
        self._options = limits | {target: epsilon * LOOSER.get(solver, 1)}

    def solve(self) -> Any:
        return converged(bo.solve(self.problem, self.solver, **self._options))

    def passes(self) -> float | None:
        """By a comparison, which finds the least budget for solvers that cannot pause."""
        if self.solver in WITHOUT_PASSES:
            return None
        table = bo.compare(self.problem, [self.solver], progress=False, **self._options, **ONCE)
        return converged(table.results[0]).passes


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

    def run(self, size: int = USUAL_SIZE, epsilon: float = USUAL_EPSILON) -> Run:
        family = _family(self.kind, size, self.exact)
        return Run(self.solver, family, epsilon, "gap" if self.exact else "tol")


CASES = {
    f"{solver} ({kind})": Case(solver, kind, exact)
    for (kind, exact), solvers in SOLVERS.items()
    for solver in solvers.split()
}


def harder(name: str) -> Run:
    solver, family = name.split(" on ")
    return Run(solver, family, HARDER_EPSILON)
