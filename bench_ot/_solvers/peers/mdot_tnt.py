"""MDOT-TNT (Kemertas, Farahmand and Jepson, 2025): eta-scaling with truncated Newton steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import TRANSPORT, Needs, Package, finite_cost
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.peers.matrices import cost_builder, torch_threads, two_points_a_side
from bench_ot._support.arrays import entropy_sum
from bench_ot._support.waiting import interruptible

FIRST_GAMMA = 16.0  # MDOT's default first gamma, which is the cost's range over eta
FINEST = 1e-14


@dataclass(frozen=True)
class MdotTnt(Restarted):
    """MDOT takes no iteration count, but stops at the error H / gamma^p. The budget sets p."""

    name = "mdot-tnt"
    imports = ("mdot_tnt",)
    needs = Needs(
        TRANSPORT,
        [finite_cost("MDOT-TNT needs a finite cost"), two_points_a_side("MDOT-TNT")],
        package=Package("mdot_tnt", "mdot-tnt"),
        cold_start=TRANSPORT,
        libraries=["mdot-tnt", "torch"],
    )

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        import torch
        from mdot_tnt.mdot import mdot

        assert task.beta is not None
        build, (low, high) = cost_builder(task), task.geometry.range
        a, b = torch.tensor(task.mu[0]), torch.tensor(task.beta)
        gamma = max((high - low) / task.eta, FIRST_GAMMA)
        entropy = max(min(-entropy_sum(task.mu[0]), -entropy_sum(task.beta)), FINEST)
        power = max(math.log(entropy / max(iterations**-3.0, FINEST), gamma), 0.1)
        unit = gamma * task.eta

        def call() -> Iterate:
            with torch_threads(task.threads):
                cost = (torch.from_numpy(build()) - low).div_(unit)
                _, v, reached, _, _ = mdot(a, b, cost, gamma, FIRST_GAMMA, power)
            return Iterate(potentials=v.numpy() * (unit / reached))

        return lambda: interruptible(call)
