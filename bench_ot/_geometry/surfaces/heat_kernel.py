"""The heat kernel of a mesh at time eta / 4, which stands for exp(-d^2 / eta).

It is the product of s kernels at time eta / (4 s), each a Gaussian in the geodesic distance
(Chernoff's formula). A path of length d is cheapest in s equal steps, so a step only has to reach
the diameter over s, and is sparse. The steps stop at nodes, which are a sample of the vertices if
the steps are wider than the mesh's edges.

Implicit steps with the cotangent Laplacian would be cheaper, but their kernel decays only
exponentially beyond a few times the blur, so their cost is not the squared distance there.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bench_ot._geometry.surfaces.layout import SIDE, Layout
from bench_ot._geometry.surfaces.mesh import Mesh
from bench_ot._kernels.surfaces.scaled_tiles import WIDEST_RANGE, ScaledTiles
from bench_ot._kernels.surfaces.tiles import Tiles
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats

BALANCING_ROUNDS, LEVELLING_ROUNDS = 8, 20
FINEST_ERROR = 1e-14  # of a log-sum-exp; what is dropped at this is lost in rounding
NUDGE = 1e-5  # the step of a central difference


def _padded(values: Floats) -> Floats:
    padding = np.full((len(values), -values.shape[1] % SIDE), -np.inf)
    return np.concatenate([values, padding], axis=1)


def _slope(low: Floats, high: Floats, run: float) -> Floats:
    return np.subtract(high, low, out=np.zeros_like(low), where=low > -np.inf) / run


def _gaussian_areas(mesh: Mesh, eta: float) -> Floats:
    """Returns the integral of exp(-d^2 / eta) around each vertex, interpolated from a sample."""
    centres = np.unique(mesh.nearest_nodes(0.8 * math.sqrt(eta)))
    starts, vertices, distances = mesh.front().balls(centres, 2.5 * math.sqrt(eta), deadline.poll)
    heights = np.exp(-(distances**2) / eta)
    integrals = np.add.reduceat(heights * mesh.areas[vertices], starts[:-1])
    heights **= 4
    weighted = heights * integrals.repeat(np.diff(starts))
    return np.bincount(vertices, weighted) / np.bincount(vertices, heights)


class Step:
    """A Gaussian step between two sets of vertices, in the quickest form that its range allows."""

    def __init__(self, tiles: Tiles, rate: float, *, may_scale: bool = True) -> None:
        self._rate, self.largest_exponent = rate, rate * tiles.largest
        is_scaled = may_scale and rate * tiles.widest_range <= WIDEST_RANGE
        self._tiles = ScaledTiles(tiles, rate, deadline.poll) if is_scaled else tiles.summarise()
        self.nbytes = self._tiles.nbytes

    def row_lse(
        self, v: Floats, error: float = FINEST_ERROR, threads: int = 1, nudge: float = 0.0
    ) -> Floats:
        """A tiny `nudge` multiplies the step's exponents by 1 + nudge."""
        depth = math.log(self._tiles.widest / error)
        if isinstance(self._tiles, ScaledTiles):
            return self._tiles.row_lse(v, nudge, depth, threads, deadline.poll)
        return self._tiles.row_lse(v, self._rate * (1 + nudge), depth, threads, deadline.poll)


