"""A picture as its file holds it, and the masses that it stands for."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._support.arrays import Floats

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

    def _white(self) -> float:
        if self.white is not None:
            return self.white
        warnings.warn("its format has no white, so its largest value is taken", stacklevel=2)
        return float(self.channels.max())

    def masses(self, invert: bool, colour: bool) -> Floats:
        """Brightness, or darkness, times opacity. In colour: (..., 3), as shares of white."""
        values, opacity = self.channels, self.opacity
        if colour:
            values = np.broadcast_to(values / self._white(), (*values.shape[:-1], 3))
            values = 1 - values if invert else values
            return np.array(values if opacity is None else values * opacity[..., None])
        grey = values[..., 0].astype(np.float64) if values.shape[-1] == 1 else values @ LUMA / 1000
        if opacity is not None and opacity.any() and np.ptp(grey[opacity > 0]) == 0:
            return opacity  # a silhouette: its one colour says nothing
        masses = self._white() - grey if invert else grey
        return masses if opacity is None else masses * opacity
