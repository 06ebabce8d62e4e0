"""Many measures on the points of one cost, and the checks that name a bad one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.chosen_metric import NameOrFunction, Period, metric_of
from bench_ot._geometry.clouds.between import between
from bench_ot._geometry.clouds.points import checked_points, points_and_masses
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.line import Sorted
from bench_ot._geometry.metrics import PointCost
from bench_ot._geometry.protocols import OnGrid
from bench_ot._kernels.exact import sorting
from bench_ot._problems.masses import LIGHTEST
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, as_numbers, is_sparse

Naming = Callable[[int], str]  # what an error calls the measure with this index
SortedMeasures = tuple[Indices, Floats, Floats, Indices]


@dataclass(frozen=True)
class Measures:
    """Compressed rows. Each measure's points rise, and its masses add up to 1; some may be 0."""

    bounds: Indices
    points: Indices
    masses: Floats
    totals: Floats  # of the masses as they were given
    first_empty: str | None = (
        None  # names the first with a total of 0; equal masses stand in for those
    )

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, index: int) -> tuple[Indices, Floats]:
        row = slice(self.bounds[index], self.bounds[index + 1])
        return self.points[row], self.masses[row]

    @property
    def arrays(self) -> tuple[Indices, Indices, Floats]:
        return self.bounds, self.points, self.masses

    @property
    def usual_size(self) -> float:
        """How many points have mass, on average."""
        return np.count_nonzero(self.masses) / len(self)

    def along(self, line: Sorted) -> SortedMeasures:
        """Its bounds and masses, each measure's places in ascending order, and the permutations."""
        places = line.given[self.points]
        return self.bounds, self.masses, *sorting.sort_runs(places, self.bounds, deadline.poll)

    def followed_by(self, others: "Measures") -> "Measures":
        bounds = np.concatenate([self.bounds, self.bounds[-1] + others.bounds[1:]])
        points = np.concatenate([self.points, others.points])
        masses, totals = (
            np.append(self.masses, others.masses),
            np.append(self.totals, others.totals),
        )
        return Measures(bounds, points, masses, totals, self.first_empty or others.first_empty)


def single_geometry(cost: Any) -> Geometry:
    """The geometry of a user's cost, which all the measures must share."""
    geometry = geometry_of(as_cost(cost))
    if geometry.matrices > 1:
        raise ValueError("distances and divergences take one cost matrix, not a list of them")
    return geometry


def normalised(
    bounds: Indices, places: Indices, masses: Floats, name: Naming
) -> tuple[Floats, Floats, str | None]:
    """The last three members of `Measures`. An error names a bad mass by its place."""
    if not (masses.min() >= 0 and masses.max() < np.inf):
        first = int(np.argmin((masses >= 0) & (masses < np.inf)))
        row, mass = int(np.searchsorted(bounds, first, "right")) - 1, masses[first]
        fault = "NaN" if np.isnan(mass) else "a negative mass" if mass < 0 else "an infinite value"
        raise ValueError(f"{name(row)} has {fault} at index {places[first]}")
    sizes = np.diff(bounds)
    tops = np.maximum.reduceat(masses, bounds[:-1])
    first_empty, scales = None if tops.all() else name(int(tops.argmin())), tops.repeat(sizes)
    if first_empty:
        masses, scales = masses + (scales == 0), scales + (scales == 0)
    masses = masses / scales  # so that no sum overflows or underflows
    totals = np.add.reduceat(masses, bounds[:-1])
    masses /= totals.repeat(sizes)
    masses[masses < LIGHTEST] = 0.0
    return masses, tops * totals, first_empty


def _dense_rows(rows: Any, name: str, geometry: Geometry, axis: int) -> Any:
    if isinstance(rows, list | tuple):
        rows = [as_numbers(row, f"row {index} of {name}") for index, row in enumerate(rows)]
        for index, row in enumerate(rows):
            geometry.check_masses(row, f"row {index} of {name}", axis)
        rows = [row.ravel() for row in rows]
    array = as_numbers(rows, name)
    if array.ndim < 2 or not len(array):
        raise ValueError(f"{name} must have a measure in each row, not shape {array.shape}")
    if isinstance(geometry, OnGrid) or array.ndim > 2:
        geometry.check_masses(array[0], f"each row of {name}", axis)
    return array.reshape(len(array), -1)


