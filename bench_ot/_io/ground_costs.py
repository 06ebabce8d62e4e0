"""Builds the measures and the ground cost of the inputs: a grid, point clouds or a matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bench_ot._geometry.cost import Cost
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.grids.grid import Grid
from bench_ot._io import clouds, matching, readers, sparse_matrices
from bench_ot._io.imaging import voxels
from bench_ot._io.imaging.placement import Placement
from bench_ot._io.input_array import InputArray, Names
from bench_ot._io.metric_options import MetricOptions
from bench_ot._io.places import Notation
from bench_ot._io.readers import Reading
from bench_ot._support.arrays import Floats
from bench_ot._support.files import PathLike


@dataclass(frozen=True)
class Labels:
    """The names and the position that the input files give the points, for the output files."""

    sources: Names = ()
    targets: tuple[Names, ...] = ()  # along each axis of the target, or of the barycenter
    coordinates: Names = ()
    placement: Placement | None = None  # of the barycenter
    notation: Notation = field(default_factory=Notation)  # of the coordinates
    shape: tuple[int, ...] | None = None  # of a grid that is solved as a cloud
    structure: str | None = None  # the part of the brain that a GIFTI surface shows

    @property
    def of_plan(self) -> tuple[Names, Names]:
        return self.sources, self.targets[0] if len(self.targets) == 1 else ()


@dataclass(frozen=True)
class MeasuresAndCost:
    measures: list[Floats]
    cost: Cost
    labels: Labels
    pixel: Grid | None = None  # the unit of a blur or a reach, where voxels have become a cloud


def as_masses(arrays: Sequence[InputArray], reading: Reading) -> list[InputArray]:
    for array in arrays:
        if not (reading.allows_blanks or array.values.any()):
            raise ValueError(f"{array.name}: it is empty: all its masses are zero")
    # One row or one column is a histogram.
    return [
        array.flattened()
        if max(array.values.shape) == array.values.size and not array.placement
        else array
        for array in arrays
    ]


def arranged(arrays: Sequence[InputArray], reading: Reading) -> list[InputArray]:
    """Puts the histograms' named bins in one order, and their voxels in one frame."""
    return voxels.aligned(matching.on_common_bins(as_masses(arrays, reading)), reading.by_index)


def pixel_of(arrays: Sequence[InputArray], metric: MetricOptions) -> Grid | None:
    """Returns one voxel as a grid if the inputs must be solved as clouds, and otherwise None."""
    first = arrays[0].placement
    if first is None or (voxels.coincide(arrays) and not first.is_sheared):
        return None
    metric.refuse_period_of_scans()
    return Grid(1, metric.name, first.spacing.min())


def on_grid(arrays: Sequence[InputArray], metric: MetricOptions) -> MeasuresAndCost:
    """Puts arranged inputs on the grid that they share."""
    first = arrays[0]
    for array in arrays:
        if array.values.shape != first.values.shape:
            raise voxels.different_sizes(array, first)
    spacing = first.placement.spacing.tolist() if first.placement else None
    cost, pixel = metric.on_grid(first.values.shape, spacing)
    names = tuple(matching.names_of(arrays, axis) for axis in range(first.values.ndim))
    labels = Labels(
        names[0] if len(names) == 1 else (),
        names,
        placement=first.placement,
        shape=first.values.shape if pixel else None,
    )
    measures = [array.values.ravel() if pixel else array.values for array in arrays]
    return MeasuresAndCost(measures, cost, labels, pixel)


