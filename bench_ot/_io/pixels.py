"""A picture as its file holds it, and the masses that it stands for."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._io.placement import Placement
from bench_ot._support.arrays import Floats, Mask

LUMA = np.array([299.0, 587.0, 114.0])  # ITU-R BT.601, in thousandths so that grey stays exact
# For each orientation of EXIF and TIFF: whether to swap rows and columns, then which to reverse.
TURNS = {
    1: (False, ()),
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}


def swaps_axes(orientation: Any) -> bool:
    return isinstance(orientation, int) and orientation in TURNS and TURNS[orientation][0]


def upright(values: NDArray[Any], orientation: Any, axes: tuple[int, int] = (0, 1)) -> NDArray[Any]:
    """`axes` are those of the rows and the columns."""
    if not isinstance(orientation, int) or orientation not in TURNS:
        if orientation:  # cameras write 0 for "unknown"
            warnings.warn(f"its orientation {orientation!r:.20} means nothing", stacklevel=2)
        return values
    swapped, reversed_axes = TURNS[orientation]
    return np.flip(
        values.swapaxes(*axes) if swapped else values, tuple(axes[n] for n in reversed_axes)
    )


@dataclass(frozen=True)
class Pixels:
    channels: NDArray[Any]  # (..., 1) or (..., 3), with 0 for black
    white: float | None  # None if the format has none
    opacity: Floats | None = None
    no_data: Mask | None = None
    placement: Placement | None = None

    def masses(self, invert: bool, colour: bool, white: float | None = None) -> Floats:
        """Brightness, or darkness, times opacity. In colour: (..., 3), as shares of white."""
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
            return opacity  # a silhouette: its one colour says nothing
        masses = white - grey if invert else grey
        return masses if opacity is None else masses * opacity
