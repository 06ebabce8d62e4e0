"""The lattices on which clouds are binned, for the coarse correction and the coarse start."""

import math
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.grids.hat_functions import FACTOR_SWEEPS, HatFunctions
from bench_ot._geometry.protocols import CoarseSpace
from bench_ot._kernels.clouds.bins import Bins
from bench_ot._support.arrays import Floats

FINEST = 0.5
SPACINGS = (FINEST, 0.67, 0.83, 1.0)  # in units of sqrt(eta)
CONNECTING_SIDE = 0.7  # points in neighbouring cells of this side count as connected
SAMPLE = 4000
OUTLIER_SHARE, MARGIN = 0.005, 0.35  # a box spans these quantiles, widened by that share of itself
MOST_SIDE, NODES_A_POINT = 2000, 8.0


def box_without_outliers(points: Floats) -> tuple[Floats, Floats]:
    """Returns the centre and the half-widths of a box around all of a cloud but its outliers."""
    sample = np.sort(points[:: 1 + len(points) // SAMPLE].T)
    outliers = int(OUTLIER_SHARE * sample.shape[1])
    low, high = sample[:, outliers], sample[:, -1 - outliers]
    margin, padding = MARGIN * (high - low), 0.05 * (sample[:, -1] - sample[:, 0])
    low = np.maximum(low - margin, sample[:, 0] - padding)
    high = np.minimum(high + margin, sample[:, -1] + padding)
    return (low + high) / 2, (high - low) / 2


def is_connected(points: Floats, eta: float) -> bool:
    """Whether the occupied cells of a lattice are connected. It suits only a few dimensions."""
    from scipy import ndimage

    in_cells = [(x - x.min()) / (CONNECTING_SIDE * math.sqrt(eta)) for x in points.T]
    if math.prod(x.max() + 1 for x in in_cells) > NODES_A_POINT * len(points):
        return False
    is_occupied = np.zeros([int(x.max()) + 1 for x in in_cells], dtype=bool)
    is_occupied[tuple(x.astype(np.intp) for x in in_cells)] = True
    return bool(ndimage.label(is_occupied, np.ones([3] * len(in_cells)))[1] == 1)


class Lattice(NamedTuple):
    sides: tuple[int, ...]
    spacing: float

    @classmethod
    def holding(cls, radii: Floats, eta: float, most_nodes: float) -> "Lattice | None":
        """Covers a box, or returns None if so few nodes would not resolve the kernel."""
        for fineness in SPACINGS:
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


class _BinnedColumns(NamedTuple):
    """Moves values between a cloud's points and the lattice, as a `Selection` does on a grid."""

    bins: Bins
    threads: int

    def spread(self, values: Floats, fill: float) -> Floats:
        return self.bins.fill(values, self.threads)

    def gather(self, values: Floats) -> Floats:
        return self.bins.read(values, self.threads)


class TargetBox:
    """The box that holds most of the targets, and the lattices that cover it."""

    def __init__(self, targets: Floats) -> None:
        self._targets, (self._middle, self._radii) = targets, box_without_outliers(targets)

    def lattice(self, eta: float) -> Lattice | None:
        return Lattice.holding(self._radii, eta, NODES_A_POINT * len(self._targets))

    def coarse_space(self, eta: float, inputs: int, threads: int) -> CoarseSpace:
        lattice = self.lattice(eta)
        assert lattice is not None
        points = _BinnedColumns(lattice.bins(self._targets, self._middle), threads)
        spacing = [lattice.spacing] * len(lattice.sides)
        budget = FACTOR_SWEEPS * inputs * len(self._targets) * 4 ** len(lattice.sides)
        return HatFunctions(lattice.sides, spacing, points, eta, budget)
