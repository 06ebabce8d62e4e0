"""Turns a user's files into the arguments of `distances`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench_ot._geometry.chosen_metric import metric_of
from bench_ot._geometry.clouds.points import checked_points
from bench_ot._geometry.cost import Cost, geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.grids.grid import Grid
from bench_ot._io import clouds, ground_costs, matching, readers, sparse_matrices
from bench_ot._io.imaging import voxels
from bench_ot._io.input_array import InputArray
from bench_ot._io.inputs import Request
from bench_ot._io.meshes import grounds
from bench_ot._io.readers import Reading


class DistanceInputs(NamedTuple):
    """The measures of the rows, those of the columns, and the ground cost."""

    measures: Any
    others: Any
    cost: Cost | str
    pixel: Grid | None = None  # as in `MeasuresAndCost`


def _read_clouds(files: Sequence[Path], reading: Reading) -> list[InputArray]:
    """Reads point clouds. An array with three axes is a stack of them."""
    arrays = readers.read_all(files, reading)
    stacks = (array.split(0) if array.values.ndim == 3 else [array] for array in arrays)
    return [array for stack in stacks for array in stack][: reading.take]


def _of_clouds(request: Request, other_files: Sequence[Path]) -> DistanceInputs:
    if request.cost or request.support:
        raise ValueError("with --points each measure has its own, so give no --cost or --support")
    arrays = _read_clouds(readers.expand(request.files), request.reading)
    everything, _ = request.ground.points_of(arrays + _read_clouds(other_files, request.reading))
    clouds.check_mass_column(everything, request.reading.mass_column)
    weighted = [(checked_points(array.values, array.name), array.masses) for array in everything]
    for array, (points, masses) in zip(everything, weighted, strict=True):
        metric_of(request.metric).check_points(points, masses, array.name)
    return DistanceInputs(
        weighted[: len(arrays)], weighted[len(arrays) :] or None, request.ground.name
    )


def _on_grid(request: Request, sides: list[list[InputArray]]) -> DistanceInputs:
    arrays = ground_costs.arranged([array for side in sides for array in side], request.reading)
    count = len(sides[0])
    if (pixel := ground_costs.pixel_of(arrays, request.ground)) is None:
        built = ground_costs.on_grid(arrays, request.ground)
        return DistanceInputs(
            built.measures[:count], built.measures[count:] or None, built.cost, built.pixel
        )
    every, weighted = voxels.placements(arrays), []
    for array, placement in zip(arrays, every, strict=True):
        masses = array.values.ravel()
        kept = np.flatnonzero(masses) if masses.any() else [0]
        weighted.append((placement.centres(every[0])[kept], masses[kept]))
    return DistanceInputs(weighted[:count], weighted[count:] or None, request.ground.name, pixel)


def _read_rows(files: Sequence[Path], reading: Reading, like: Any = None) -> Any:
    """Returns a sparse matrix or a list of arrays. A file shaped `like` those is one measure."""
    if len(files) == 1 and sparse_matrices.holds_one(files[0]):
        matrix = sparse_matrices.read(files[0])
        if matrix.ndim != 2:
            raise ValueError(f"{files[0]}: it must have a measure in each row")
        return (matrix.T if reading.columns else matrix).tocsr()[: reading.take]
    if len(files) == 1 and isinstance(like, list) and like[0].values.ndim > 1:
        arrays = readers.read(files[0], reading)
        if arrays[0].values.shape == like[0].values.shape:
            return ground_costs.as_masses(arrays[: reading.take], reading)
    return ground_costs.as_masses(readers.read_all(files, reading), reading)


def _size(rows: Any) -> int:
    return int(rows[0].values.size if isinstance(rows, list) else rows.shape[1])


def _given_cost(
    request: Request, rows: Any, columns: Any
) -> tuple[list[InputArray], Cost, Grid | None]:
    """Returns both sides' dense arrays, in the order of the cost's points, the cost and a pixel."""
    if request.cost and request.support:
        raise ValueError("give either --cost or --support, not both")
    shape, reading = (_size(rows), _size(rows if columns is None else columns)), request.reading
    rows, columns = (side if isinstance(side, list) else [] for side in (rows, columns))
    if request.cost:
        request.ground.refuse_beside_matrix()
        matrix = ground_costs.read_cost(request.cost, reading, shape)
        if matrix.values.ndim != 2:
            matrix = InputArray(matrix.name, np.ravel(matrix.values)[None])
        rows, columns = (ground_costs.on_shared_points(side, reading) for side in (rows, columns))
        *arrays, matrix = matching.with_cost(rows, columns, matrix)
        cost = as_cost(matrix.values)
    elif request.support:
        [points], _ = request.ground.points_of([readers.read_support(request.support, reading)])
        arrays = ground_costs.on_shared_points(rows + columns, reading)
        *arrays, points = matching.matched([*arrays, points], 0)
        cost = request.ground.between(points.values)
    else:
        return ground_costs.on_shared_points(rows + columns, reading), *request.ground.on_grid(
            shape[0]
        )
    if (found := geometry_of(cost).shape) != shape:
        raise ValueError(
            f"{request.cost or request.support}: the cost is {found[0]} x {found[1]}, "
            f"and the measures need {shape[0]} x {shape[1]}"
        )
    return arrays, cost, None


def _on_mesh(request: Request, other_files: Sequence[Path]) -> DistanceInputs:
    rows, columns = (
        readers.read_all(list(map(Path, files)), request.reading)
        for files in (request.files, other_files)
    )
    built = grounds.read(rows + columns, request.mesh, request.reading, request.power)
    return DistanceInputs(
        built.measures[: len(rows)], built.measures[len(rows) :] or None, built.cost
    )


def read(request: Request, other_files: Sequence[Path]) -> DistanceInputs:
    if request.reading.points:
        return _of_clouds(request, other_files)
    clouds.check_mass_column([], request.reading.mass_column)
    if request.mesh:
        return _on_mesh(request, other_files)
    sides = [_read_rows(readers.expand(request.files), request.reading)]
    if other_files:
        sides.append(_read_rows(other_files, request.reading, like=sides[0]))
    if all(isinstance(side, list) for side in sides) and not (request.cost or request.support):
        return _on_grid(request, sides)
    arrays, cost, pixel = _given_cost(request, sides[0], sides[1] if other_files else None)
    for axis, side in enumerate(sides):
        if isinstance(side, list):
            matched, arrays = arrays[: len(side)], arrays[len(side) :]
            for array in matched:
                geometry_of(cost).check_masses(array.values, array.name, axis)
            sides[axis] = [array.values for array in matched]
    return DistanceInputs(sides[0], sides[1] if other_files else None, cost, pixel)
