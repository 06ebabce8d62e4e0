"""Stochastic Sinkhorn (Abid and Gower, 2018): Greenkhorn, drawing a row or column by its error."""

from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.scaling.greenkhorn import Greenkhorn
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class StochasticSinkhorn(Greenkhorn):
    name = "stochastic-sinkhorn"
    power: float = tunable(4.0, [0.25, 0.5, 1, 2, 4])

    def _power(self) -> float:
        return self.power

    def _uniforms(self, rng: np.random.Generator, count: int) -> Floats | None:
        return rng.random(count)
