"""Reads a picture file. Its format is found from its content, not from its name."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._io.damage import refused_as
from bench_ot._io.imaging import tiff
from bench_ot._io.imaging.pixels import ORIENTATION, Pixels, swaps_axes, upright
from bench_ot._io.imaging.placement import Placement
from bench_ot._io.limits import check_size

if TYPE_CHECKING:
    from PIL.Image import Image

SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm"}
FORMATS = ["PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM"]
PNG_DEPTH_AT = 24  # the offset of a PNG file's bit depth


def _orientation(image: "Image") -> Any:
    try:
        return image.getexif().get(ORIENTATION)
    except Exception:  # metadata can be broken in any way, while the picture is intact
        return "unreadable"


def _samples(image: "Image", path: Path, head: bytes) -> tuple[NDArray[Any], float | None]:
    """Returns the grey or colour samples, followed by any opacity, and the value of white."""
    if image.mode.startswith(("I", "F")):
        grey = np.asarray(image)
        if image.mode == "F":
            return grey[..., None], 1.0 if grey.max() <= 1 else None
        if "transparency" not in image.info:
            return grey[..., None], 65535.0
        return np.dstack([grey, 65535 * (grey != image.info["transparency"])]), 65535.0
    if image.format == "PNG" and head[PNG_DEPTH_AT] == 16:  # Pillow would keep 8 of the bits
        import imagecodecs

        return imagecodecs.png_decode(path.read_bytes()), 65535.0
    return np.asarray(image.convert("RGBA")), 255.0


def _by_pillow(path: Path, head: bytes) -> Pixels:
    from PIL import Image

    # Pillow's warnings are about metadata and size, and our own limit on size is lower.
    with warnings.catch_warnings(action="ignore"), Image.open(path, formats=FORMATS) as image:
        if (frames := getattr(image, "n_frames", 1)) > 1 and image.format != "MPO":
            raise ValueError(f"it is an animation of {frames} frames; save one frame")
        check_size(image.width * image.height)
        (samples, white), orientation = _samples(image, path, head), _orientation(image)
        x, y = image.info.get("dpi") or image.info.get("aspect") or (1, 1)
    samples = upright(samples, orientation)
    x, y = (y, x) if swaps_axes(orientation) else (x, y)
    placement = Placement.of_resolution(float(x), float(y), samples.shape[:2])
    if samples.shape[-1] % 2:
        return Pixels(samples, white, placement=placement)
    alpha = samples[..., -1]
    opacity = None if alpha.min() == white else alpha / white
    return Pixels(samples[..., :-1], white, opacity, placement=placement)


def read(path: Path) -> list[Pixels]:
    """Returns the file's pictures. A TIFF file can hold several."""
    with path.open("rb") as file:
        head = file.read(PNG_DEPTH_AT + 1)
    with refused_as("it cannot be read as an image"):
        return tiff.read(path) if head.startswith(tiff.SIGNATURES) else [_by_pillow(path, head)]
