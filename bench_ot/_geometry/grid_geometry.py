"""The geometries behind `Grid`, one for each metric. They work one axis at a time."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.hat_functions import SHORTEST_SIDE, HatFunctions
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.operators.convolution import ConvolutionOperator
from bench_ot._geometry.protocols import Coarsenable, CoarseSpace, HasRows, Separable
from bench_ot._geometry.selection import Selection
from bench_ot._kernels.rows import Rows
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, safe_log


class GridGeometry(HasRows, Separable):
    kind = "Grid"
    forbids = False
    power: ClassVar[int]  # of the distance along an axis

    def __init__(
        self,
        sides: tuple[int, ...],
        spacing: tuple[float, ...],
        row_points: Selection,
        column_points: Selection,
    ) -> None:
        self.sides, self.spacing = sides, spacing
        self.row_points, self.column_points = row_points, column_points
        self.shape = (len(row_points), len(column_points))
        self.unit_costs = [step**self.power for step in spacing]
        self.range = (0.0, sum(self._axis_costs(axis)[-1] for axis in range(len(sides))))

    def __repr__(self) -> str:
        return f"Grid({' x '.join(map(str, self.sides))}, {self.metric})"

    def _axis_costs(self, axis: int) -> Floats:
        """The cost of each number of steps along an axis."""
        return self.unit_costs[axis] * np.arange(self.sides[axis], dtype=np.float64) ** self.power

    def _coordinates(self, points: Selection) -> Floats:
        chosen = np.arange(points.total) if points.indices is None else points.indices
        return np.stack(np.unravel_index(chosen, self.sides), axis=1) * np.array(self.spacing)

    @property
    def sources(self) -> Floats:
        return self._coordinates(self.row_points)

    @property
    def targets(self) -> Floats:
        return self._coordinates(self.column_points)

    @cached_property
    def rows(self) -> Rows:
        return Rows.of_points(self.sources[None], self.targets[None], self.metric)

    def _between(self, rows: Selection, columns: Selection) -> Self:
        return type(self)(self.sides, self.spacing, rows, columns)

    def transposed(self) -> Self:
        return self._between(self.column_points, self.row_points)

    def select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> Self:
        if rows is None and columns is None:
            return self
        return self._between(self.row_points.narrowed(rows), self.column_points.narrowed(columns))

    def operator(self, meter: Meter, threads: int, *, store: bool) -> GibbsOperator:
        return ConvolutionOperator(self, meter, threads)

    def arguments(self) -> dict[str, Any]:
        return {"shape": self.sides, "metric": self.metric, "spacing": self.spacing}

    def is_symmetric(self) -> bool:
        return np.array_equal(self.sources, self.targets)

    def finest_detail(self) -> float:
        steps = zip(self.unit_costs, self.sides, strict=True)
        return min((unit for unit, side in steps if side > 1), default=math.inf)

    @cached_property
    def typical_spread(self) -> float:
        return self.range[1] / 2

    def hard_min(self, g: Floats) -> Floats:
        values = -self.column_points.spread(g).reshape(-1, *self.sides)
        for axis, side in enumerate(self.sides):
            lines = np.moveaxis(values, axis + 1, -1)
            best, costs = lines.copy(), self._axis_costs(axis)
            for steps in range(1, side):
                deadline.poll()
                ahead, behind = best[..., steps:], best[..., :-steps]
                np.minimum(ahead, lines[..., :-steps] + costs[steps], out=ahead)
                np.minimum(behind, lines[..., steps:] + costs[steps], out=behind)
            values = np.moveaxis(best, -1, axis + 1)
        return self.row_points.gather(values.reshape(len(g), -1))

    def _onwards(self, x: Floats, y: Floats) -> Floats:
        """The sum over i < j of x_i y_j (j - i)^power, by running sums, where nothing cancels."""
        distances = x.cumsum(axis=1).cumsum(axis=1)  # at j, the sum of x_i (j + 1 - i)
        costs = distances if self.power == 1 else 2 * distances.cumsum(axis=1) - distances
        return (costs[:, :-1] * y[:, 1:]).sum(axis=1)

    def bilinear(self, left: Floats, right: Floats) -> Floats:
        left = self.row_points.spread(left, 0.0).reshape(-1, *self.sides)
        right = self.column_points.spread(right, 0.0).reshape(-1, *self.sides)
        result = np.zeros(len(left))
        for axis, unit in enumerate(self.unit_costs):
            others = tuple(other + 1 for other in range(len(self.sides)) if other != axis)
            x, y = left.sum(axis=others), right.sum(axis=others)
            result += unit * (self._onwards(x, y) + self._onwards(y, x))
        return result

    def transport_cost(self, row_sums: Floats, v: Floats, eta: float) -> Floats:
        everything = Selection(self.row_points.total)
        whole = self._between(everything, everything).operator(Meter(), 1, store=False)
        means = self._row_means(whole, self.column_points.spread(v), eta)
        return np.maximum((self.row_points.spread(row_sums, 0.0) * means).sum(axis=1), 0.0)

    @abstractmethod
    def _row_means(self, whole: GibbsOperator, v: Floats, eta: float) -> Floats:
        """Each point's mean cost under softmax(v - C / eta), on the whole grid."""


