"""Iterative Bregman projections (Benamou et al., 2015): Sinkhorn's iteration for barycenters."""

from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Run
from bench_ot._solvers.core.needs import Needs
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.scaling.sinkhorn import plain_steps


@dataclass(frozen=True)
class Ibp(BuiltIn):
    name = "ibp"
    needs = Needs(("barycenter", "debiased"))

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        return plain_steps(task)