class HeatKernel(ABC):
    """A symmetric kernel whose diagonal is about 1. It is immutable, so threads may share it."""

    # The logarithms of the factors between the steps, and of those at both ends.
    _stops: Floats
    _ends: Floats

    def __init__(self, layout: Layout) -> None:
        self._size, self._eta, self._step_eta = layout.mesh.size, layout.eta, layout.step_eta
        memory.require(layout.estimated_bytes, "the surface's kernel", "use a coarser mesh")
        self._unit = layout.mesh.diameter**2  # of the tiles' squared distances
        rate = min(self._unit / layout.step_eta, 1e280)
        tables = layout.tables()
        among_nodes = Tiles(*tables[0].finished(), True, deadline.poll)
        first = last = self._middle = self._middle_step(among_nodes, rate)
        if layout.is_thinned:
            to_nodes = Tiles(*tables[1].finished(), False, deadline.poll)
            last = Step(to_nodes.transposed(deadline.poll), rate)
            first = Step(to_nodes, rate)
        self._steps = [first, *[self._middle] * (layout.steps - 2), last]
        self.nbytes = sum(step.nbytes for step in {first, self._middle, last})
        self._weigh(layout)

    @abstractmethod
    def _middle_step(self, tiles: Tiles, rate: float) -> Step:
        """`rate` is that of the other steps."""

    @abstractmethod
    def _weigh(self, layout: Layout) -> None:
        """Sets the factors."""

    @abstractmethod
    def mean_costs(self, v: Floats, threads: int) -> Floats:
        """Returns the mean squared distance under each row's softmax, for each row of v.

        The mean exponent of some steps is a derivative of the log-sum-exp, so it takes two passes.
        """

    def _through(
        self, v: Floats, nudges: Sequence[float], stops: Floats, error: float, threads: int
    ) -> Floats:
        v, count = _padded(v) + self._ends, len(self._steps)
        for done, (step, nudge) in enumerate(zip(self._steps, nudges, strict=True), 1):
            v = step.row_lse(v, error / count, threads, nudge)
            v += stops if done < count else self._ends
        return v[:, : self._size]

    def row_lse(self, v: Floats, error: float = FINEST_ERROR, threads: int = 1) -> Floats:
        """Returns ln sum_j K_ij exp(v_j) for each row of v, to within `error`."""
        return self._through(v, [0.0] * len(self._steps), self._stops, error, threads)

    @cached_property
    def largest_cost(self) -> float:
        """An upper bound on -eta ln K: the price of the dearest path that the steps allow."""
        stop, end = (-x[x > -np.inf].min() for x in (self._stops, self._ends))
        exponent = sum(step.largest_exponent + stop for step in self._steps) - stop + 2 * end
        return float(self._eta * exponent)


class EqualSteps(HeatKernel):
    def _middle_step(self, tiles: Tiles, rate: float) -> Step:
        return Step(tiles, rate)

    def _weigh(self, layout: Layout) -> None:
        """The steps conserve heat, also where the mesh is curved, uneven or has a border."""
        count, areas = len(layout.nodes), np.log(layout.areas)[None]
        scales = np.zeros_like(areas)
        for _ in range(BALANCING_ROUNDS):
            scales = (scales - self._middle.row_lse(_padded(scales + areas))[:, :count]) / 2
        ends = -self._steps[-1].row_lse(_padded(scales + areas))[:, : self._size]
        ends += np.log(_gaussian_areas(layout.mesh, self._eta)) / 2
        self._stops, self._ends = _padded(2 * scales + areas), _padded(ends)

    def mean_costs(self, v: Floats, threads: int) -> Floats:
        """From x to y the exponents sum to d(x, y)^2 / eta, and at each stop an idle step's."""
        low, high = (self._middle.row_lse(self._stops, nudge=x) for x in (NUDGE, -NUDGE))
        idle = _slope(low, high, 2 * NUDGE)
        low, high = (
            self._through(v, [x] * len(self._steps), self._stops + x * idle, FINEST_ERROR, threads)
            for x in (NUDGE, -NUDGE)
        )
        return (self._eta * _slope(low, high, 2 * NUDGE)).clip(0.0)


class OneWideStep(HeatKernel):
    """The short steps only spread each vertex over the nodes around it."""

    @property
    def _share(self) -> float:
        return 1 - 2 * self._step_eta / self._eta

    def _middle_step(self, tiles: Tiles, rate: float) -> Step:
        return Step(tiles, self._unit / (self._share * self._eta), may_scale=False)

    def _weigh(self, layout: Layout) -> None:
        """Where the nodes' Gaussians add up to a constant, a short step has no drift."""
        first, _, last = self._steps
        count, areas = len(layout.nodes), np.log(layout.mesh.areas)[None]
        self._stops, totals = _padded(np.log(layout.areas)[None]), first.row_lse(_padded(areas))
        sums = last.row_lse(self._stops)[:, : self._size]
        for _ in range(LEVELLING_ROUNDS):  # of Richardson and Lucy's iteration
            ratios = first.row_lse(_padded(areas - sums))
            self._stops[:, :count] += ratios[:, :count] - totals[:, :count]
            sums = last.row_lse(self._stops)[:, : self._size]
        self._ends = _padded(-sums - math.log(self._share) / 2)

    def mean_costs(self, v: Floats, threads: int) -> Floats:
        """The wide step covers its share of the distance, and the short ones add their variance."""
        nudge = 1e-6 * max(self._eta / self._unit, 1.0)  # tiny exponents need a larger one
        low, high = (
            self._through(v, [0.0, x, 0.0], self._stops, FINEST_ERROR, threads) for x in (nudge, 0)
        )
        means = self._eta * _slope(low, high, nudge)
        return ((means - 2 * self._step_eta) / self._share).clip(0.0)
