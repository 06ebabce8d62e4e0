"""Tells a cloud's coordinates from its masses, and matches the coordinates of several clouds."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bench_ot._io import matching
from bench_ot._io.item import Item, Names
from bench_ot._support.arrays import Floats

MASS_HEADING, NO_COLUMN = "mass", "none"
UNIT = r"( ?[(\[].*[)\]]| k?g)?"
MASS = re.compile(rf"(mass|masses?|mass?a){UNIT}")
# Masses beside coordinates, but as likely a measurement beside "height".
WEIGHT = re.compile(
    rf"(weights?|gewicht|poids|peso|counts?|prob(ability|abilities)?|freq(uency)?|density){UNIT}"
)
DOUBTFUL = re.compile(r"[wm]|.*\b(mass|weight)\b.*")
AXIS = re.compile(rf"([xyz]|x ?\d+|lat|lon|easting|northing){UNIT}")


def mass_column(item: Item, told: str | None, numbers: Sequence[int]) -> int | None:
    """`told` is the user's word: a heading, none, or one of the columns' `numbers` in the file."""
    names = item.names[-1] if item.names else ()
    keys = list(map(matching.key_of, names))
    headed = [column for column, key in enumerate(keys) if MASS.fullmatch(key)]
    if told and matching.key_of(told) in keys:
        return keys.index(matching.key_of(told))
    if len(headed) > 1:
        raise ValueError("several columns are headed as masses; name one with --mass-column")
    if headed:
        return headed[0]
    if told and told.isdecimal():
        return numbers.index(int(told)) if item.values.ndim > 1 and int(told) in numbers else None
    if told or len(numbers) == 1:
        return None
    others = [column for column, key in enumerate(keys) if not AXIS.fullmatch(key)]
    likely = [column for column in others if WEIGHT.fullmatch(keys[column])]
    if likely and likely == others[:1] == others[-1:]:
        return likely[0]
    if doubtful := likely or [column for column in others if DOUBTFUL.fullmatch(keys[column])]:
        name = names[doubtful[0]]
        raise ValueError(
            f"column {name!r} could hold masses or a coordinate; "
            f"say which with --mass-column {name!r} or --mass-column {NO_COLUMN}"
        )
    return None


def with_masses(item: Item, column: int) -> Item:
    """With its masses taken out of its coordinates."""
    rows, names = item.names or ((), ())
    headed = [n for n, name in enumerate(names) if MASS.fullmatch(matching.key_of(name))]
    points = np.delete(item.values, dropped := [column, *headed], axis=-1)
    if not points.size:
        raise ValueError("it has masses and no coordinates; for a histogram, leave out --points")
    kept = tuple(name for n, name in enumerate(names) if n not in dropped)
    return Item(
        item.name, points, names=item.names and (rows, kept), masses=item.values[..., column]
    )


def check_mass_column(items: Sequence[Item], told: str | None) -> None:
    if told not in (None, NO_COLUMN) and all(item.masses is None for item in items):
        raise ValueError(f"--mass-column {told}: no input is a cloud (--points) with that column")


def in_one_space(items: Sequence[Item]) -> list[Item]:
    """Each with a point in each row, and their coordinates in one order."""
    clouds = [
        replace(item, values=item.values[:, None], names=item.names and (item.names[0], ()))
        if item.values.ndim == 1
        else item
        for item in items
    ]
    clouds = matching.matched(clouds, -1)
    dimension = clouds[0].values.shape[1]
    for cloud in clouds:
        if cloud.values.shape[1:] != (dimension,):
            raise ValueError(
                f"{cloud.name}: it is {cloud.size}, but each row must be a point of dimension "
                f"{dimension}; if a column holds masses, head it 'mass' or give --mass-column"
            )
    return clouds


def masses_of(cloud: Item) -> Floats:
    count = len(cloud.values)
    return np.full(count, 1 / count) if cloud.masses is None else cloud.masses


def heading(coordinates: Names, dimension: int) -> Names:
    """Of a table of points and then their masses."""
    return (*(coordinates or (f"x{n + 1}" for n in range(dimension))), MASS_HEADING)
