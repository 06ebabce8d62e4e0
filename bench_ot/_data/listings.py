"""Turns a user's files into the measures and the cost of a matrix of distances."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench_ot._data import inputs, readers, sparse_matrices
from bench_ot._data.inputs import Request
from bench_ot._data.readers import Item, Reading
from bench_ot._geometry.cloud import PointCloud, checked_points
from bench_ot._geometry.cost import Cost, geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.grid import Grid


class Listing(NamedTuple):
    """As `distances` takes them."""

    measures: Any
    others: Any
    cost: Cost | str


def _split(item: Item) -> list[Item]:
    return [Item(f"{item.name} [{n}]", part) for n, part in enumerate(item.values, 1)]


def _read_clouds(files: Sequence[Path], reading: Reading) -> list[Item]:
    """An array with three axes is a stack of them."""
    items = readers.read_all(files, reading)
    stacks = (_split(item) if item.values.ndim == 3 else [item] for item in items)
    return [item for stack in stacks for item in stack][: reading.take]


def _of_clouds(request: Request, other_files: Sequence[Path]) -> Listing:
    if request.cost or request.support:
        raise ValueError("with --points each measure has its own, so give no --cost or --support")
    items = _read_clouds(readers.expand(request.files), request.reading)
    everything = items + _read_clouds(other_files, request.reading)
    clouds = [
        checked_points(points, item.name, request.metric)
        for item, points in zip(everything, inputs.clouds_of(everything), strict=True)
    ]
    return Listing(clouds[: len(items)], clouds[len(items) :] or None, request.metric)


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
            return inputs.as_masses(items[: reading.take])
    return inputs.as_masses(readers.read_all(files, reading))


def _size(rows: Any) -> int:
    return int(rows[0].values.size if isinstance(rows, list) else rows.shape[1])


def _given_cost(request: Request, sides: list[Any]) -> Cost:
    if request.cost and request.support:
        raise ValueError("give either --cost or --support, not both")
    shape = _size(sides[0]), _size(sides[-1])
    if request.support:
        points = readers.read_one(request.support, request.reading, "points")
        cost: Cost = PointCloud(inputs.clouds_of([points])[0], metric=request.metric)
    elif request.cost:
        matrix = inputs.read_cost(request.cost, request.reading, shape)
        cost = as_cost(matrix if matrix.ndim == 2 else np.ravel(matrix)[None])
    else:
        return Grid(shape[0], request.metric)
    if (found := geometry_of(cost).shape) != shape:
        raise ValueError(
            f"{request.cost or request.support}: the cost is {found[0]} x {found[1]}, "
            f"and the measures need {shape[0]} x {shape[1]}"
        )
    return cost


def read(request: Request, other_files: Sequence[Path]) -> Listing:
    if request.reading.points:
        return _of_clouds(request, other_files)
    sides = [_read_rows(readers.expand(request.files), request.reading)]
    if other_files:
        sides.append(_read_rows(other_files, request.reading, like=sides[0]))
    if all(isinstance(side, list) for side in sides) and not (request.cost or request.support):
        masses, cost = inputs.on_grid([item for side in sides for item in side], request.metric)
        return Listing(masses[: len(sides[0])], masses[len(sides[0]) :] or None, cost)
    cost = _given_cost(request, sides)
    for axis, side in enumerate(sides):
        if isinstance(side, list):
            for item in side:
                geometry_of(cost).check_masses(item.values.ravel(), item.name, axis)
            sides[axis] = [item.values.ravel() for item in side]
    return Listing(sides[0], sides[1] if other_files else None, cost)
