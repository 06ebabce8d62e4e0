"""Clouds in few dimensions, binned on a lattice: their coarse space, and a coarse problem."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.hat_functions import FACTOR_SWEEPS, HatFunctions
from bench_ot._geometry.protocols import CoarseSpace
from bench_ot._kernels.bins import Bins
from bench_ot._support.arrays import Floats

FINEST, COARSEST = 0.5, 1.0  # its spacing, in units of sqrt(eta)
SAMPLE = 4000
STRAY_SHARE, MARGIN = 0.005, 0.35  # points further than this share beyond the bulk are left out
MOST_SIDE = 2000


def bulk_of(points: Floats) -> tuple[Floats, Floats]:
    """The middle and the half-widths of a box that holds all of a cloud but its outliers."""
    sample = np.sort(points[:: 1 + len(points) // SAMPLE].T)
    strays = int(STRAY_SHARE * sample.shape[1])
    low, high = sample[:, strays], sample[:, -1 - strays]
    spare, seen = MARGIN * (high - low), 0.05 * (sample[:, -1] - sample[:, 0])
    low = np.maximum(low - spare, sample[:, 0] - seen)
    high = np.minimum(high + spare, sample[:, -1] + seen)
    return (low + high) / 2, (high - low) / 2


class Lattice(NamedTuple):
    sides: tuple[int, ...]
    spacing: float

    @classmethod
    def holding(cls, radii: Floats, eta: float, most_nodes: float) -> "Lattice | None":
        """None if so few nodes would be too far apart to see the kernel."""
        for fineness in np.linspace(FINEST, COARSEST, 4):
            spacing = fineness * math.sqrt(eta)
            if 2 * radii.max() < MOST_SIDE * spacing:
                sides = tuple(max(math.ceil(2 * radius / spacing), 1) + 1 for radius in radii)
                if math.prod(sides) <= most_nodes:
                    return cls(sides, spacing)
        return None

    def corner(self, middle: Floats) -> Floats:
        return middle - self.spacing * (np.array(self.sides) - 1) / 2

    def bins(self, points: Floats, middle: Floats) -> Bins:
        return Bins(points, self.corner(middle), self.spacing, self.sides)


class _Binned(NamedTuple):
    """Stands where a grid has its selected points."""

    bins: Bins
    threads: int

    def spread(self, values: Floats, fill: float) -> Floats:
        return self.bins.fill(values, self.threads)

    def gather(self, values: Floats) -> Floats:
        return self.bins.read(values, self.threads)


def lattice_for(targets: Floats, eta: float) -> tuple[Lattice, Floats] | None:
    """One with a few nodes for each point at most, and its middle."""
    middle, radii = bulk_of(targets)
    lattice = Lattice.holding(radii, eta, 8.0 * len(targets))
    return lattice and (lattice, middle)


def hats_among(targets: Floats, eta: float, inputs: int, threads: int) -> CoarseSpace:
    found = lattice_for(targets, eta)
    assert found is not None
    lattice, middle = found
    points = _Binned(lattice.bins(targets, middle), threads)
    spacing: Sequence[float] = [lattice.spacing] * len(lattice.sides)
    budget = FACTOR_SWEEPS * inputs * len(targets) * 4 ** len(lattice.sides)
    return HatFunctions(lattice.sides, spacing, points, eta, budget)