class SquaredGrid(GridGeometry, Coarsenable):
    metric, power = "sqeuclidean", 2

    def _row_means(self, whole: GibbsOperator, v: Floats, eta: float) -> Floats:
        """Expands the square. Each moment of a row is a softmin, as no coordinate is negative."""
        means, row_lse = np.zeros_like(v), whole.row_lse(v, eta)
        for x in self._coordinates(Selection(v.shape[1])).T:
            first, second = (
                np.exp(whole.row_lse(v + power * safe_log(x), eta) - row_lse) for power in (1, 2)
            )
            means += x * x - 2 * x * first + second
        return means

    def gains_from_coarsening(self, eta: float) -> bool:
        # Not if the kernel is much narrower than a cell, nor if no coarser grid is left to go to.
        return 4 * eta >= min(self.spacing) ** 2 and max(self.sides) >= SHORTEST_SIDE

    def coarse_space(self, eta: float, inputs: int) -> CoarseSpace:
        return HatFunctions(self, eta, inputs)


class CityblockGrid(GridGeometry):
    metric, power = "cityblock", 1

    @property
    def working_scale(self) -> float:  # type: ignore[override]
        return self.range[1]  # its recursions tilt a whole axis

    def _row_means(self, whole: GibbsOperator, v: Floats, eta: float) -> Floats:
        """Summing a decaying sum again weights each term by its distance."""

        def from_before(values: Floats, rate: float) -> Floats:
            tilt = rate * np.arange(values.shape[-1])
            sums = np.full_like(values, -np.inf)
            sums[..., 1:] = np.logaddexp.accumulate(values + tilt, axis=-1)[..., :-1] - tilt[1:]
            return sums

        def along(values: Floats, axis: int, weighted: bool) -> Floats:
            deadline.poll()
            lines, rate = np.moveaxis(values, axis + 1, -1), self.unit_costs[axis] / eta
            sides = [from_before(lines, rate), from_before(lines[..., ::-1], rate)]
            if weighted:
                sides = [np.logaddexp(side, from_before(side, rate)) for side in sides]
            total = np.logaddexp(sides[0], sides[1][..., ::-1])
            return np.moveaxis(total if weighted else np.logaddexp(total, lines), -1, axis + 1)

        means, row_lse = np.zeros_like(v), whole.row_lse(v, eta)
        for measured, unit in enumerate(self.unit_costs):
            values = v.reshape(-1, *self.sides)
            for axis in range(len(self.sides)):
                values = along(values, axis, axis == measured)
            means += unit * np.exp(values.reshape(v.shape) - row_lse)
        return means
