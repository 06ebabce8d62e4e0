"""Compute and compare entropic optimal transport and Wasserstein barycenters on a CPU."""

from bench_ot._api.comparison import Comparison, compare
from bench_ot._api.functions import list_solvers, load, load_study, make_problem, solve
from bench_ot._version import VERSION as __version__
from bench_ot.costs.cloud import PointCloud
from bench_ot.costs.grid import Grid
from bench_ot.engine.result import ConvergenceWarning, Result
from bench_ot.problems import Barycenter, DebiasedBarycenter, Transport
from bench_ot.solvers.finite_sum import pdasgd
from bench_ot.solvers.interface import Iterate, Solver

__all__ = [
    "Barycenter",
    "Comparison",
    "ConvergenceWarning",
    "DebiasedBarycenter",
    "Grid",
    "Iterate",
    "PointCloud",
    "Result",
    "Solver",
    "Transport",
    "__version__",
    "compare",
    "list_solvers",
    "load",
    "load_study",
    "make_problem",
    "pdasgd",
    "solve",
]
