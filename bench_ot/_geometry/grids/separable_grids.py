"""The grids whose cost is a sum over the axes, so that they can be handled axis by axis."""

import math
from abc import abstractmethod

import numpy as np

from bench_ot._geometry.base import GibbsOperator, OperatorFactory
from bench_ot._geometry.clouds import cloud, lattice
from bench_ot._geometry.grids.grid_geometry import GridGeometry
from bench_ot._geometry.grids.hat_functions import FACTOR_SWEEPS, SHORTEST_SIDE, HatFunctions
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.protocols import Coarsenable, CoarseSpace, Separable
from bench_ot._kernels.exact import envelope
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, safe_log

CANCELLED = 1e-9  # a sum this much smaller than its terms has fewer than seven digits left
LONG_SIDE = 2000  # a convolution's work grows with the side, and a cloud's does not


class SeparableGrid(GridGeometry, Separable):
    def c_transform(self, g: Floats) -> Floats:
        values = -self.column_points.spread(g).reshape(-1, *self.sides)
        for side, unit in zip(self.sides, self.unit_costs, strict=True):
            deadline.poll()
            # Each axis in turn is moved from first to last, which restores their order in the end.
            lines, x = np.moveaxis(values, 1, -1), np.arange(float(side))
            flat = np.ascontiguousarray(lines).reshape(-1, side)
            values = envelope.minima(x, x, flat, unit, self.metric.power).reshape(lines.shape)
        return self.row_points.gather(values.reshape(len(g), -1))

    def half_mean_cost_bound(self, weights: Floats) -> float:
        on_grid, total = self.column_points.spread(weights[None], 0.0).reshape(self.sides), 0.0
        for axis, (side, step) in enumerate(zip(self.sides, self.spacing, strict=True)):
            marginal = np.moveaxis(on_grid, axis, 0).reshape(side, -1).sum(axis=1)
            total += self.metric.half_mean_cost_bound(
                np.linspace([0.0], step * (side - 1), side), marginal
            )
        return min(total, self.span / 2)

    def _upper_bilinear(self, x: Floats, y: Floats) -> Floats:
        """Sums x_i y_j (j - i)^power over i < j by cumulative sums, in which nothing cancels."""
        distances = x.cumsum(axis=1).cumsum(axis=1)  # at j, the sum of x_i (j + 1 - i)
        costs = distances if self.metric.power == 1 else 2 * distances.cumsum(axis=1) - distances
        return (costs[:, :-1] * y[:, 1:]).sum(axis=1)

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        left = self.row_points.spread(left, 0.0).reshape(-1, *self.sides)
        right = self.column_points.spread(right, 0.0).reshape(-1, *self.sides)
        result = np.zeros(len(left))
        for axis, unit in enumerate(self.unit_costs):
            others = tuple(other + 1 for other in range(len(self.sides)) if other != axis)
            x, y = left.sum(axis=others), right.sum(axis=others)
            result += unit * (self._upper_bilinear(x, y) + self._upper_bilinear(y, x))
        return result

    def transport_cost(
        self, row_sums: Floats, v: Floats, eta: float, operators: OperatorFactory
    ) -> Floats:
        everything = Selection(self.row_points.total)
        operator = operators(self._between(everything, everything))
        means = self._row_means(operator, self.column_points.spread(v), eta)
        return np.maximum((self.row_points.spread(row_sums, 0.0) * means).sum(axis=1), 0.0)

    @abstractmethod
    def _row_means(self, operator: GibbsOperator, v: Floats, eta: float) -> Floats:
        """Returns each point's mean cost under softmax(v - C / eta), on the full grid."""


class SquaredGrid(SeparableGrid, Coarsenable):
    @property
    def is_long(self) -> bool:
        return max(self.sides) >= LONG_SIDE and len(self.long_sides) <= cloud.FEW_AXES

    def as_flat_cloud(self) -> cloud.CloudGeometry:
        axes = [side > 1 for side in self.sides]
        x, y = (np.ascontiguousarray(each[:, axes]) for each in (self.sources, self.targets))
        return cloud.CloudGeometry(x, y, self.metric)

    def transport_cost(
        self, row_sums: Floats, v: Floats, eta: float, operators: OperatorFactory
    ) -> Floats:
        """Sums pair by pair if almost no mass moves, because the expanded square then cancels."""
        costs = super().transport_cost(row_sums, v, eta, operators)
        sizes = 4 + np.abs(v).mean(axis=1, where=v > -np.inf)
        if (costs > CANCELLED * sizes * self.range[1] * row_sums.sum(axis=1)).all():
            return costs
        return self.as_cloud().transport_cost(row_sums, v, eta, operators)

    def _row_means(self, operator: GibbsOperator, v: Floats, eta: float) -> Floats:
        """Expands the square. No coordinate is negative, so each moment is a log-sum-exp."""
        means, row_lse = np.zeros_like(v), operator.row_lse(v, eta)
        for x in self._coordinates(Selection(v.shape[1])).T:
            first, second = (
                np.exp(operator.row_lse(v + power * safe_log(x), eta) - row_lse) for power in (1, 2)
            )
            means += x * x - 2 * x * first + second
        return means

    def is_connected_at(self, eta: float) -> bool:
        return min(self.shape) == math.prod(self.sides) and 4 * eta >= max(self.unit_costs)

    def gains_from_coarsening(self, eta: float) -> bool:
        # The kernel must not be much narrower than a cell, and a coarser grid must exist.
        return 4 * eta >= min(self.spacing) ** 2 and max(self.sides) >= SHORTEST_SIDE

    def coarse_space(self, eta: float, inputs: int, threads: int = 1) -> CoarseSpace:
        if self.is_long and max(self.spacing) < lattice.FINEST * math.sqrt(eta):
            flat = self.as_flat_cloud()
            if flat.gains_from_coarsening(eta):
                return flat.coarse_space(eta, inputs, threads)
        budget = FACTOR_SWEEPS * inputs * self.column_points.total
        return HatFunctions(self.sides, self.spacing, self.column_points, eta, budget)


class CityblockGrid(SeparableGrid):
    @property
    def exponent_offset(self) -> float:  # type: ignore[override]
        return self.range[1]  # its recursions add a linear ramp along each axis

    def _row_means(self, operator: GibbsOperator, v: Floats, eta: float) -> Floats:
        """Applies the exponential recursion twice, which weights each term by its distance."""

        def from_before(values: Floats, rate: float) -> Floats:
            ramp = rate * np.arange(values.shape[-1])
            sums = np.full_like(values, -np.inf)
            sums[..., 1:] = np.logaddexp.accumulate(values + ramp, axis=-1)[..., :-1] - ramp[1:]
            return sums

        def along(values: Floats, axis: int, weighted: bool) -> Floats:
            deadline.poll()
            lines, rate = np.moveaxis(values, axis + 1, -1), self.unit_costs[axis] / eta
            sides = [from_before(lines, rate), from_before(lines[..., ::-1], rate)]
            if weighted:
                sides = [np.logaddexp(side, from_before(side, rate)) for side in sides]
            total = np.logaddexp(sides[0], sides[1][..., ::-1])
            return np.moveaxis(total if weighted else np.logaddexp(total, lines), -1, axis + 1)

        means, row_lse = np.zeros_like(v), operator.row_lse(v, eta)
        for measured, unit in enumerate(self.unit_costs):
            values = v.reshape(-1, *self.sides)
            for axis in range(len(self.sides)):
                values = along(values, axis, axis == measured)
            means += unit * np.exp(values.reshape(v.shape) - row_lse)
        return means
