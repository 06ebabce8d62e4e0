"""Douglas-Rachford splitting for transport (Mai, Lindbäck and Johansson, 2022)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.needs import TRANSPORT
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.splitting.dense_state import DenseState, Snapshot, SplittingMethod, needs
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Drot(SplittingMethod):
    name = "drot"
    needs = needs(1, TRANSPORT)
    gain: float = tunable(2.0, [0.125, 0.5, 2, 8, 32])

    def steps(self, state: DenseState) -> Iterator[Snapshot]:
        task, [part], [mu], beta = state.task, state.parts, state.mu, state.task.beta
        assert beta is not None
        rho = self.gain / ((task.n + task.k) * (task.geometry.range[1] - state.lowest or 1.0))
        part.state[:] = np.outer(mu, beta)
        u, v, rows, columns = np.zeros(task.n), np.zeros((1, task.k)), mu.copy(), beta.copy()

        def snapshot() -> tuple[Floats, list[Floats]]:
            return v / rho, [part.state]

        while True:
            task.meter.charge(1)
            part.clipped_step(u, v[0], rho)
            [u], v, _ = state.fit([2 * part.row_sums - rows], 2 * state.column_sums - columns)
            rows += mu - part.row_sums
            columns += beta - part.column_sums
            yield snapshot
