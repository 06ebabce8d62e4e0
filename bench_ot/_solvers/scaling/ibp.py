"""Iterative Bregman projections (Benamou et al., 2015): Sinkhorn's iteration for barycenters."""

from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.auto import sharp_start
from bench_ot._solvers.auto.auto import Auto
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import PARTIAL_BARYCENTER, UNBALANCED_BARYCENTER, Needs
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.scaling.sinkhorn import sinkhorn_steps


@dataclass(frozen=True)
class Ibp(BuiltIn):
    name = "ibp"
    needs = Needs(("barycenter", "debiased", *UNBALANCED_BARYCENTER, *PARTIAL_BARYCENTER))

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        return self._debiased(task) if sharp_start.applies(task) else sinkhorn_steps(task)

    def _debiased(self, task: Task) -> Iterates:
        # From a flat start it would meet any tolerance while the barycenter is still blurred.
        start = yield from Auto().find_sharp_start(task)
        yield from sinkhorn_steps(task, start)
