"""Reads latitudes and longitudes as files have them: in degrees or radians, and in either order."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bench_ot._geometry.distances import LEEWAY
from bench_ot._io import matching
from bench_ot._io.input_array import InputArray, Names
from bench_ot._support.arrays import Floats
from bench_ot._support.names import unknown

UNITS = ("degrees", "radians")
LATITUDE = re.compile(r"\blat\b|latitud|breite|^y\b")
LONGITUDE = re.compile(r"\b(lon|long|lng)\b|longitud|l(ä|ae)nge|^x\b")
SAID = {
    "degrees": re.compile(r"\b(deg|degrees?|dd)\b|°"),
    "radians": re.compile(r"\brad(ians?)?\b"),
}


@dataclass(frozen=True)
class Notation:
    """How files write points. The default is as `PointCloud` takes them."""

    in_degrees: bool = False
    is_reversed: bool = False

    def read(self, values: Floats) -> Floats:
        values = values[:, ::-1] if self.is_reversed else values
        return np.radians(values) if self.in_degrees else values

    def written(self, points: Floats) -> Floats:
        points = points[:, ::-1] if self.is_reversed else points
        return np.degrees(points).round(12) if self.in_degrees else points


def _order(keys: Names) -> bool | None:
    """Whether the headings put the longitude first. None if they do not say."""
    if not keys:
        return None
    is_plain = bool(LATITUDE.search(keys[0]) or LONGITUDE.search(keys[1]))
    is_reversed = bool(LONGITUDE.search(keys[0]) or LATITUDE.search(keys[1]))
    return None if is_plain == is_reversed else is_reversed


def _unit(arrays: Sequence[InputArray], keys: Names, is_reversed: bool | None) -> str:
    if len(said := [unit for unit in UNITS if any(map(SAID[unit].search, keys))]) == 1:
        return said[0]
    sizes = np.array([np.abs(array.values).max(axis=0) for array in arrays])
    latitudes, longitudes = sizes.T[::-1] if is_reversed else sizes.T
    are_small = (latitudes <= LEEWAY * math.pi / 2) & (longitudes <= LEEWAY * 2 * math.pi)
    if are_small.all():
        message = (
            "the angles are so small that they are read as radians; if not, add --angles degrees"
        )
        warnings.warn(message, stacklevel=3)
        return "radians"
    if are_small.any():
        raise ValueError(
            f"{arrays[are_small.argmin()].name} looks like degrees, and "
            f"{arrays[are_small.argmax()].name} like radians; if both are in degrees, "
            "add --angles degrees"
        )
    if is_reversed is None and sizes.max() <= LEEWAY * 2 * math.pi:
        raise ValueError(
            f"{arrays[0].name}: it could be in degrees, or in radians with the longitude first; "
            "head its columns lat and lon, or add --angles degrees"
        )
    return "degrees"


def on_the_sphere(
    arrays: Sequence[InputArray], unit: str | None
) -> tuple[list[InputArray], Notation]:
    """Converts clouds with common axes to (latitude, longitude) in radians. `unit` is --angles."""
    if unit not in (None, *UNITS):
        raise unknown("unit of angles", unit, UNITS)
    if (dimension := arrays[0].values.shape[1]) != 2:
        raise ValueError(
            f"{arrays[0].name}: haversine needs just a latitude and a longitude, and it has "
            f"{dimension} coordinates; if a column holds masses, head it 'mass' or give "
            "--mass-column"
        )
    keys = tuple(map(matching.key_of, matching.names_of(arrays, -1)))
    is_reversed = _order(keys)
    unit = unit or _unit(arrays, keys, is_reversed)
    notation, converted = Notation(unit == "degrees", bool(is_reversed)), []
    for array in arrays:
        points = notation.read(array.values)
        is_outside = np.abs(points) > LEEWAY * math.pi * np.array([0.5, 2])
        if is_outside.any():
            row, axis = np.argwhere(is_outside)[0]
            advice = "; if the longitude comes first, head the columns lon and lat"
            raise ValueError(
                f"{array.name}: point {row + 1} has the {'longitude' if axis else 'latitude'} "
                f"{array.values[row, axis ^ notation.is_reversed]:g}, which is out of range for "
                f"{unit}{advice * (is_reversed is None and not axis)}"
            )
        converted.append(replace(array, values=points))
    return converted, notation
