"""The cost between the points of a regular grid, applied one axis at a time."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bench_ot._geometry.base import Cost
from bench_ot._geometry.kernel import Kernel, RowKernel
from bench_ot._geometry.meter import Meter
from bench_ot._kernels.grid import Convolution
from bench_ot._kernels.rows import Rows
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, Indices, SparseRows, integer, number, safe_log
from bench_ot._support.names import unknown

POWERS = {"sqeuclidean": 2, "cityblock": 1}


class Grid(Cost):
    """The cost between the points of a grid with any number of axes, in row-major order.

    `metric` is "sqeuclidean" or "cityblock". `spacing` is one number or one for each axis; by
    default the longest side has length 1.
    """

    # A solver sees only the points that have mass. None stands for all of them.
    _row_points: Indices | None = None
    _column_points: Indices | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        metric: str = "sqeuclidean",
        spacing: float | Sequence[float] | None = None,
    ) -> None:
        sides = list(shape) if isinstance(shape, Sequence | np.ndarray) else [shape]
        if not sides:
            raise ValueError("a grid's shape needs at least one axis")
        if str(metric) not in POWERS:
            raise unknown("grid metric", metric, POWERS)
        self._sides = tuple(integer(side, "each side of a grid's shape") for side in sides)
        self._metric = metric
        if spacing is None:
            spacing = 1 / max(max(self._sides) - 1, 1)
        steps = list(spacing) if isinstance(spacing, Sequence | np.ndarray) else [spacing]
        if len(steps) not in (1, len(sides)):
            raise ValueError(f"spacing has {len(steps)} entries and the grid {len(sides)} axes")
        steps *= len(sides) // len(steps)
        self._spacing = tuple(number(step, "spacing") for step in steps)
        if not 1e-100 < min(self._spacing) <= max(self._spacing) < 1e100:
            raise ValueError(f"spacing must lie between 1e-100 and 1e100, not {spacing}")
        self._size = math.prod(self._sides)
        machine.require_memory(400.0 * self._size, "solving on this grid", "use a coarser one")
        self._shape = (self._size, self._size)
        self._unit_costs = [step ** POWERS[metric] for step in self._spacing]
        self.range = (0.0, sum(self._axis_costs(axis)[-1] for axis in range(len(sides))))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._sides

    @property
    def metric(self) -> str:
        return self._metric

    @property
    def spacing(self) -> tuple[float, ...]:
        return self._spacing

    def __repr__(self) -> str:
        return f"Grid({' x '.join(map(str, self._sides))}, {self._metric})"

    def _axis_costs(self, axis: int) -> Floats:
        """The cost of each number of steps along an axis."""
        steps = np.arange(self._sides[axis], dtype=np.float64)
        return self._unit_costs[axis] * steps ** POWERS[self._metric]

    def _coordinates(self, points: Indices | None = None) -> Floats:
        chosen = np.arange(self._size) if points is None else points
        return np.stack(np.unravel_index(chosen, self._sides), axis=1) * np.array(self._spacing)

    @cached_property
    def _rows(self) -> Rows:
        x, y = self._coordinates(self._row_points), self._coordinates(self._column_points)
        return Rows.of_points(x, y, self._metric)

    def _between(self, rows: Indices | None, columns: Indices | None) -> "Grid":
        part = Grid(self._sides, self._metric, self._spacing)
        part._row_points, part._column_points = rows, columns
        part._shape = (
            self._size if rows is None else len(rows),
            self._size if columns is None else len(columns),
        )
        return part

    def _transposed(self) -> "Grid":
        return self._between(self._column_points, self._row_points)

    def _select(self, inputs: Indices, rows: Indices | None, columns: Indices | None) -> "Grid":
        def within(old: Indices | None, new: Indices | None) -> Indices | None:
            return old if new is None else new if old is None else old[new]

        if rows is None and columns is None:
            return self
        return self._between(within(self._row_points, rows), within(self._column_points, columns))

    def _description(self) -> dict[str, Any]:
        arguments = {"shape": self._sides, "metric": self._metric, "spacing": self._spacing}
        return {"kind": "Grid", **arguments}

    def _kernel(self, meter: Meter, threads: int, *, store: bool) -> Kernel:
        return GridKernel(self, meter, threads)

    def _typical_spread(self) -> float:
        return self.range[1] / 2

    def _spread(self, values: Floats, points: Indices | None, fill: float = -np.inf) -> Floats:
        if points is None:
            return values
        whole = np.full((len(values), self._size), fill)
        whole[:, points] = values
        return whole

    def _gather(self, values: Floats, points: Indices | None) -> Floats:
        return values if points is None else values.take(points, axis=1)

    def _images(self, values: Floats, points: Indices | None, fill: float = -np.inf) -> Floats:
        return self._spread(values, points, fill).reshape(-1, *self._sides)

    def _hard_min(self, g: Floats) -> Floats:
        values = -self._images(g, self._column_points)
        for axis, side in enumerate(self._sides):
            lines = np.moveaxis(values, axis + 1, -1)
            best, costs = lines.copy(), self._axis_costs(axis)
            for steps in range(1, side):
                ahead, behind = best[..., steps:], best[..., :-steps]
                np.minimum(ahead, lines[..., :-steps] + costs[steps], out=ahead)
                np.minimum(behind, lines[..., steps:] + costs[steps], out=behind)
            values = np.moveaxis(best, -1, axis + 1)
        return self._gather(values.reshape(len(g), -1), self._row_points)

    def _bilinear(self, left: Floats, right: Floats) -> Floats:
        images = (
            self._images(left, self._row_points, 0.0),
            self._images(right, self._column_points, 0.0),
        )
        result = np.zeros(len(left))
        for axis, side in enumerate(self._sides):
            others = tuple(other + 1 for other in range(len(self._sides)) if other != axis)
            costs = self._axis_costs(axis)[np.abs(np.arange(1 - side, side))]
            profiles = zip(images[0].sum(axis=others), images[1].sum(axis=others), strict=True)
            result += [np.correlate(x, y, "full") @ costs for x, y in profiles]
        return result

    def _transport_cost(self, row_sums: Floats, v: Floats, eta: float) -> Floats:
        whole = self._between(None, None)._kernel(Meter(), 1, store=False)
        v = self._spread(v, self._column_points)
        row_sums = self._spread(row_sums, self._row_points, 0.0)
        row_lse = whole.row_lse(v, eta)
        if self._metric == "cityblock":
            return (row_sums * self._mean_cityblock(v, row_lse, eta)).sum(axis=1)
        # Expand the square. Each moment of a row is a softmin, as no coordinate is negative.
        means = np.zeros_like(row_sums)
        for x in self._coordinates().T:
            first, second = (
                np.exp(whole.row_lse(v + power * safe_log(x), eta) - row_lse) for power in (1, 2)
            )
            means += x * x - 2 * x * first + second
        return np.maximum((row_sums * means).sum(axis=1), 0.0)

    def _mean_cityblock(self, v: Floats, row_lse: Floats, eta: float) -> Floats:
        """Each row's mean cost. Summing a decaying sum again weights each term by its distance."""

        def from_before(values: Floats, rate: float) -> Floats:
            tilt = rate * np.arange(values.shape[-1])
            sums = np.full_like(values, -np.inf)
            sums[..., 1:] = np.logaddexp.accumulate(values + tilt, axis=-1)[..., :-1] - tilt[1:]
            return sums

        def along(values: Floats, axis: int, weighted: bool) -> Floats:
            lines, rate = np.moveaxis(values, axis + 1, -1), self._unit_costs[axis] / eta
            sides = [from_before(lines, rate), from_before(lines[..., ::-1], rate)]
            if weighted:
                sides = [np.logaddexp(side, from_before(side, rate)) for side in sides]
            total = np.logaddexp(sides[0], sides[1][..., ::-1])
            return np.moveaxis(total if weighted else np.logaddexp(total, lines), -1, axis + 1)

        means = np.zeros_like(v)
        for measured, unit in enumerate(self._unit_costs):
            values = v.reshape(-1, *self._sides)
            for axis in range(len(self._sides)):
                values = along(values, axis, axis == measured)
            means += unit * np.exp(values.reshape(v.shape) - row_lse)
        return means


