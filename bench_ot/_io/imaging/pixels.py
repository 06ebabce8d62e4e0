"""Converts a picture's stored samples to masses."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._io.imaging.placement import Placement
from bench_ot._support.arrays import Floats, Mask

LUMA = np.array([299.0, 587.0, 114.0])  # ITU-R BT.601, in thousandths so that grey stays exact
ORIENTATION = 274  # the number of the tag, in EXIF and in TIFF
# Orientations 5 to 8 swap rows and columns. After that, each orientation reverses these axes.
REVERSED_AXES = {1: (), 2: (1,), 3: (0, 1), 4: (0,), 5: (), 6: (1,), 7: (0, 1), 8: (0,)}


def swaps_axes(orientation: Any) -> bool:
    return isinstance(orientation, int) and 5 <= orientation <= 8


def upright(values: NDArray[Any], orientation: Any, axes: tuple[int, int] = (0, 1)) -> NDArray[Any]:
    """Applies an EXIF orientation. `axes` are those of the rows and the columns."""
    if not isinstance(orientation, int) or orientation not in REVERSED_AXES:
        if orientation:  # cameras write 0 for "unknown"
            warnings.warn(f"its orientation {orientation!r:.20} means nothing", stacklevel=2)
        return values
    values = values.swapaxes(*axes) if swaps_axes(orientation) else values
    return np.flip(values, tuple(axes[n] for n in REVERSED_AXES[orientation]))


@dataclass(frozen=True)
class Pixels:
    channels: NDArray[Any]  # (..., 1) or (..., 3), with 0 for black
    white: float | None  # None if the format has none
    opacity: Floats | None = None
    no_data: Mask | None = None
    placement: Placement | None = None

    def masses(self, invert: bool, colour: bool, white: float | None = None) -> Floats:
        """Returns brightness or darkness times opacity; in colour, (..., 3) fractions of white."""
        white = white or self.white
        if white is None and (invert or colour):
            raise ValueError(
                f"its values reach {self.channels.max():g}, and its format has no white; "
                "say which value is white with --white"
            )
        masses = self._masses(invert, colour, white or 1.0)
        if self.no_data is not None:
            masses[self.no_data] = 0
        return masses

    def _masses(self, invert: bool, colour: bool, white: float) -> Floats:
        values, opacity = self.channels, self.opacity
        if colour:
            values = np.broadcast_to(values / white, (*values.shape[:-1], 3))
            values = 1 - values if invert else values
            return np.array(values if opacity is None else values * opacity[..., None])
        grey = values[..., 0].astype(np.float64) if values.shape[-1] == 1 else values @ LUMA / 1000
        if opacity is not None and opacity.any() and np.ptp(grey[opacity > 0]) == 0:
            return opacity  # a silhouette has one colour, so its opacity is its mass
        masses = white - grey if invert else grey
        return masses if opacity is None else masses * opacity
