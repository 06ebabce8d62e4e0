"""The coordinates in which two clouds fill one small box, and the offsets that they cause."""

import math

import numpy as np

from bench_ot._support.arrays import ROUNDING, Floats

SAMPLE = 2000
ROTATED_BELOW = 0.6  # a rotation must shrink the box's volume to this share
FLAT = 1e-9  # an axis with a smaller half-width changes no exponent, and is dropped
# Beyond this half-width, the offsets from moving the clouds would lose digits.
SAFE_RADIUS = 100.0


def _bounds(axes: Floats) -> tuple[Floats, Floats]:
    low, high = axes.min(axis=1), axes.max(axis=1)
    return (low + high) / 2, (high - low) / 2


def _principal_axes(x: Floats, y: Floats, unit: float) -> Floats | None:
    """Returns the rotation onto the principal axes, if it makes the clouds' boxes much smaller."""
    samples = [each[:: 1 + len(each) // SAMPLE] for each in (x, y)]
    samples = [each - each.mean(axis=0) for each in samples]
    size = max(np.abs(each).max() for each in samples) or 1.0
    samples = [each / size for each in samples]
    rotation = np.linalg.eigh(sum(each.T @ each / len(each) for each in samples))[1].T
    pad = min(3 * unit / size, 1e30)
    volumes = [
        np.sqrt(math.prod(_bounds(axes @ each.T)[1] + pad for each in samples)).prod()
        for axes in (rotation, np.eye(len(rotation)))
    ]
    return rotation if volumes[0] < ROTATED_BELOW * volumes[1] else None


class Frame:
    """Writes |x - y|^2 / eta as |s - t|^2 less an offset for x and one for y, with s, t in a box.

    Shifting either cloud changes only the offsets. So does stretching one along an axis, if the
    other is shrunk by the same factor.
    """

    def __init__(self, x: Floats, y: Floats, eta: float) -> None:
        unit, origin = math.sqrt(eta), y[len(y) // 2]
        rotation = _principal_axes(x, y, unit) if x.shape[1] > 1 else None
        self._axes = [np.subtract(each.T, origin[:, None], order="C") for each in (x, y)]
        self._axes = [(axes if rotation is None else rotation @ axes) / unit for axes in self._axes]
        (x_middle, x_radii), (y_middle, y_radii) = map(_bounds, self._axes)
        low = np.minimum(x_middle - x_radii, y_middle - y_radii)
        high = np.maximum(x_middle + x_radii, y_middle + y_radii)
        larger = np.maximum(x_radii, y_radii)
        unmoved = (larger > SAFE_RADIUS) & (high - low < 4 * larger) & (x_radii * y_radii > 0)
        unmoved &= larger < 16 * np.minimum(x_radii, y_radii)
        self._middles = [np.where(unmoved, (low + high) / 2, each) for each in (x_middle, y_middle)]
        self._radii = [np.where(unmoved, (high - low) / 2, each) for each in (x_radii, y_radii)]
        self._common = np.sqrt(self._radii[0]) * np.sqrt(self._radii[1])
        self._common[self._common < FLAT] = 0.0
        # The widest axis comes last, where windows are padded. At least one axis is kept.
        order = np.argsort(self._common, kind="stable")
        self._kept = order[-(int(np.count_nonzero(self._common)) or 1) :]
        self.radii: list[float] = self._common[self._kept].tolist()
        sizes = np.where(unmoved, 10 * larger, np.minimum(larger, 1e100) ** 2)
        gaps = (np.abs(x_middle - y_middle) - x_radii - y_radii).clip(0.0, 1e100)
        # The error that these coordinates add to an exponent, beyond the costs' own rounding.
        self.rounding = ROUNDING * (200 + 4 * max(float(sizes.sum() - 2 * gaps @ gaps), 0.0))

    def coordinates(self, side: int) -> tuple[Floats, Floats]:
        """Returns the sources (side 0) or the targets as (axes, points), and their offsets."""
        axes = self._axes[side] - self._middles[side][:, None]
        shift = self._middles[side] - self._middles[1 - side]
        offsets = -2 * shift @ axes - side * (shift @ shift)
        for along, radius, common in zip(axes, self._radii[side], self._common, strict=True):
            stretch = common / radius if radius else 0.0
            if abs(stretch - 1) > 4 * ROUNDING:
                offsets += (stretch * stretch - 1) * np.square(along)
                along *= stretch
        return axes[self._kept], offsets
