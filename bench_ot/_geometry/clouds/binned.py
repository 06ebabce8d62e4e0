"""The problem of the coarse start: large clouds binned on a lattice, where sweeps are quick."""

import math

import numpy as np

from bench_ot._geometry.base import ROUGH_ERROR, Geometry
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.clouds.cloud import LARGE, CloudGeometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.clouds.lattice import Lattice, box_without_outliers
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.grids.separable_grids import SquaredGrid
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._support.arrays import Floats

NODE_WORK = 0.02  # a node's work over a point's in 3-D; it is 4 times more for each axis fewer


class Binned:
    """Each cloud may be centred on the lattice separately, as a shift changes no balanced plan."""

    def __init__(
        self, lattice: Lattice, sources: list[Floats], targets: Floats, middles: Floats
    ) -> None:
        """`middles` has the lattice's centre for each source cloud, and then for the targets."""
        self._lattice, self._sources, self._targets = lattice, sources, targets
        self._middles, total = middles, math.prod(lattice.sides)
        self._bins = lattice.bins(targets, middles[-1])
        self._columns = np.flatnonzero(self._bins.fill(np.ones((1, len(targets))), 1))
        spacing = (lattice.spacing,) * len(lattice.sides)
        points = Selection(total), Selection(total, self._columns)
        self.grid = SquaredGrid(SQEUCLIDEAN, lattice.sides, spacing, *points)
        work = NODE_WORK * 4 ** (3 - len(lattice.sides)) * total
        self.share = min(work / (len(sources[0]) + len(targets)), 1.0)  # one sweep, in passes

    @classmethod
    def of(
        cls, geometry: Geometry, eta: float, constraint: Floats | None, *, may_shift: bool
    ) -> "Binned | None":
        """Returns None if binning does not suit. Under `constraint`, the shifts must cancel."""
        is_cloud = isinstance(geometry, CloudGeometry | CloudsGeometry) and geometry.coarsens
        if not is_cloud or math.prod(geometry.shape) < LARGE:
            return None
        parts = [geometry.of_input(index) for index in range(geometry.matrices)]
        clouds = [part for part in parts if isinstance(part, CloudGeometry)]
        sources, targets = [cloud.sources for cloud in clouds], clouds[0].targets
        boxes = map(box_without_outliers, [*sources, targets])
        box_middles, radii = map(np.array, zip(*boxes, strict=True))
        middles = box_middles.copy()
        if not may_shift:
            middles[:] = ((middles - radii).min(axis=0) + (middles + radii).max(axis=0)) / 2
        elif constraint is not None:
            mean = constraint @ middles[:-1] if len(sources) > 1 else middles[0]
            middles[:-1] += middles[-1] - mean
        radii = (radii + np.abs(middles - box_middles)).max(axis=0)
        lattice = Lattice.holding(radii, eta, sum(geometry.shape) * 2.0 ** (len(radii) - 2))
        return lattice and cls(lattice, sources, targets, middles)

    def measures(self, mu: Floats, threads: int) -> Floats:
        groups = [mu] if len(self._sources) == 1 else list(mu[:, None])
        parts = zip(self._sources, self._middles, groups, strict=False)
        return np.vstack(
            [self._lattice.bins(x, at).fill(masses, threads) for x, at, masses in parts]
        )

    def column_masses(self, beta: Floats | None, threads: int) -> Floats | None:
        return None if beta is None else self._bins.fill(beta[None], threads)[0, self._columns]

    def column_lse(self, u: Floats, eta: float, threads: int) -> Floats:
        """Returns the log-sum-exps at the original targets, from row potentials on the lattice."""
        lattice, sums, operators = self._lattice, [], CpuOperators(threads, ROUGH_ERROR)
        for index, potential in enumerate(u):
            nodes = np.flatnonzero(potential > -np.inf)
            coordinates = np.stack(np.unravel_index(nodes, lattice.sides), axis=1, dtype=float)
            coordinates *= lattice.spacing
            shift = self._middles[index % len(self._sources)] - self._middles[-1]
            targets = self._targets - lattice.corner(self._middles[-1])
            operator = operators(CloudGeometry(targets, coordinates, SQEUCLIDEAN))
            lse = operator.row_lse(potential[None, nodes], eta)[0]
            sums.append(lse + targets @ (2 * shift / eta))
        return np.array(sums)
