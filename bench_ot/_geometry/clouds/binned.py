"""A large cloud's stand-in on a lattice, whose sweeps take next to no time."""

import math

import numpy as np

from bench_ot._geometry.base import ROUGH_ERROR, Geometry
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.clouds.cloud import LARGE, CloudGeometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.clouds.lattice import Lattice, bulk_of
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.grids.separable_grids import SquaredGrid
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._support.arrays import Floats

NODE_WORK = 0.02  # of a point's in a sweep, times 4 for each dimension that there is less than 3


class Binned:
    """Each cloud may have the lattice about a middle of its own: that changes no balanced plan."""

    def __init__(
        self, lattice: Lattice, sources: list[Floats], targets: Floats, middles: Floats
    ) -> None:
        """The last of the middles is the targets'."""
        self._lattice, self._sources, self._targets = lattice, sources, targets
        self._middles, total = middles, math.prod(lattice.sides)
        self._bins = lattice.bins(targets, middles[-1])
        self._columns = np.flatnonzero(self._bins.fill(np.ones((1, len(targets))), 1))
        spacing = (lattice.spacing,) * len(lattice.sides)
        points = Selection(total), Selection(total, self._columns)
        self.grid = SquaredGrid(SQEUCLIDEAN, lattice.sides, spacing, *points)
        work = NODE_WORK * 4 ** (3 - len(lattice.sides)) * total
        self.share = min(work / (len(sources[0]) + len(targets)), 1.0)  # of a pass

    @classmethod
    def of(
        cls, geometry: Geometry, eta: float, constraint: Floats | None, *, may_shift: bool
    ) -> "Binned | None":
        """Under a constraint, the inputs' shifts must cancel."""
        is_cloud = isinstance(geometry, CloudGeometry | CloudsGeometry) and geometry.coarsens
        if not is_cloud or math.prod(geometry.shape) < LARGE:
            return None
        parts = [geometry.of_input(index) for index in range(geometry.matrices)]
        clouds = [part for part in parts if isinstance(part, CloudGeometry)]
        sources, targets = [cloud.sources for cloud in clouds], clouds[0].targets
        own_middles, radii = map(np.array, zip(*map(bulk_of, [*sources, targets]), strict=True))
        middles = own_middles.copy()
        if not may_shift:
            middles[:] = ((middles - radii).min(axis=0) + (middles + radii).max(axis=0)) / 2
        elif constraint is not None:
            mean = constraint @ middles[:-1] if len(sources) > 1 else middles[0]
            middles[:-1] += middles[-1] - mean
        radii = (radii + np.abs(middles - own_middles)).max(axis=0)
        lattice = Lattice.holding(radii, eta, sum(geometry.shape) * 2.0 ** (len(radii) - 2))
        return lattice and cls(lattice, sources, targets, middles)

    def measures(self, mu: Floats, threads: int) -> Floats:
        groups = [mu] if len(self._sources) == 1 else [own[None] for own in mu]
        parts = zip(self._sources, self._middles, groups, strict=False)
        return np.vstack([self._lattice.bins(x, at).fill(own, threads) for x, at, own in parts])

    def column_masses(self, beta: Floats | None, threads: int) -> Floats | None:
        return None if beta is None else self._bins.fill(beta[None], threads)[0, self._columns]

    def column_lse(self, u: Floats, eta: float, threads: int) -> Floats:
        """At the targets themselves, from each input's row potentials on the lattice."""
        lattice, sums = self._lattice, []
        for index, own in enumerate(u):
            nodes = np.flatnonzero(own > -np.inf)
            places = np.stack(np.unravel_index(nodes, lattice.sides), axis=1, dtype=float)
            places *= lattice.spacing
            shift = self._middles[index % len(self._sources)] - self._middles[-1]
            targets = self._targets - lattice.corner(self._middles[-1])
            operator = CpuOperators(threads, ROUGH_ERROR)(
                CloudGeometry(targets, places, SQEUCLIDEAN)
            )
            lse = operator.row_lse(own[None, nodes], eta)[0]
            sums.append(lse + targets @ (2 * shift / eta))
        return np.array(sums)
