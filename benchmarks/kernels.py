"""The kernels, memory on the matrix-free geometries, and our time beside POT's."""

import warnings

import bench_ot as bo

from .cases import FULL, converged, made

KERNELS = {
    "dense sweep": ("squares:size=32,eta=0.05,dense=true", "sinkhorn", 200),
    "sparse sweep": ("squares:size=32,eta=1e-3,metric=sqeuclidean,dense=true", "sinkhorn", 300),
    "shared sweep": ("shapes:size=32,eta=1e-2,dense=true", "ibp", 60),
    "grid sweep": ("shapes:size=64,eta=2e-3", "ibp", 200),
    "tiled sweep": ("shapes:size=160,eta=1e-4", "ibp", 12),
    "cityblock sweep": ("squares:size=128,eta=1e-3", "sinkhorn", 60),
    "cloud sweep": ("clouds:size=5000,eta=0.05,dimension=4", "sinkhorn", 4),
    "bridged sweep": ("clouds:size=20000,eta=2e-3", "sinkhorn", 4),
    "many-dimensional sweep": ("clouds:size=2000,eta=2e-4,dimension=50", "sinkhorn", 10),
    "tree sweep": ("clouds:size=4000,eta=2e-5", "sinkhorn", 6),
    "sweep of samples": ("samples:size=5000", "ibp", 10),
    "sweep of listed pairs": ("sparse-costs:size=5000", "sinkhorn", 40),
    "euclidean grid sweep": ("squares:size=32,metric=euclidean", "sinkhorn", 60),
    "tilted sweep": ("outliers:size=1000,dimension=4", "sinkhorn", 60),
    "partial sweep": ("partial-clouds:size=1000,dimension=4", "sinkhorn", 30),
    "splitting step": ("random-costs:eta=0,size=400", "hpr", 60),
    "PDASGD-BC epoch": ("shapes:size=32,eta=1e-2", "pdasgd-bc:steps=practised", 30),
    "batched epoch": ("samples:size=20000", "pdasgd-bc", 10),
    "Greenkhorn step": ("squares:size=32,dense=true", "greenkhorn", 40),
}


class Kernels:
    """Nanoseconds for each nominal cost entry, over a fixed number of passes: the best of five."""

    params, param_names = [list(KERNELS)], ["kernel"]
    unit = "ns an entry"

    def setup(self, kernel: str) -> None:
        family, self.solver, self.passes = KERNELS[kernel]
        self.problem = made(family)
        measures = getattr(self.problem, "measures", None) or [self.problem.a]
        self.entries = len(measures) * measures[0].size * self.problem.cost.block(0, 1).size

    def track_ns_per_entry(self, kernel: str) -> float:
        never = {"tol": 0} if self.problem.eta else {"gap": 1e-12}
        with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
            runs = [
                bo.solve(self.problem, self.solver, **never, max_passes=self.passes, threads=1)
                for _ in range(5)
            ]
        if any(run.status == "failed" for run in runs):
            raise RuntimeError(runs[0].message)
        return min(1e9 * run.seconds / (run.passes * self.entries) for run in runs)


class Memory:
    params = [
        ["shapes:size=512,eta=1e-4", "volumes:size=64,eta=1e-3", "clouds:size=50000,eta=1e-2"]
        if FULL
        else ["shapes:size=256,eta=2e-4", "volumes:size=40,eta=2e-3", "clouds:size=8000,eta=1e-2"]
    ]
    param_names, timeout = ["problem"], 900

    def peakmem_auto(self, family: str) -> None:
        converged(bo.solve(bo.make_problem(family), tol=1e-4, threads=1))


class BesidePot:
    """Lower is better. Both run in one process, so most of the machine's noise cancels."""

    params = [["shapes:size=32,eta=4e-3", "squares:size=20,eta=2e-3,metric=sqeuclidean,dense=true"]]
    param_names, unit, timeout = ["problem"], "ratio", 300

    def track_time_over_pot(self, family: str) -> float:
        problem = bo.make_problem(family)
        runs = bo.compare(
            problem, ["auto", "pot"], tol=1e-5, seeds=3, threads=1, progress=False
        ).results
        ours, theirs = ([converged(run).seconds for run in part] for part in (runs[:3], runs[3:]))
        return min(ours) / min(theirs)
