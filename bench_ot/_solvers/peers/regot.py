"""RegOT, a library of second-order methods for transport."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bench_ot._solvers.core.built_in import Restarted, in_own_process
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import TRANSPORT, Needs, Package, finite_cost
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.peers.matrices import two_points_a_side

# RegOT cannot be interrupted. A call that visits up to SHORT entries needs no child process.
SHORT, LEAST_ENTRIES = 1e7, 1e4  # even the smallest iteration costs LEAST_ENTRIES


@dataclass(frozen=True)
class Regot(Restarted):
    name = "regot"
    imports = ("regot",)
    needs = Needs(
        TRANSPORT,
        [finite_cost("RegOT needs a finite cost"), two_points_a_side("RegOT")],
        package=Package("regot", "regot"),
        cold_start=TRANSPORT,
        libraries=["regot"],
    )
    method: Literal["splr", "ssns", "sparse_newton", "newton", "lbfgs_dual", "bcd"] = "splr"

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        import regot

        method = getattr(regot, f"sinkhorn_{self.method}")
        cost = np.asfortranarray(task.geometry.matrix())

        def call() -> Iterate:
            result = method(cost, task.mu[0], task.beta, task.eta, tol=0.0, max_iter=iterations)
            return Iterate(potentials=np.r_[result.dual[task.n :], 0.0][: task.k])

        is_short = iterations * max(cost.size, LEAST_ENTRIES) <= SHORT
        return call if is_short else lambda: in_own_process(task, call)
