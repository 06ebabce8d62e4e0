"""Resizes images of masses, and draws them."""

from typing import TYPE_CHECKING

import numpy as np

from bench_ot._support.arrays import Floats

if TYPE_CHECKING:
    from PIL.Image import Image


def resized(image: Floats, shape: tuple[int, ...]) -> Floats:
    """Resizes the image so that each new cell has the mass of the area that it covers."""
    for axis, side in enumerate(shape):
        old = image.shape[axis]
        if side != old:
            # Cut at both sets of edges, in units of 1 / (old side), so that each is an integer.
            new_edges = old * np.arange(side + 1)
            cuts = np.union1d(new_edges, side * np.arange(old + 1))
            pieces = np.moveaxis(image, axis, -1)[..., cuts[:-1] // side] * (np.diff(cuts) / side)
            cells = np.add.reduceat(pieces, np.searchsorted(cuts, new_edges[:-1]), axis=-1)
            image = np.ascontiguousarray(np.moveaxis(cells, -1, axis))
    return image


def looks_inverted(masses: Floats) -> bool:
    """Tells whether most of the mass seems to be a plain, bright background."""
    if masses.ndim != 2 or masses.max() == masses.min():
        return False
    border = np.concatenate([masses[0], masses[-1], masses[:, 0], masses[:, -1]])
    return bool(np.mean(border > 0.8 * masses.max()) > 0.8)


def picture(masses: Floats, invert: bool = False, white: float | None = None) -> "Image":
    """Draws 8-bit grey or colour. `white` is the largest mass by default, and clips the others."""
    from PIL import Image

    levels = np.round(255 * masses / (white or masses.max())).clip(0, 255).astype(np.uint8)
    return Image.fromarray(255 - levels if invert else levels)