class GridKernel(Kernel):
    cost: Grid
    _eta = math.nan

    def _convolution(self, eta: float) -> Convolution:
        self.meter.charge(1)
        if eta != self._eta:
            # Past 1e280 nothing moves anyway, and the kernel's stand-in for -inf is close.
            rates = [min(max(unit / eta, 1e-280), 1e280) for unit in self.cost._unit_costs]
            self._latest = Convolution(self.cost.shape, rates, self.cost.metric, self.threads)
            self._eta = eta
        return self._latest

    def row_lse(self, v: Floats, eta: float) -> Floats:
        grid = self.cost
        whole = self._convolution(eta)(grid._spread(v, grid._column_points), self.meter.poll)
        return grid._gather(whole, grid._row_points)

    def sweep(self, v: Floats, mu: Floats, log_mu: Floats, eta: float) -> tuple[Floats, Floats]:
        grid, convolve = self.cost, self._convolution(eta)
        v, log_mu = grid._spread(v, grid._column_points), grid._spread(log_mu, grid._row_points)
        mu = grid._spread(mu, grid._row_points, 0.0)
        row_lse, log_q = convolve.sweep(v, mu, log_mu, self.meter.poll)
        return grid._gather(row_lse, grid._row_points), grid._gather(log_q, grid._column_points)

    def marginals(self, u: Floats, v: Floats, eta: float) -> tuple[Floats, Floats]:
        grid, convolve = self.cost, self._convolution(eta)
        u, v = grid._spread(u, grid._row_points), grid._spread(v, grid._column_points)
        return (
            grid._gather(u + convolve(v, self.meter.poll), grid._row_points),
            grid._gather(v + convolve(u, self.meter.poll), grid._column_points),
        )

    def large_entries(
        self, v: Floats, mu: Floats, eta: float, threshold: float, limit: int
    ) -> list[SparseRows] | None:
        by_rows = RowKernel(self.cost, self.meter, self.threads, 0)
        return by_rows.large_entries(v, mu, eta, threshold, limit)
