"""The translation-invariant Sinkhorn iteration (Sejourne, Vialard and Peyre, 2022)."""

from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import UNBALANCED, Needs
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.scaling.sinkhorn import sinkhorn_steps


@dataclass(frozen=True)
class InvariantSinkhorn(BuiltIn):
    """Each iterate is the scaling iteration's plus the best constant, the sweep's `shift`."""

    name = "sinkhorn-invariant"
    needs = Needs(UNBALANCED)

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        return sinkhorn_steps(task)
