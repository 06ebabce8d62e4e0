"""APDRCD (Guo, Ho and Jordan, 2020): accelerated descent on one dual coordinate at a time."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.coordinates import CoordinateLayout
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import TRANSPORT, Needs, rows_on_demand
from bench_ot._solvers.core.options import Output, tunable
from bench_ot._solvers.core.task import RunningMean, Task


@dataclass(frozen=True)
class Apdrcd(BuiltIn):
    name = "apdrcd"
    needs = Needs(TRANSPORT, [rows_on_demand])
    steps: Literal["tuned", "analysed"] = "tuned"
    output: Output = "last"
    step: float = tunable(0.25, [0.125, 0.25, 0.5, 1, 2])

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        layout, mean = CoordinateLayout(task), RunningMean.if_wanted(task, self.output)
        coordinates = np.flatnonzero(layout.wanted)
        smoothness = 4.0 if self.steps == "analysed" else layout.wanted.max() / self.step
        # Starting with exact row marginals keeps the sums within what the smoothness assumes.
        x = layout.join(task.log_mu - task.row_lse(task.v0), task.v0)
        z, theta = x.copy(), 1.0
        while True:
            for count in task.batches(len(coordinates)):
                draws = coordinates[rng.integers(len(coordinates), size=count)]
                rows = int(np.count_nonzero(draws < task.n))
                task.meter.charge(rows / task.n + (count - rows) / task.k)
                theta = layout.kernel.descend(x, z, draws, theta, smoothness)
            u, v = layout.split(x)
            if mean:
                mean.add(1 / theta, v, u)
            yield task.iterate(v, mean)
