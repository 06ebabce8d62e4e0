"""Compute and compare exact and entropic optimal transport and Wasserstein barycenters on a CPU.

State a problem, such as `Transport` or `Barycenter`, and give it to `solve` or `compare`. The
examples in the docstrings assume ``import numpy as np`` and ``import bench_ot as bo``.
"""

from bench_ot import _stored_names
from bench_ot._api.comparison import Comparison, compare
from bench_ot._api.divergence import Divergence, divergence
from bench_ot._api.functions import list_solvers, load, load_study, make_problem, solve
from bench_ot._api.many import distances, solve_many
from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._api.tuning import Tuning, tune
from bench_ot._geometry.cloud import PointCloud
from bench_ot._geometry.grid import Grid
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.debiased import DebiasedBarycenter
from bench_ot._problems.free import FreeBarycenter
from bench_ot._problems.partial import PartialTransport
from bench_ot._problems.transport import Transport
from bench_ot._problems.unbalanced import UnbalancedTransport
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenter
from bench_ot._solvers.core.interface import Solver
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.external.program import Program
from bench_ot._solvers.stochastic.finite_sum import pdasgd
from bench_ot._version import VERSION as __version__

__all__ = [
    "Barycenter",
    "Comparison",
    "ConvergenceWarning",
    "DebiasedBarycenter",
    "Divergence",
    "FreeBarycenter",
    "Grid",
    "Iterate",
    "PartialTransport",
    "PointCloud",
    "Program",
    "Result",
    "Solver",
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
]

_stored_names.install()
