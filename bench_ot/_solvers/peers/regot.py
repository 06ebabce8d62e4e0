"""RegOT, a library of second-order methods for transport."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bench_ot._problems.problem import Problem
from bench_ot._solvers.core import libraries
from bench_ot._solvers.core.interface import TRANSPORT, Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task


@dataclass(frozen=True)
class Regot(Restarted):
    name = "regot"
    kinds = TRANSPORT
    warm_starts = False
    method: Literal["splr", "ssns", "sparse_newton", "newton", "lbfgs_dual", "bcd"] = "splr"

    def not_installed(self) -> str | None:
        return libraries.missing("regot", "regot")

    def declines(self, problem: Problem) -> str | None:
        if problem.cost._forbids:
            return "RegOT needs a finite cost"
        if min(problem._reduced.cost._shape) < 2:
            return "RegOT needs at least two points a side"
        return self.not_installed() or libraries.too_large(problem, 6)

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        import regot

        method = getattr(regot, f"sinkhorn_{self.method}")
        cost = np.asfortranarray(libraries.matrix(task))

        def call() -> Iterate:
            result = method(cost, task.mu[0], task.beta, task.eta, tol=0.0, max_iter=iterations)
            return Iterate(potentials=np.r_[result.dual[task.n :], 0.0][: task.k])

        return call
