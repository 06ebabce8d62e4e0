"""The masses and the cost that inputs stand for: on a grid, as clouds, or with a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bench_ot._geometry.clouds.cloud import PointCloud
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.grids.grid import Grid
from bench_ot._io import clouds, matching, readers, sparse_matrices, voxels
from bench_ot._io.item import Item, Names
from bench_ot._io.placement import Placement
from bench_ot._io.readers import Reading
from bench_ot._support.arrays import Floats
from bench_ot._support.files import PathLike


@dataclass(frozen=True)
class Labels:
    """What the files call the points of a problem, for the files that are written from it."""

    sources: Names = ()
    targets: tuple[Names, ...] = ()  # along each axis of the target, or of the barycenter
    coordinates: Names = ()
    placement: Placement | None = None  # of the barycenter

    @property
    def of_plan(self) -> tuple[Names, Names]:
        return self.sources, self.targets[0] if len(self.targets) == 1 else ()


@dataclass(frozen=True)
class Space:
    measures: list[Floats]
    cost: Cost
    labels: Labels
    pixel: Grid | None = None  # the unit of a blur or a reach, where voxels have become a cloud


def as_masses(items: Sequence[Item], reading: Reading) -> list[Item]:
    for item in items:
        if not (reading.allows_blanks or item.values.any()):
            raise ValueError(f"{item.name}: it is empty: all its masses are zero")
    # One row or one column is a histogram.
    return [
        item.flattened()
        if max(item.values.shape) == item.values.size and not item.placement
        else item
        for item in items
    ]


def arranged(items: Sequence[Item], reading: Reading) -> list[Item]:
    """Masses with their named bins in one order, and their voxels in one frame."""
    return voxels.aligned(matching.on_common_bins(as_masses(items, reading)), reading.by_index)


def pixel_of(items: Sequence[Item], metric: str) -> Grid | None:
    """A grid with their spacing, if the arranged items lie on no one grid with right angles."""
    first = items[0].placement
    if first is None or (voxels.coincide(items) and not first.is_sheared):
        return None
    return Grid(1, metric, first.spacing.min())


def on_grid(items: Sequence[Item], metric: str) -> Space:
    """Of arranged items that have no `pixel_of`."""
    first = items[0]
    for item in items:
        if item.values.shape != first.values.shape:
            raise voxels.different_sizes(item, first)
    spacing = first.placement.spacing.tolist() if first.placement else None
    grid = Grid(first.values.shape, metric, spacing)
    names = tuple(matching.names_of(items, axis) for axis in range(first.values.ndim))
    labels = Labels(names[0] if len(names) == 1 else (), names, placement=first.placement)
    return Space([item.values for item in items], grid, labels)


def of_masses(items: Sequence[Item], reading: Reading, metric: str, is_pair: bool) -> Space:
    """On a grid if they share one, and else as clouds of their voxels' centres."""
    items = arranged(items, reading)
    items = items if is_pair else voxels.padded(items)  # a plan keeps a row for each voxel
    if (pixel := pixel_of(items, metric)) is None:
        return on_grid(items, metric)
    measures, every = [item.values.ravel() for item in items], voxels.placements(items)
    first = every[0]
    if is_pair:
        cost = PointCloud(first.centres(first), every[1].centres(first), metric)
        return Space(measures, cost, Labels(), pixel)
    grid = voxels.common_grid(items)
    labels, support = Labels(placement=grid), grid.centres(first)
    if voxels.coincide(items):
        return Space(measures, PointCloud(support, metric=metric), labels, pixel)
    costs = [PointCloud(own.centres(first), support, metric) for own in every]
    return Space(measures, as_cost(costs), labels, pixel)


def read_cost(path: PathLike, reading: Reading, shape: tuple[int, int]) -> Item:
    if sparse_matrices.holds_one(Path(path)):
        return Item(str(path), sparse_matrices.read(Path(path)))
    return readers.read_one(path, reading, "cost", shape)


def on_shared_points(items: Sequence[Item], reading: Reading) -> list[Item]:
    """Flat, for a cost that the user gives between points which all the items have in common."""
    items = arranged(items, reading)
    if not voxels.coincide(items):
        raise ValueError(
            "the inputs lie in different places, so one set of points cannot serve them all; "
            f"register them, {voxels.ADVICE}"
        )
    return [item.flattened() for item in items]


def with_matrix(items: Sequence[Item], path: PathLike, reading: Reading, is_pair: bool) -> Space:
    source, target = items[0], items[-1]
    matrix = read_cost(path, reading, (source.values.size, target.values.size))
    if matrix.values.ndim != 2 or matrix.values.shape[0] != source.values.size:
        raise ValueError(
            f"{path}: the cost is {matrix.size}, but {source.name} has {source.values.size} points"
        )
    if is_pair:
        pair = as_masses(items, reading)
        if pair[0].values.ndim > 1 and source.values.shape == target.values.shape:
            pair = matching.on_common_bins(pair)
        *flat, matrix = matching.with_cost([pair[0].flattened()], [pair[1].flattened()], matrix)
    else:
        *flat, matrix = matching.with_cost(on_shared_points(items, reading), [], matrix)
    sources = matching.names_of([*flat[: 1 if is_pair else None], matrix], 0)
    # Without labels of its own, a square matrix is taken to lead back to the inputs' bins.
    is_square = len(set(matrix.values.shape)) == 1
    targets = flat[-1].names_along(0) if is_pair else sources * is_square
    placement = next(iter(voxels.placements(items)), None)
    labels = Labels(sources, (matrix.names_along(1) or targets,), placement=placement)
    return Space([item.values for item in flat], as_cost(matrix.values), labels)


def of_clouds(items: Sequence[Item], support: Item | None, metric: str, is_pair: bool) -> Space:
    """A barycenter lies on the support, or else on all the points."""
    everything = clouds.in_one_space([*items, support] if support else items)
    labels = Labels(coordinates=matching.names_of(everything, -1))
    points = [item.values for item in everything]
    measures = [clouds.masses_of(item) for item in everything[: len(items)]]
    if is_pair:
        return Space(measures, PointCloud(points[0], points[1], metric), labels)
    if support:
        return Space(
            measures, as_cost([PointCloud(x, points[-1], metric) for x in points[:-1]]), labels
        )
    owners = np.repeat(np.arange(len(points)), list(map(len, points)))
    every = np.concatenate(measures)
    measures = [every * (owners == a) for a in range(len(points))]
    return Space(measures, PointCloud(np.vstack(points), metric=metric), labels)
