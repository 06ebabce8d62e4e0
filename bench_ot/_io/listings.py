"""Turns a user's files into the measures and the cost of a matrix of distances."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench_ot._geometry.clouds.cloud import PointCloud, checked_points
from bench_ot._geometry.clouds.points import refuse_origin
from bench_ot._geometry.cost import Cost, geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.grids.grid import Grid
from bench_ot._io import clouds, matching, readers, spaces, sparse_matrices, voxels
from bench_ot._io.inputs import Request
from bench_ot._io.item import Item
from bench_ot._io.readers import Reading


class Listing(NamedTuple):
    """As `distances` takes them."""

    measures: Any
    others: Any
    cost: Cost | str
    pixel: Grid | None = None  # as in `Space`


def _read_clouds(files: Sequence[Path], reading: Reading) -> list[Item]:
    """An array with three axes is a stack of them."""
    items = readers.read_all(files, reading)
    stacks = (item.split(0) if item.values.ndim == 3 else [item] for item in items)
    return [item for stack in stacks for item in stack][: reading.take]


def _of_clouds(request: Request, other_files: Sequence[Path]) -> Listing:
    if request.cost or request.support:
        raise ValueError("with --points each measure has its own, so give no --cost or --support")
    items = _read_clouds(readers.expand(request.files), request.reading)
    everything = clouds.in_one_space(items + _read_clouds(other_files, request.reading))
    clouds.check_mass_column(everything, request.reading.mass_column)
    weighted = [(checked_points(item.values, item.name), item.masses) for item in everything]
    for item, (points, masses) in zip(everything, weighted, strict=True):
        refuse_origin(points, masses, item.name, request.metric)
    return Listing(weighted[: len(items)], weighted[len(items) :] or None, request.metric)


def _on_grid(request: Request, sides: list[list[Item]]) -> Listing:
    items = spaces.arranged([item for side in sides for item in side], request.reading)
    count = len(sides[0])
    if (pixel := spaces.pixel_of(items, request.metric)) is None:
        space = spaces.on_grid(items, request.metric)
        return Listing(space.measures[:count], space.measures[count:] or None, space.cost)
    every, weighted = voxels.placements(items), []
    for item, own in zip(items, every, strict=True):
        masses = item.values.ravel()
        kept = np.flatnonzero(masses) if masses.any() else [0]
        weighted.append((own.centres(every[0])[kept], masses[kept]))
    return Listing(weighted[:count], weighted[count:] or None, request.metric, pixel)


def _read_rows(files: Sequence[Path], reading: Reading, like: Any = None) -> Any:
    """A sparse matrix or a list of items. A lone file holds one measure if that is `like` ours."""
    if len(files) == 1 and sparse_matrices.holds_one(files[0]):
        matrix = sparse_matrices.read(files[0])
        if matrix.ndim != 2:
            raise ValueError(f"{files[0]}: it must have a measure in each row")
        return (matrix.T if reading.columns else matrix).tocsr()[: reading.take]
    if len(files) == 1 and isinstance(like, list) and like[0].values.ndim > 1:
        items = readers.read(files[0], reading)
        if items[0].values.shape == like[0].values.shape:
            return spaces.as_masses(items[: reading.take], reading)
    return spaces.as_masses(readers.read_all(files, reading), reading)


def _size(rows: Any) -> int:
    return int(rows[0].values.size if isinstance(rows, list) else rows.shape[1])


def _given_cost(request: Request, rows: Any, columns: Any) -> tuple[list[Item], Cost]:
    """With the items of both sides, in the order of its points. A sparse side has none."""
    if request.cost and request.support:
        raise ValueError("give either --cost or --support, not both")
    shape, reading = (_size(rows), _size(rows if columns is None else columns)), request.reading
    rows, columns = (side if isinstance(side, list) else [] for side in (rows, columns))
    if request.cost:
        matrix = spaces.read_cost(request.cost, reading, shape)
        if matrix.values.ndim != 2:
            matrix = Item(matrix.name, np.ravel(matrix.values)[None])
        rows, columns = (spaces.on_shared_points(side, reading) for side in (rows, columns))
        *items, matrix = matching.with_cost(rows, columns, matrix)
        cost = as_cost(matrix.values)
    elif request.support:
        [points] = clouds.in_one_space([readers.read_support(request.support, reading)])
        items = spaces.on_shared_points(rows + columns, reading)
        *items, points = matching.matched([*items, points], 0)
        cost = PointCloud(points.values, metric=request.metric)
    else:
        return spaces.on_shared_points(rows + columns, reading), Grid(shape[0], request.metric)
    if (found := geometry_of(cost).shape) != shape:
        raise ValueError(
            f"{request.cost or request.support}: the cost is {found[0]} x {found[1]}, "
            f"and the measures need {shape[0]} x {shape[1]}"
        )
    return items, cost


def read(request: Request, other_files: Sequence[Path]) -> Listing:
    if request.reading.points:
        return _of_clouds(request, other_files)
    clouds.check_mass_column([], request.reading.mass_column)
    sides = [_read_rows(readers.expand(request.files), request.reading)]
    if other_files:
        sides.append(_read_rows(other_files, request.reading, like=sides[0]))
    if all(isinstance(side, list) for side in sides) and not (request.cost or request.support):
        return _on_grid(request, sides)
    items, cost = _given_cost(request, sides[0], sides[1] if other_files else None)
    for axis, side in enumerate(sides):
        if isinstance(side, list):
            own, items = items[: len(side)], items[len(side) :]
            for item in own:
                geometry_of(cost).check_masses(item.values, item.name, axis)
            sides[axis] = [item.values for item in own]
    return Listing(sides[0], sides[1] if other_files else None, cost)
