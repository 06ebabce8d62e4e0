"""Tells a cloud's coordinates from its masses, and matches the coordinates of several clouds."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bench_ot._io import matching
from bench_ot._io.input_array import InputArray, Names
from bench_ot._support.arrays import Floats

MASS_HEADING, NO_COLUMN = "mass", "none"
UNIT = r"( ?[(\[].*[)\]]| k?g)?"
MASS = re.compile(rf"(mass|masses?|mass?a){UNIT}")
# These names mean masses beside x and y, but could be a coordinate beside "height".
WEIGHT = re.compile(
    rf"(weights?|gewicht|poids|peso|counts?|prob(ability|abilities)?|freq(uency)?|density){UNIT}"
)
AMBIGUOUS = re.compile(r"[wm]|.*\b(mass|weight)\b.*")
AXIS = re.compile(rf"([xyz]|x ?\d+|lat|lon|easting|northing){UNIT}")


def mass_column(array: InputArray, given: str | None, numbers: Sequence[int]) -> int | None:
    """Finds the column of masses. `given` is --mass-column: a heading, a number, or none."""
    names = array.names[-1] if array.names else ()
    keys = list(map(matching.key_of, names))
    headed = [column for column, key in enumerate(keys) if MASS.fullmatch(key)]
    if given and matching.key_of(given) in keys:
        return keys.index(matching.key_of(given))
    if len(headed) > 1:
        raise ValueError("several columns are headed as masses; name one with --mass-column")
    if headed:
        return headed[0]
    if given and given.isdecimal():
        return (
            numbers.index(int(given)) if array.values.ndim > 1 and int(given) in numbers else None
        )
    if given or len(numbers) == 1:
        return None
    others = [column for column, key in enumerate(keys) if not AXIS.fullmatch(key)]
    likely = [column for column in others if WEIGHT.fullmatch(keys[column])]
    if likely and likely == others[:1] == others[-1:]:
        return likely[0]
    if unclear := likely or [column for column in others if AMBIGUOUS.fullmatch(keys[column])]:
        name = names[unclear[0]]
        raise ValueError(
            f"column {name!r} could hold masses or a coordinate; "
            f"say which with --mass-column {name!r} or --mass-column {NO_COLUMN}"
        )
    return None


def with_masses(array: InputArray, column: int) -> InputArray:
    """Moves a column from the cloud's coordinates to its masses."""
    rows, names = array.names or ((), ())
    headed = [n for n, name in enumerate(names) if MASS.fullmatch(matching.key_of(name))]
    points = np.delete(array.values, dropped := [column, *headed], axis=-1)
    if not points.size:
        raise ValueError("it has masses and no coordinates; for a histogram, leave out --points")
    kept = tuple(name for n, name in enumerate(names) if n not in dropped)
    return InputArray(
        array.name, points, names=array.names and (rows, kept), masses=array.values[..., column]
    )


def check_mass_column(arrays: Sequence[InputArray], given: str | None) -> None:
    if given not in (None, NO_COLUMN) and all(array.masses is None for array in arrays):
        raise ValueError(f"--mass-column {given}: no input is a cloud (--points) with that column")


def with_common_axes(arrays: Sequence[InputArray]) -> list[InputArray]:
    """Returns the clouds with one point in each row, and their coordinates in the same order."""
    clouds = [
        replace(array, values=array.values[:, None], names=array.names and (array.names[0], ()))
        if array.values.ndim == 1
        else array
        for array in arrays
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


def masses_of(cloud: InputArray) -> Floats:
    count = len(cloud.values)
    return np.full(count, 1 / count) if cloud.masses is None else cloud.masses


def heading(coordinates: Names, dimension: int) -> Names:
    """Returns the header for a table of points and their masses."""
    return (*(coordinates or (f"x{n + 1}" for n in range(dimension))), MASS_HEADING)
