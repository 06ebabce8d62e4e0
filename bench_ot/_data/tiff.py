"""TIFF, by tifffile: any sample type and layout. Its pages are the slices of a volume."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._data.limits import check_size
from bench_ot._data.pixels import Pixels, upright

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE, CMYK, YCBCR, CIELAB = 0, 1, 2, 3, 5, 6, 8
COLOUR_SAMPLES = {RGB: 3, CMYK: 4, YCBCR: 3, CIELAB: 3}
PREMULTIPLIED, PLAIN_ALPHA = 1, 2
JPEG, ORIENTATION = (6, 7), 274
FROM_YCBCR = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]])  # ITU-R BT.601


@contextmanager
def _complaints_heard() -> Iterator[None]:
    """tifffile logs damage and goes on, with pages missing or filled with zeros."""
    logger, heard = logging.getLogger("tifffile"), list[logging.LogRecord]()

    def listener(record: logging.LogRecord) -> bool:
        heard.append(record)
        return False

    logger.addFilter(listener)
    try:
        yield
    finally:
        logger.removeFilter(listener)
    for record in heard:
        if record.levelno >= logging.ERROR and not record.getMessage().startswith("<TiffTag"):
            raise ValueError(f"it is damaged ({record.getMessage()})")
        if record.levelno >= logging.WARNING:
            warnings.warn(record.getMessage(), stacklevel=2)


def _samples(series: Any, colours: int) -> NDArray[Any]:
    """Upright, with a pixel's samples along the last axis."""
    page, axes, values = series.keyframe, series.axes, series.asarray()
    if sum(size > 1 and axis in "TZC" for size, axis in zip(values.shape, axes, strict=True)) > 1:
        raise ValueError(f"it has axes {axes}; save one channel and one time as a stack")
    if "Y" in axes and "X" in axes:
        values = upright(values, page.tags.valueof(ORIENTATION), (axes.index("Y"), axes.index("X")))
    has_alpha = {PREMULTIPLIED, PLAIN_ALPHA} & set(page.extrasamples)
    # Further samples of a grey picture that are not its opacity are one more axis.
    is_pixel = "S" in axes and (colours > 1 or has_alpha)
    return np.moveaxis(values, axes.index("S"), -1) if is_pixel else values[..., None]


def _white(page: Any, samples: NDArray[Any]) -> float | None:
    if samples.dtype.kind == "f":
        return 1.0 if samples.max() <= 1 else None
    return 2.0 ** (int(np.max(page.bitspersample)) - (samples.dtype.kind == "i")) - 1


def _pixels(series: Any) -> Pixels:
    page = series.keyframe
    model, colours = int(page.photometric), COLOUR_SAMPLES.get(page.photometric, 1)
    if model > PALETTE and model not in COLOUR_SAMPLES:
        raise ValueError(f"its colour model ({page.photometric!r}) is not read; save grey or RGB")
    samples = _samples(series, colours)
    if samples.dtype.kind not in "biuf":
        raise ValueError(f"it holds {samples.dtype}, not real numbers")
    values, white, opacity = samples[..., :colours], _white(page, samples), None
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
    return Pixels(values, white, None if opacity is None or opacity.min() == 1 else opacity)


def read(path: Path) -> Pixels:
    import tifffile

    with _complaints_heard(), tifffile.TiffFile(path) as file:
        whole = [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
        if not (found := whole or file.series[:1]):
            raise ValueError("it holds no picture")
        check_size(sum(s.size // COLOUR_SAMPLES.get(s.keyframe.photometric, 1) for s in found))
        first, *others = parts = [_pixels(series) for series in found]
    if not others:
        return first
    if any(part.channels.shape != first.channels.shape for part in others):
        raise ValueError("its pages have different sizes")
    opacity = None
    if any(part.opacity is not None for part in parts):
        opaque = np.ones(first.channels.shape[:-1])
        opacity = np.array([opaque if part.opacity is None else part.opacity for part in parts])
    whites = [part.white for part in parts if part.white]
    white = max(whites) if len(whites) == len(parts) else None
    return Pixels(np.array([part.channels for part in parts]), white, opacity)