def on_support(rows: Any, name: str, geometry: Geometry, axis: int) -> Measures:
    """From an array, a list or a SciPy sparse matrix, on the cost's rows (axis 0) or columns."""
    if is_sparse(rows):
        if rows.ndim != 2 or not rows.shape[0]:
            raise ValueError(f"{name} must have a measure in each row, not shape {rows.shape}")
        as_numbers(np.empty(0, rows.dtype), name)
        rows = rows.astype(np.float64).tocsr(copy=True)
        rows.check_format(full_check=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        bounds, points, masses = rows.indptr, rows.indices, rows.data
    else:
        rows = _dense_rows(rows, name, geometry, axis)
        owners, points = np.nonzero(rows)
        bounds, masses = np.searchsorted(owners, np.arange(len(rows) + 1)), rows[owners, points]
    if rows.shape[1] != geometry.shape[axis]:
        raise ValueError(
            f"each row of {name} has {rows.shape[1]} points but the cost has "
            f"{geometry.shape[axis]} {'columns' if axis else 'rows'}"
        )
    bounds, points = (np.ascontiguousarray(each, np.intp) for each in (bounds, points))
    used = np.zeros(rows.shape[1])
    used[points] = 1.0
    geometry.check_support(used, axis)
    if (is_empty := np.diff(bounds) == 0).any():  # such a row gets the first point, without mass
        points, masses = (np.insert(each, bounds[:-1][is_empty], 0) for each in (points, masses))
        bounds = bounds + np.append(0, is_empty.cumsum())
    naming = f"row {{}} of {name}".format
    return Measures(bounds, points, *normalised(bounds, points, masses.astype(np.float64), naming))


def _cloud(given: Any, name: str, metric: PointCost) -> tuple[Floats, Floats]:
    points, masses = points_and_masses(given)
    points = checked_points(points, name)
    masses = (
        np.full(len(points), 1 / len(points))
        if masses is None
        else as_numbers(masses, f"{name}'s masses")
    )
    if masses.shape != (len(points),):
        raise ValueError(f"{name} has {len(points)} points but masses of shape {masses.shape}")
    metric.check_points(points, masses, name)
    return points, masses.astype(np.float64)


def of_clouds(
    lists: dict[str, Any], metric: NameOrFunction, power: float, period: Period
) -> tuple[Geometry, list[Measures]]:
    """The cost among the points of all the clouds, and each named list's measures on them."""
    checker = metric_of(metric, power, period)
    everything, measures, first = list[Floats](), [], 0
    for name, given in lists.items():
        if (
            is_sparse(given)
            or not (isinstance(given, Sequence) or np.ndim(given))
            or not len(given)
        ):
            raise ValueError(f"with a metric for a cost, {name} must be a list of clouds")
        naming = f"cloud {{}} of {name}".format
        clouds = [_cloud(each, naming(index), checker) for index, each in enumerate(given)]
        for index, (points, _) in enumerate(clouds):
            everything.append(points)
            if points.shape[1] != everything[0].shape[1]:
                raise ValueError(
                    f"{naming(index)} has dimension {points.shape[1]}, and the first cloud has "
                    f"dimension {everything[0].shape[1]}"
                )
        sizes = np.array([len(points) for points, _ in clouds])
        bounds, places = np.append(0, sizes.cumsum()), np.arange(sizes.sum())
        masses = np.concatenate([masses for _, masses in clouds])
        scaled = normalised(bounds, places - bounds[:-1].repeat(sizes), masses, naming)
        measures.append(Measures(bounds, first + places, *scaled))
        first += len(places)
    points = np.concatenate(everything)
    return between(points, points, metric_of(metric, power, period, points.shape[1])), measures


def stacked(masses: Floats, firsts: Indices, name: str) -> Measures:
    """From (..., n) masses, each on the n points from its first on."""
    *batch, n = masses.shape
    count = math.prod(batch)

    def naming(row: int) -> str:
        return f"{name}[{', '.join(map(str, np.unravel_index(row, batch)))}]" if batch else name

    bounds, places = n * np.arange(count + 1), np.tile(np.arange(n), count)
    scaled = normalised(bounds, places, masses.ravel(), naming)
    return Measures(bounds, firsts.repeat(n) + places, *scaled)
