"""RegOT, a library of second-order methods for transport."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import TRANSPORT, Needs, Package, finite_cost, room_for_arrays
from bench_ot._solvers.core.task import Task


def _fitting_size(formulation: Formulation) -> str | None:
    if min(formulation.reduced.geometry.shape) < 2:
        return "RegOT needs at least two points a side"
    return room_for_arrays(formulation, 6)


@dataclass(frozen=True)
class Regot(Restarted):
    name = "regot"
    needs = Needs(
        TRANSPORT,
        [finite_cost("RegOT needs a finite cost"), _fitting_size],
        package=Package("regot", "regot"),
        cold_start=True,
    )
    method: Literal["splr", "ssns", "sparse_newton", "newton", "lbfgs_dual", "bcd"] = "splr"

    def load(self) -> None:
        importlib.import_module("regot")

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        import regot

        method = getattr(regot, f"sinkhorn_{self.method}")
        cost = np.asfortranarray(task.geometry.matrix())

        def call() -> Iterate:
            result = method(cost, task.mu[0], task.beta, task.eta, tol=0.0, max_iter=iterations)
            return Iterate(potentials=np.r_[result.dual[task.n :], 0.0][: task.k])

        return call
