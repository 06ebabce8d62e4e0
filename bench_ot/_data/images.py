"""Pictures: reading them as masses, resizing them, and drawing masses as pictures."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bench_ot._data.limits import check_size
from bench_ot._support.arrays import Floats

if TYPE_CHECKING:
    from PIL.Image import Image

SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm"}
FORMATS = ["PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM"]
LUMA = np.array([299.0, 587.0, 114.0])  # ITU-R BT.601, in thousandths so that grey stays exact


def resized(image: Floats, shape: tuple[int, ...]) -> Floats:
    """Each new cell takes the mass of the area that it covers."""
    for axis, side in enumerate(shape):
        old = image.shape[axis]
        if side != old:
            edges, cells = np.linspace(0, old, side + 1)[:, None], np.arange(old)
            overlaps = np.minimum(edges[1:], cells + 1) - np.maximum(edges[:-1], cells)
            image = np.moveaxis(np.tensordot(overlaps.clip(0), image, (1, axis)), 0, axis)
    return image


def _frame_masses(frame: "Image", invert: bool) -> Floats:
    """Brightness, or darkness, times opacity."""
    from PIL import ImageOps

    frame = ImageOps.exif_transpose(frame)
    opacity: Floats | None = None
    if frame.mode.startswith(("I", "F")):
        grey = np.asarray(frame, dtype=np.float64)
        white = 65535.0 if frame.mode.startswith("I;16") else grey.max()
        if "transparency" in frame.info:
            opacity = (grey != frame.info["transparency"]).astype(np.float64)
    else:
        channels = np.asarray(frame.convert("RGBA"))
        grey, white = channels[..., :3] @ LUMA / 1000, 255.0
        if channels[..., 3].min() < 255:
            opacity = channels[..., 3] / 255
    if opacity is not None and opacity.any() and np.ptp(grey[opacity > 0]) == 0:
        return opacity  # a silhouette: its one colour says nothing
    masses = white - grey if invert else grey
    return masses if opacity is None else masses * opacity


def read(path: Path, invert: bool) -> Floats:
    """The picture's masses; the pages of a TIFF are the slices of a volume."""
    from PIL import Image

    try:
        # Pillow's warnings are about metadata and size, and our own limit on size is lower.
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=FORMATS) as image:
            pages = getattr(image, "n_frames", 1) if image.format != "MPO" else 1
            if pages > 1 and image.format != "TIFF":
                raise ValueError(f"it is an animation of {pages} frames; save one frame")
            loses_bits = image.mode.startswith(("RGB", "LA")) and ";16" in str(image.tile)
            slices = []
            for page in range(pages):
                image.seek(page)
                check_size(pages * image.width * image.height)
                slices.append(_frame_masses(image, invert))
    except (OSError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise ValueError(f"it cannot be read as an image ({error})") from error
    if loses_bits:
        warnings.warn("16-bit colour is read at 8 bits; 16-bit grey keeps them all", stacklevel=2)
    if len({page.shape for page in slices}) > 1:
        raise ValueError("its pages have different sizes")
    return slices[0] if pages == 1 else np.array(slices)


def looks_inverted(masses: Floats) -> bool:
    """Whether most of the mass seems to be a plain, bright background."""
    if masses.ndim != 2 or masses.max() == masses.min():
        return False
    border = np.concatenate([masses[0], masses[-1], masses[:, 0], masses[:, -1]])
    return bool(np.mean(border > 0.8 * masses.max()) > 0.8)


def picture(masses: Floats, invert: bool = False) -> "Image":
    """8-bit grey, with the largest mass white, or black if inverted."""
    from PIL import Image

    levels = np.round(255 * masses / masses.max()).astype(np.uint8)
    return Image.fromarray(255 - levels if invert else levels)
