"""The form in which the exact methods take a transport problem and report their progress."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import Cheapest, Geometry, Shortlists
from bench_ot._geometry.meter import Meter, ScaledMeter
from bench_ot._geometry.protocols import HasRows
from bench_ot._support.arrays import Floats, shaved
from bench_ot._support.pairs import Pairs

# A mass below ROUNDOFF_SHARE of its point's, and below ROUNDOFF of the total, is rounding error.
ROUNDOFF_SHARE, ROUNDOFF = 1e-9, 4e-15
SHARP = 1e-10  # a duality gap, relative to the costs in use, that the referee always accepts


class TransportLp(NamedTuple):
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

    def shortlists(self, g: Floats, count: int) -> Shortlists:
        assert isinstance(self.geometry, HasRows)
        self.meter.charge(1)
        return self.geometry.shortlists(g, count, self.threads)

    def c_transform(self, g: Floats) -> Floats:
        self.meter.charge(1)
        return self.geometry.c_transform(g[None])[0]

    def smaller(self, geometry: Geometry, a: Floats, b: Floats) -> "TransportLp":
        """Returns a problem whose passes are charged in proportion to its size."""
        meter = ScaledMeter(self.meter, len(a) * len(b) / (len(self.a) * len(self.b)))
        return TransportLp(geometry, a, b, meter, self.threads)

    def transposed(self) -> "TransportLp":
        return TransportLp(self.geometry.transposed(), self.b, self.a, self.meter, self.threads)


class PrimalDual(NamedTuple):
    """Column potentials, and a plan that may not move all the mass yet."""

    g: Floats
    plan: Pairs


PrimalDuals = Generator[PrimalDual, None, PrimalDual]
"""A method yields its current solution now and then, and returns the optimum."""


def completed(steps: PrimalDuals) -> PrimalDual:
    """Runs a method to its end."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        last: PrimalDual = end.value
        return last


def mapped(steps: PrimalDuals, read: Callable[[PrimalDual], PrimalDual]) -> PrimalDuals:
    """Passes on the solutions of an equivalent problem, as `read` turns them into this one's."""
    try:
        while True:
            yield read(next(steps))
    except StopIteration as end:
        return read(end.value)


def by_columns(
    lp: TransportLp, g: Floats | None, solve: Callable[[TransportLp, Floats | None], PrimalDuals]
) -> PrimalDuals:
    """Solves the transposed problem."""
    transposed = lp.transposed()

    def read(solution: PrimalDual) -> PrimalDual:
        f, plan = solution
        return PrimalDual(shaved(transposed.c_transform(f), lp.b), plan.transposed())

    return mapped(solve(transposed, None if g is None else lp.c_transform(g)), read)


def typical_slack(slacks: Floats, costs: Floats) -> float:
    """Returns the median reduced cost above rounding error, or failing that the median cost."""
    sizes = np.abs(costs)
    for values in (slacks[slacks > 1e-12 * sizes], sizes[sizes > 0]):
        if len(values):
            sample = np.sort(values[:: 1 + len(values) // 256])
            return float(sample[len(sample) // 2])
    return 0.0
