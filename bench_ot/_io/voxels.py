"""Brings inputs whose headers place them in space into one frame, and onto one grid if they can."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bench_ot._io.item import Item
from bench_ot._io.limits import check_size
from bench_ot._io.placement import MILLIMETRES, Placement

ADVICE = "or add --by-index to match voxels by index"


def placements(items: Sequence[Item]) -> list[Placement]:
    return [item.placement for item in items if item.placement]


def different_sizes(item: Item, first: Item) -> ValueError:
    return ValueError(
        f"{item.name}: its size is {item.size}, but that of {first.name} is {first.size}; "
        "inputs on a grid must have the same size"
    )


def _check_comparable(name: str, own: Placement, first: Placement) -> None:
    if own.is_located and first.is_located and own.crs != first.crs:
        raise ValueError(
            f"{name}: its coordinate system ({own.crs or 'no map'}) is not the first input's "
            f"({first.crs or 'no map'}); reproject one, {ADVICE}"
        )
    counted = np.minimum(own.shape, first.shape) > 1
    steps = np.array([own.spacing[counted], first.spacing[counted]])
    if own.is_located:  # then the same voxels may lie another way round
        steps.sort()
    if not np.allclose(steps[0], steps[1], rtol=1e-4, atol=0):
        sizes = [" x ".join(f"{step:g}" for step in each.spacing) for each in (own, first)]
        raise ValueError(
            f"{name}: its voxels are {sizes[0]} {own.unit}".strip()
            + f", and the first volume's {sizes[1]}; resample one, {ADVICE}"
        )


def _converted(item: Item, unit: str, axes: int) -> Item:
    if item.placement is None:
        return item
    own, channels = (
        item.placement.converted(unit, axes),
        item.values.shape[len(item.placement.shape) :],
    )
    return Item(item.name, item.values.reshape(*own.shape, *channels), own)


def _turned(item: Item, first: Placement, by_index: bool) -> Item:
    """Without a placement if its header does not say where it lies beside the first."""
    if (own := item.placement) is None:
        return item
    values = item.values
    if own.is_located and own.crs == first.crs:
        values, own = own.turned_like(first, values)
    if not by_index:
        _check_comparable(item.name, own, first)
    return Item(item.name, values, own if own.is_located and not by_index else None)


def aligned(items: Sequence[Item], by_index: bool) -> list[Item]:
    """In one unit, and turned like the first. If any has a placement, all are given one."""
    if not (given := placements(items)):
        return list(items)
    unit = max((own.unit for own in given), key=lambda unit: MILLIMETRES.get(unit, 0))
    items = [_converted(item, unit, max(len(own.shape) for own in given)) for item in items]
    model = max(items, key=lambda x: x.placement.is_located if x.placement else -1)
    [first] = placements([model])
    items = [_turned(item, first, by_index) for item in items]
    for item in (item for item in items if item.placement is None):
        if item.values.squeeze().shape != model.values.squeeze().shape:
            raise different_sizes(item, model)
        if not coincide(items):
            raise ValueError(
                f"{item.name}: it does not say where it lies, and the other inputs lie in "
                f"different places; save it with its place, {ADVICE}"
            )
    return [
        item
        if item.placement
        else replace(model, name=item.name, values=item.values.reshape(model.values.shape))
        for item in items
    ]


def coincide(items: Sequence[Item]) -> bool:
    every = placements(items)
    return all(own.coincides_with(every[0]) for own in every[1:])


def common_grid(items: Sequence[Item]) -> Placement:
    """Of aligned items: the first one's, extended to cover them all."""
    first, *others = placements(items)
    grid = first.covering(others)
    if grid.shape != first.shape:
        subject = "the inputs lie far apart (--by-index ignores that): grids that cover them hold"
        check_size(len(items) * math.prod(grid.shape), subject, advice="register them")
    return grid


def padded(items: Sequence[Item]) -> list[Item]:
    """Aligned items on their common grid, or as they are if one lies between its voxels."""
    if coincide(items):
        return list(items)
    grid, result = common_grid(items), []
    for item, own in zip(items, placements(items), strict=True):
        if (start := own.start_in(grid)) is None:
            return list(items)
        values = np.zeros(grid.shape + item.values.shape[len(start) :])
        values[tuple(map(slice, start, np.add(start, own.shape)))] = item.values
        result.append(Item(item.name, values, grid))
    return result
