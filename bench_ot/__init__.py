"""Compute and compare exact and entropic optimal transport and Wasserstein barycenters on a CPU.

State a problem, such as `Transport` or `Barycenter`, and give it to `solve` or `compare`. The
examples in the docstrings assume ``import numpy as np`` and ``import bench_ot as bo``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bench_ot._api.divergence import Divergence, divergence
from bench_ot._api.functions import list_solvers, solve
from bench_ot._api.line import wasserstein_1d
from bench_ot._api.many import distances, solve_many
from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._geometry.clouds.point_cloud import PointCloud
from bench_ot._geometry.graphs.graph import Graph
from bench_ot._geometry.grids.grid import Grid
from bench_ot._geometry.surfaces.surface import Surface
from bench_ot._loading import load
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.debiased import DebiasedBarycenter
from bench_ot._problems.free import FreeBarycenter
from bench_ot._problems.partial import PartialTransport
from bench_ot._problems.partial_barycenter import PartialBarycenter
from bench_ot._problems.transport import Transport
from bench_ot._problems.unbalanced import UnbalancedTransport
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenter
from bench_ot._solvers.core.interface import Solver
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.external.program import Program
from bench_ot._solvers.stochastic.finite_sum import pdasgd
from bench_ot._version import VERSION as __version__

if TYPE_CHECKING:
    from bench_ot._bench.comparison import Comparison, compare
    from bench_ot._bench.functions import load_study, make_problem
    from bench_ot._bench.tuning import Tuning, tune

__all__ = [
    "Barycenter",
    "Comparison",
    "ConvergenceWarning",
    "DebiasedBarycenter",
    "Divergence",
    "FreeBarycenter",
    "Graph",
    "Grid",
    "Iterate",
    "PartialBarycenter",
    "PartialTransport",
    "PointCloud",
    "Program",
    "Result",
    "Solver",
    "Surface",
    "Transport",
    "Tuning",
    "UnbalancedBarycenter",
    "UnbalancedTransport",
    "__version__",
    "compare",
    "distances",
    "divergence",
    "list_solvers",
    "load",
    "load_study",
    "make_problem",
    "pdasgd",
    "solve",
    "solve_many",
    "tune",
    "wasserstein_1d",
]

# The benchmark is imported on first use, so that a program that only solves never loads it.
_BENCHMARK_MODULES = {
    "Comparison": "comparison",
    "compare": "comparison",
    "load_study": "functions",
    "make_problem": "functions",
    "Tuning": "tuning",
    "tune": "tuning",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name not in _BENCHMARK_MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"bench_ot._bench.{_BENCHMARK_MODULES[name]}")
        return globals().setdefault(name, getattr(module, name))


def __dir__() -> list[str]:
    return __all__
