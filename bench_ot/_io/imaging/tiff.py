"""Reads TIFF files of any sample type and layout with tifffile. Pages are a volume's slices."""

import logging
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._io.imaging import calibration, ome
from bench_ot._io.imaging.pixels import ORIENTATION, Pixels, upright
from bench_ot._io.limits import check_size
from bench_ot._support.arrays import Mask

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
WHITE_IS_ZERO, RGB, PALETTE, CMYK, YCBCR, CIELAB = 0, 2, 3, 5, 6, 8
COLOUR_SAMPLES = {RGB: 3, CMYK: 4, YCBCR: 3, CIELAB: 3}
PREMULTIPLIED, PLAIN_ALPHA = 1, 2
JPEG, NO_DATA = (6, 7), 42113
# Damage to one tag or to a vendor's notes is harmless, unless the tag gives geometry or no-data.
HARMLESS = re.compile(
    r"TiffTag|tifffile\.read_(?!segments|colormap|bytes)|_tags>|shaped series metadata does not"
)
NEEDED_TAG = re.compile(
    r"TiffTag (27[04]|28[23]|296|33550|33922|34264|3473[56]|42113) "
    r".*invalid (value offset|data type)"
)
FROM_YCBCR = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]])  # ITU-R BT.601


@contextmanager
def _logged_damage_refused() -> Iterator[None]:
    """Raises on damage, which tifffile only logs, leaving pages missing or filled with zeros."""
    logger, records = logging.getLogger("tifffile"), list[logging.LogRecord]()

    def listener(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    logger.addFilter(listener)
    try:
        yield
    finally:
        logger.removeFilter(listener)
    for record in records:
        message = record.getMessage()
        if record.levelno < logging.WARNING or "GDAL_NODATA" in message:  # we read that ourselves
            continue
        if NEEDED_TAG.search(message) or not HARMLESS.search(message):
            raise ValueError(f"it is damaged ({message})")
        warnings.warn(message, stacklevel=2)


def _frames(series: Any, colours: int) -> NDArray[Any]:
    """Returns upright frames, with time on the first axis and a pixel's samples on the last."""
    page, axes = series.keyframe, series.axes
    sides = dict(zip(axes, series.shape, strict=True))
    opacities = sum(extra in (PREMULTIPLIED, PLAIN_ALPHA) for extra in page.extrasamples)
    has_channels = any(side > 1 and axis not in "TZYXSIQ" for axis, side in sides.items())
    if has_channels or sides.get("S", 1) > colours + opacities:
        raise ValueError(
            f"it has axes {axes}, and so channels or bands, which are no direction in space; "
            "save each as a file of its own or, if they are slices, as a stack along Z"
        )
    values = series.asarray()
    if "S" not in axes:
        values, axes = values[..., None], axes + "S"
    if "T" not in axes:
        values, axes = values[None], "T" + axes
    if "Y" in axes and "X" in axes:
        values = upright(values, page.tags.valueof(ORIENTATION), (axes.index("Y"), axes.index("X")))
    return np.moveaxis(values, (axes.index("T"), axes.index("S")), (0, -1))


def _no_data(page: Any, values: NDArray[Any]) -> Mask | None:
    """Marks the pixels whose every sample has GDAL's no-data value."""
    if (text := page.tags.valueof(NO_DATA)) is None:
        return None
    value = float(str(text).replace(",", "."))
    # A Python float is compared in the samples' own precision, if they are floats.
    return (np.isnan(values) if math.isnan(value) else values == value).all(axis=-1)


def _white(page: Any, samples: NDArray[Any]) -> float | None:
    if samples.dtype.kind == "f":
        return 1.0 if samples.max() <= 1 else None
    return 2.0 ** (int(np.max(page.bitspersample)) - (samples.dtype.kind == "i")) - 1


def _pixels(page: Any, samples: NDArray[Any]) -> Pixels:
    model, colours = int(page.photometric), COLOUR_SAMPLES.get(page.photometric, 1)
    if (no_data := _no_data(page, samples[..., :colours])) is not None:
        samples = np.where(no_data[..., None], samples.dtype.type(0), samples)
    values, white, opacity = samples[..., :colours], _white(page, samples), None
    if white is None and model in (WHITE_IS_ZERO, CMYK, YCBCR):
        raise ValueError("its colour model needs a white, and its floats exceed 1; save it as grey")
    full = white or float(values.max())
    for place, extra in enumerate(page.extrasamples, colours):
        if extra in (PREMULTIPLIED, PLAIN_ALPHA):
            opacity = samples[..., place] / (white or float(samples[..., place].max()))
            if extra == PREMULTIPLIED:
                values = np.minimum(values / np.where(opacity > 0, opacity, 1)[..., None], full)
    if model == PALETTE:
        values = page.colormap.T[values[..., 0].astype(np.intp)]
        # Some writers scale 8 bits by 256, and some not at all.
        is_shifted = not (page.colormap % 256).any()
        white = 255.0 if page.colormap.max() < 256 else 65535.0 - 255 * is_shifted
    elif model == WHITE_IS_ZERO:
        values = full - values
    elif model == CMYK:
        values = (full - values[..., :3]) * (1 - values[..., 3:] / full)
    elif model == YCBCR and page.compression not in JPEG:  # that decoder converts it
        values = ((values - np.array([0, 1, 1]) * (full + 1) / 2) @ FROM_YCBCR).clip(0, full)
    elif model == CIELAB:
        values = values[..., :1]
    opacity = None if opacity is None or opacity.min() == 1 else opacity
    return Pixels(values, white, opacity, no_data)


def _in_time(series: Any) -> list[Pixels]:
    page = series.keyframe
    if page.photometric > PALETTE and page.photometric not in COLOUR_SAMPLES:
        raise ValueError(f"its colour model ({page.photometric!r}) is not read; save grey or RGB")
    if series.dtype.kind not in "biuf":
        raise ValueError(f"it holds {series.dtype}, not real numbers")
    frames = _frames(series, COLOUR_SAMPLES.get(page.photometric, 1))
    return [_pixels(page, samples) for samples in frames]


def _stacked(parts: list[Pixels]) -> Pixels:
    shape = parts[0].channels.shape
    if any(part.channels.shape != shape for part in parts):
        raise ValueError("its pages have different sizes")

    def layers(given: list[Any], usual: Any) -> Any:
        if all(layer is None for layer in given):
            return None
        return np.array([np.full(shape[:-1], usual) if x is None else x for x in given])

    whites = [part.white for part in parts if part.white]
    return Pixels(
        np.array([part.channels for part in parts]),
        max(whites) if len(whites) == len(parts) else None,
        layers([part.opacity for part in parts], 1.0),
        layers([part.no_data for part in parts], False),
    )


def _opened(path: Path) -> Any:
    """Opens this file alone. By default tifffile joins the files of a set into one series."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        xml = file.ome_metadata and ome.local_part(file.ome_metadata, path.name, len(file.pages))
    return tifffile.TiffFile(path, omexml=xml, is_mmstack=False, is_ndtiff=False)


def read(path: Path) -> list[Pixels]:
    """Returns a picture or volume for each step in time, and for each image of an OME file."""
    with _logged_damage_refused(), _opened(path) as file:
        full_size = [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
        if not (found := full_size or file.series[:1]):
            raise ValueError("it holds no picture")
        if file.is_ome and found[0].kind not in ("ome", "imagej") and len(file.pages) > 1:
            raise ValueError(
                "its OME header does not say what its pages are, as when another file of its set "
                "holds that; export it as an OME-TIFF of its own"
            )
        check_size(sum(s.size // COLOUR_SAMPLES.get(s.keyframe.photometric, 1) for s in found))
        parts = [(series, pixels) for series in found for pixels in _in_time(series)]
        if len(parts) == len(found) > 1 and found[0].kind != "ome":
            parts = [(found[0], _stacked([pixels for _, pixels in parts]))]
        return [
            replace(x, placement=calibration.placement_of(file, series, x.channels.shape[:-1]))
            for series, x in parts
        ]
