"""Brings inputs that have a position in space into one frame and, if possible, onto one grid."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bench_ot._io.imaging.placement import MILLIMETRES, Placement
from bench_ot._io.input_array import InputArray
from bench_ot._io.limits import check_size

ADVICE = "or add --by-index to match voxels by index"


def placements(arrays: Sequence[InputArray]) -> list[Placement]:
    return [array.placement for array in arrays if array.placement]


def different_sizes(array: InputArray, first: InputArray) -> ValueError:
    return ValueError(
        f"{array.name}: its size is {array.size}, but that of {first.name} is {first.size}; "
        "inputs on a grid must have the same size"
    )


def _check_comparable(name: str, place: Placement, first: Placement) -> None:
    if place.is_located and first.is_located and place.crs != first.crs:
        raise ValueError(
            f"{name}: its coordinate system ({place.crs or 'no map'}) is not the first input's "
            f"({first.crs or 'no map'}); reproject one, {ADVICE}"
        )
    counted = np.minimum(place.shape, first.shape) > 1
    steps = np.array([place.spacing[counted], first.spacing[counted]])
    if place.is_located:  # then the same voxels may lie another way round
        steps.sort()
    if not np.allclose(steps[0], steps[1], rtol=1e-4, atol=0):
        sizes = [" x ".join(f"{step:g}" for step in each.spacing) for each in (place, first)]
        raise ValueError(
            f"{name}: its voxels are {sizes[0]} {place.unit}".strip()
            + f", and the first volume's {sizes[1]}; resample one, {ADVICE}"
        )


def _converted(array: InputArray, unit: str, axes: int) -> InputArray:
    if array.placement is None:
        return array
    place = array.placement.converted(unit, axes)
    channels = array.values.shape[len(array.placement.shape) :]
    return InputArray(array.name, array.values.reshape(*place.shape, *channels), place)


def _turned(array: InputArray, first: Placement, by_index: bool) -> InputArray:
    """Orients an input like the first. It loses its placement if its position is unknown."""
    if (place := array.placement) is None:
        return array
    values = array.values
    if place.is_located and place.crs == first.crs:
        values, place = place.turned_like(first, values)
    if not by_index:
        _check_comparable(array.name, place, first)
    return InputArray(array.name, values, place if place.is_located and not by_index else None)


def aligned(arrays: Sequence[InputArray], by_index: bool) -> list[InputArray]:
    """Gives the inputs one unit and orientation. If any has a placement, all receive one."""
    if not (given := placements(arrays)):
        return list(arrays)
    unit = max((place.unit for place in given), key=lambda unit: MILLIMETRES.get(unit, 0))
    arrays = [_converted(array, unit, max(len(place.shape) for place in given)) for array in arrays]
    model = max(arrays, key=lambda x: x.placement.is_located if x.placement else -1)
    [first] = placements([model])
    arrays = [_turned(array, first, by_index) for array in arrays]
    for array in (array for array in arrays if array.placement is None):
        if array.values.squeeze().shape != model.values.squeeze().shape:
            raise different_sizes(array, model)
        if not coincide(arrays):
            raise ValueError(
                f"{array.name}: it does not say where it lies, and the other inputs lie in "
                f"different places; save it with its place, {ADVICE}"
            )
    return [
        array
        if array.placement
        else replace(model, name=array.name, values=array.values.reshape(model.values.shape))
        for array in arrays
    ]


def coincide(arrays: Sequence[InputArray]) -> bool:
    every = placements(arrays)
    return all(place.coincides_with(every[0]) for place in every[1:])


def common_grid(arrays: Sequence[InputArray]) -> Placement:
    """Returns the first aligned input's grid, extended to cover them all."""
    first, *others = placements(arrays)
    grid = first.covering(others)
    if grid.shape != first.shape:
        subject = "the inputs lie far apart (--by-index ignores that): grids that cover them hold"
        check_size(len(arrays) * math.prod(grid.shape), subject, advice="register them")
    return grid


def padded(arrays: Sequence[InputArray]) -> list[InputArray]:
    """Pads aligned inputs to their common grid, unless one of them lies between its voxels."""
    if coincide(arrays):
        return list(arrays)
    grid, result = common_grid(arrays), []
    for array, place in zip(arrays, placements(arrays), strict=True):
        if (start := place.start_in(grid)) is None:
            return list(arrays)
        values = np.zeros(grid.shape + array.values.shape[len(start) :])
        values[tuple(map(slice, start, np.add(start, place.shape)))] = array.values
        result.append(InputArray(array.name, values, grid))
    return result
