"""The method of averaged marginals (Mimouni, Malisani, Zhu and de Oliveira, 2024)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.splitting.dense_state import DenseState, Snapshot, SplittingMethod, needs
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Mam(SplittingMethod):
    name = "mam"
    needs = needs(1)
    gain: float = tunable(0.3, [0.03, 0.1, 0.3, 1, 3])

    def steps(self, state: DenseState) -> Iterator[Snapshot]:
        task, parts, shares = state.task, state.parts, 1 / state.row_counts
        low, high = task.geometry.range
        rho = self.gain * (state.row_counts.mean() + task.k) * (high - low or 1.0) / task.m
        task.meter.charge(1)
        for a, part in enumerate(parts):
            part.state[:] = -state.weighted_costs(a) / rho
        sums = np.array([part.state.sum(axis=0) for part in parts])

        def snapshot() -> tuple[Floats, list[Floats]]:
            plans = [
                np.maximum(part.state + step, 0.0) for part, step in zip(parts, steps, strict=True)
            ]
            return rho * steps / task.weights[:, None], plans

        while True:
            task.meter.charge(1)
            wanted = shares @ sums / shares.sum() if task.beta is None else task.beta
            steps = (wanted - sums) * shares[:, None]
            for a, part in enumerate(parts):
                part.projected_step(state.mu[a], steps[a], task.weights[a] / rho)
            sums = state.column_sums
            yield snapshot
