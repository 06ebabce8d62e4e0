"""Greenkhorn (Altschuler et al., 2017): rescales the worst row or column."""

import itertools
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.coordinates import CoordinateLayout
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.needs import TRANSPORT, Needs, rows_on_demand
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, log_sum_exp

REFRESH_ROUNDS = 100  # the running sums drift, so they are recomputed this often


@dataclass(frozen=True)
class Greenkhorn(BuiltIn):
    name = "greenkhorn"
    needs = Needs(TRANSPORT, [rows_on_demand])

    def _power(self) -> float:
        return 1.0

    def _uniforms(self, rng: np.random.Generator, count: int) -> Floats | None:
        return None

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        layout, shorter = CoordinateLayout(task), min(task.n, task.k)
        row_lse = task.row_lse(task.v0)
        u = task.log_mu - row_lse if task.is_warm else 0 * row_lse - log_sum_exp(row_lse)
        x = layout.join(u, task.v0)
        for turn in itertools.count():
            if turn % REFRESH_ROUNDS == 0:
                sums = layout.join(*map(np.exp, task.marginals(*layout.split(x))))
                scores = layout.kernel.scores(sums, self._power())
            for count in task.batches(shorter):
                task.meter.charge(count / shorter)
                uniforms = self._uniforms(rng, count)
                rows, columns = layout.kernel.rescale(
                    x, sums, scores, count, uniforms, self._power()
                )
                task.meter.refund(count / shorter - rows / task.n - columns / task.k)
            # The referee makes the row marginals exact, which cancels part of this error.
            error = float(np.abs(sums - layout.wanted).sum())
            yield Iterate(potentials=task.eta * layout.split(x)[1], estimate=error / 2)
            if not scores.any():
                return
