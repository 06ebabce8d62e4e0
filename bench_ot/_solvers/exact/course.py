"""What the exact methods share: how they are given a problem, and how they answer."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import Cheapest, Geometry
from bench_ot._geometry.meter import Meter
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs

# Mass that is below this share of its point's, and of the whole, is what rounding left over.
DUST_SHARE, DUST = 1e-9, 4e-15
SHARP = 1e-10  # of the costs in use: a gap that the referee is sure to accept


class Pose(NamedTuple):
    """A transport problem between positive masses."""

    geometry: Geometry
    a: Floats
    b: Floats
    meter: Meter
    threads: int

    def charge(self, entries: float) -> None:
        self.meter.charge(entries / (len(self.a) * len(self.b)))

    def cheapest(self, g: Floats, count: int) -> Cheapest:
        self.meter.charge(1)
        return self.geometry.cheapest(0, g, count, self.threads)

    def c_transform(self, g: Floats) -> Floats:
        self.meter.charge(1)
        return self.geometry.c_transform(g[None])[0]

    def transposed(self) -> "Pose":
        return Pose(self.geometry.transposed(), self.b, self.a, self.meter, self.threads)


class Standing(NamedTuple):
    """Column potentials, and a plan that may not move all the mass yet."""

    g: Floats
    plan: Pairs


Course = Generator[Standing, None, Standing]
"""Shows where it stands now and then, and returns the optimum."""


def usual_slack(slacks: Floats, costs: Floats) -> float:
    """The median of the reduced costs that are more than rounding; if none is, of the costs."""
    sizes = np.abs(costs)
    for values in (slacks[slacks > 1e-12 * sizes], sizes[sizes > 0]):
        if len(values):
            sample = np.sort(values[:: 1 + len(values) // 256])
            return float(sample[len(sample) // 2])
    return 0.0
