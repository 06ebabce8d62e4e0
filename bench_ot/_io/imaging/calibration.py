"""Reads the size and the position of a TIFF's voxels from GeoTIFF, OME or ImageJ metadata."""

import re
import unicodedata
from typing import Any

import numpy as np

from bench_ot._io.imaging import ome
from bench_ot._io.imaging.pixels import ORIENTATION, swaps_axes
from bench_ot._io.imaging.placement import MILLIMETRES, Placement

RESOLUTION_UNIT = 296
PIXEL_SCALE, TIEPOINTS, TRANSFORMATION = 33550, 33922, 34264
PIXEL_IS_POINT, USER_DEFINED = 2, 32767
RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
FINEST_PRINT = 0.005  # mm. A resolution beyond some 5,000 dots per inch is a microscope's.
SPELLINGS = {
    "nm": r"nm|nanomet(er|re)s?",
    "um": r"(u|\u03bc|\\u00b5)m|microns?|micromet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "inch": r"in|inch(es)?",
    "m": r"m|met(er|re)s?",
    "": r"|pixels?|px|voxels?|units?|none",
}
Length = tuple[float, str]


def _length(size: Any, spelling: Any) -> Length:
    text = unicodedata.normalize("NFKC", str(spelling)).strip().lower()
    if text in ("\u00e5", "\\u00c5", "angstrom"):
        return abs(float(size)) / 10, "nm"
    for unit, pattern in SPELLINGS.items():
        if re.fullmatch(pattern, text):
            return abs(float(size)), unit
    raise ValueError(f"its voxels' unit {spelling!r} is not known; use nm, um, mm, cm or m")


def _of_lengths(
    page: Any, lengths: list[Length], shape: tuple[int, ...], origin: list[float] | None = None
) -> Placement | None:
    """`lengths` and `origin` are ordered as depth, rows, columns. The origin is in voxels."""
    order = [0, 2, 1] if swaps_axes(page.tags.valueof(ORIENTATION)) else [0, 1, 2]
    order, unit = order[-len(shape) :], lengths[-1][1]
    if any(bool(lengths[axis][1]) != bool(unit) for axis in order):
        raise ValueError(
            "its header gives the size of its voxels along some axes only; "
            "set all of them, as ImageJ does under Image > Properties"
        )
    sizes = [
        size * MILLIMETRES[axis_unit] / MILLIMETRES[unit] if unit else size
        for size, axis_unit in (lengths[axis] for axis in order)
    ]
    if not unit and set(sizes) == {1} and not any(origin or ()):
        return None
    if len(shape) > 3:
        raise ValueError("it has voxel sizes and more than three axes; save one volume a file")
    start = origin and [-origin[axis] * size for axis, size in zip(order, sizes, strict=True)]
    return Placement.of_sizes(sizes, shape, unit, start)


def _of_ome(page: Any, pixels: dict[str, str], shape: tuple[int, ...]) -> Placement | None:
    lengths = [
        _length(pixels[key], pixels.get(f"{key}Unit", "um")) if key in pixels else (1.0, "")
        for key in ("PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX")
    ]
    return _of_lengths(page, lengths, shape)


def _of_imagej(page: Any, metadata: dict[str, Any], shape: tuple[int, ...]) -> Placement | None:
    """ImageJ leaves out a depth of 1, an origin of 0, and units that are those of x."""
    unit = metadata.get("unit") or RESOLUTION_UNITS.get(page.tags.valueof(RESOLUTION_UNIT), "")
    x, y = page.resolution
    sizes = {"z": metadata.get("spacing", 1), "y": 1 / (y or 1), "x": 1 / (x or 1)}
    lengths = [_length(size, metadata.get(f"{axis}unit", unit)) for axis, size in sizes.items()]
    return _of_lengths(page, lengths, shape, [float(metadata.get(f"{x}origin", 0)) for x in sizes])


def _of_resolution(page: Any, shape: tuple[int, ...]) -> Placement | None:
    (x, y), unit = page.resolution, RESOLUTION_UNITS.get(page.resolutionunit)
    if unit and min(x, y) * FINEST_PRINT > MILLIMETRES[unit]:
        across = [(1e3 * MILLIMETRES[unit] / dots, "um") for dots in (y, x)]
        return _of_lengths(page, [(1.0, ""), *across], shape)
    x, y = (y, x) if swaps_axes(page.tags.valueof(ORIENTATION)) else (x, y)
    return Placement.of_resolution(x, y, shape)


def _crs(keys: dict[Any, Any]) -> str:
    code = keys.get("ProjectedCSTypeGeoKey") or keys.get("GeographicTypeGeoKey")
    if code and code != USER_DEFINED:
        return f"EPSG:{int(code)}"
    custom = {key: x for key, x in keys.items() if re.match("Proj|Geog", str(key))}
    return (
        ", ".join(f"{key} {x}" for key, x in custom.items() if not isinstance(x, str)) or "unnamed"
    )


def _of_map(page: Any, shape: tuple[int, ...]) -> Placement:
    tags, keys = page.tags, page.geotiff_tags or {}
    if len(shape) != 2 or tags.valueof(ORIENTATION, 1) != 1:
        raise ValueError("it is a map with several pages, or a turned one; save one upright page")
    if TRANSFORMATION in tags:
        matrix = np.reshape(tags.valueof(TRANSFORMATION), (4, 4))[:2, [1, 0, 3]]
    elif PIXEL_SCALE in tags:
        width, height, *_ = tags.valueof(PIXEL_SCALE)
        column, row, _, x, y, *_ = tags.valueof(TIEPOINTS, [0] * 6)
        matrix = np.array([[0, width, x - column * width], [-height, 0, y + row * height]])
    else:
        raise ValueError("it is placed by control points alone; warp it onto a grid")
    affine = np.eye(4)
    affine[:2, [0, 1, 3]], affine[2, 2] = matrix, np.abs(matrix[:, :2]).max()
    if keys.get("GTRasterTypeGeoKey") != PIXEL_IS_POINT:  # the origin is a pixel's corner
        affine[:, 3] += (affine[:, 0] + affine[:, 1]) / 2
    return Placement(affine, shape, crs=_crs(keys))


def placement_of(file: Any, series: Any, shape: tuple[int, ...]) -> Placement | None:
    """Returns the placement of one picture or volume of a series, given its upright shape."""
    page = series.keyframe
    if any(tag in page.tags for tag in (PIXEL_SCALE, TIEPOINTS, TRANSFORMATION)):
        return _of_map(page, shape)
    number, found = file.series.index(series), None
    if series.kind == "ome":
        found = _of_ome(page, ome.pixels_of(file.ome_metadata)[number], shape)
    # tifffile takes ImageJ's keys for its custom format too.
    metadata = file.shaped_metadata[number] if series.kind == "shaped" else {}
    if not found and (file.is_imagej or {"spacing", "unit"} <= metadata.keys()):
        found = _of_imagej(page, file.imagej_metadata or metadata, shape)
    return found or _of_resolution(page, shape)
