"""GeomLoss's symmetric Sinkhorn with eta-scaling, on PyTorch tensors in float64."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from bench_ot._problems.formulation import Formulation
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import (
    TRANSPORT,
    UNBALANCED,
    Needs,
    Package,
    finite_cost,
    room_for_arrays,
)
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.peers.matrices import cost_builder, torch_threads
from bench_ot._support.waiting import interruptible

DESCENT_SHARE = 0.25  # the share of the iterations in which eta falls to its final value


def _one_rho(formulation: Formulation) -> str | None:
    if isinstance(formulation, UnbalancedFormulation) and len(set(formulation.rho)) > 1:
        return "GeomLoss has one rho for both sides"
    return None


def _rho(formulation: Formulation) -> float | None:
    if isinstance(formulation, UnbalancedFormulation) and not formulation.rho.are_infinite:
        return formulation.rho.rows
    return None


def _annealed(cost: Any, a: Any, b: Any, eta: float, rho: float | None, iterations: int) -> Any:
    from geomloss import ot

    return ot.solve(cost, a=a, b=b, reg=eta, unbalanced=rho, max_iter=iterations).potential_b


def _held(cost: Any, a: Any, b: Any, eta: float, rho: float | None, iterations: int) -> Any:
    """Runs GeomLoss's loop so that it stays at eta, which `ot.solve` reaches only at its end."""
    from geomloss.ot._abstract_solvers import annealing_parameters, sinkhorn_loop
    from geomloss.ot._implementations.matrix import CostMatrices, softmin_dense

    span = max(float(cost.max() - cost.min()), eta)
    scaling = math.exp(math.log(eta / span) / max(DESCENT_SHARE * iterations, 1.0))
    return sinkhorn_loop(
        softmin=softmin_dense,
        log_a_list=[a.log()[None]],
        log_b_list=[b.log()[None]],
        C_list=[CostMatrices(xy=cost[None], yx=cost.T.contiguous()[None])],
        descent=annealing_parameters(
            maxmin_cost=span, eps=eta, rho=rho, n_iter=iterations, scaling=scaling
        ),
        debias=False,
    ).g_ab[0]


@dataclass(frozen=True)
class Geomloss(Restarted):
    name = "geomloss"
    imports = ("geomloss.ot",)
    needs = Needs(
        TRANSPORT + UNBALANCED,
        [_one_rho, finite_cost("GeomLoss needs a finite cost"), lambda f: room_for_arrays(f, 7)],
        package=Package("geomloss", "geomloss"),
        cold_start=TRANSPORT + UNBALANCED,
        libraries=["geomloss", "torch"],
    )
    method: Literal["held", "annealed"] = "held"

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        import torch

        build, routine = cost_builder(task), _held if self.method == "held" else _annealed
        a, b = torch.tensor(task.mu[0]), torch.tensor(task.beta)

        def call() -> Iterate:
            with torch_threads(task.threads):
                g = routine(
                    torch.from_numpy(build()), a, b, task.eta, _rho(task.formulation), iterations
                )
                g = g + task.eta * b.log()  # GeomLoss's potential is relative to b
                return Iterate(potentials=g.numpy())

        return lambda: interruptible(call)