def of_masses(
    arrays: Sequence[InputArray], reading: Reading, metric: MetricOptions, is_pair: bool
) -> MeasuresAndCost:
    """Uses the inputs' grid if they share one, and else the clouds of their voxels' centres."""
    arrays = arranged(arrays, reading)
    arrays = arrays if is_pair else voxels.padded(arrays)  # a plan keeps a row for each voxel
    if (pixel := pixel_of(arrays, metric)) is None:
        return on_grid(arrays, metric)
    measures, every = [array.values.ravel() for array in arrays], voxels.placements(arrays)
    first = every[0]
    if is_pair:
        cost = metric.between(first.centres(first), every[1].centres(first))
        return MeasuresAndCost(measures, cost, Labels(), pixel)
    grid = voxels.common_grid(arrays)
    labels, support = Labels(placement=grid), grid.centres(first)
    if voxels.coincide(arrays):
        return MeasuresAndCost(measures, metric.between(support), labels, pixel)
    costs = [metric.between(each.centres(first), support) for each in every]
    return MeasuresAndCost(measures, as_cost(costs), labels, pixel)


def read_cost(path: PathLike, reading: Reading, shape: tuple[int, int]) -> InputArray:
    if sparse_matrices.holds_one(Path(path)):
        return InputArray(str(path), sparse_matrices.read(Path(path)))
    return readers.read_one(path, reading, "cost", shape)


def on_shared_points(arrays: Sequence[InputArray], reading: Reading) -> list[InputArray]:
    """Flattens the inputs, which must all lie on the points of the user's cost."""
    arrays = arranged(arrays, reading)
    if not voxels.coincide(arrays):
        raise ValueError(
            "the inputs lie in different places, so one set of points cannot serve them all; "
            f"register them, {voxels.ADVICE}"
        )
    return [array.flattened() for array in arrays]


def with_matrix(
    arrays: Sequence[InputArray], path: PathLike, reading: Reading, is_pair: bool
) -> MeasuresAndCost:
    source, target = arrays[0], arrays[-1]
    matrix = read_cost(path, reading, (source.values.size, target.values.size))
    if matrix.values.ndim != 2 or matrix.values.shape[0] != source.values.size:
        raise ValueError(
            f"{path}: the cost is {matrix.size}, but {source.name} has {source.values.size} points"
        )
    if is_pair:
        pair = as_masses(arrays, reading)
        if pair[0].values.ndim > 1 and source.values.shape == target.values.shape:
            pair = matching.on_common_bins(pair)
        *flat, matrix = matching.with_cost([pair[0].flattened()], [pair[1].flattened()], matrix)
    else:
        *flat, matrix = matching.with_cost(on_shared_points(arrays, reading), [], matrix)
    sources = matching.names_of([*flat[: 1 if is_pair else None], matrix], 0)
    # The columns of an unlabelled square matrix are taken to be the inputs' bins.
    is_square = len(set(matrix.values.shape)) == 1
    targets = flat[-1].names_along(0) if is_pair else sources * is_square
    placement = next(iter(voxels.placements(arrays)), None)
    labels = Labels(sources, (matrix.names_along(1) or targets,), placement=placement)
    return MeasuresAndCost([array.values for array in flat], as_cost(matrix.values), labels)


def of_clouds(
    arrays: Sequence[InputArray], support: InputArray | None, metric: MetricOptions, is_pair: bool
) -> MeasuresAndCost:
    """Builds the cost of clouds. A barycenter lies on `support`, or else on all their points."""
    everything, notation = metric.points_of([*arrays, support] if support else arrays)
    labels = Labels(coordinates=matching.names_of(everything, -1), notation=notation)
    points = [array.values for array in everything]
    measures = [clouds.masses_of(array) for array in everything[: len(arrays)]]
    if is_pair:
        return MeasuresAndCost(measures, metric.between(points[0], points[1]), labels)
    if support:
        return MeasuresAndCost(
            measures, as_cost([metric.between(x, points[-1]) for x in points[:-1]]), labels
        )
    owners = np.repeat(np.arange(len(points)), list(map(len, points)))
    every = np.concatenate(measures)
    measures = [every * (owners == a) for a in range(len(points))]
    return MeasuresAndCost(measures, metric.between(np.vstack(points)), labels)
