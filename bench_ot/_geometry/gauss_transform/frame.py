"""Coordinates in which two clouds fill one small box, and what that does to their cost."""

import math

import numpy as np

from bench_ot._support.arrays import ROUNDING, Floats

SAMPLE = 2000
TURNED_BELOW = 0.6  # of the box's volume
FLAT = 1e-9  # a radius whose square no exponent can see
# Beyond this radius, the terms that moving the clouds adds would cost digits.
SAFE_RADIUS = 100.0


def _bounds(axes: Floats) -> tuple[Floats, Floats]:
    low, high = axes.min(axis=1), axes.max(axis=1)
    return (low + high) / 2, (high - low) / 2


def _principal_axes(x: Floats, y: Floats, unit: float) -> Floats | None:
    """A rotation, if it makes the clouds' boxes much smaller."""
    samples = [each[:: 1 + len(each) // SAMPLE] for each in (x, y)]
    samples = [each - each.mean(axis=0) for each in samples]
    size = max(np.abs(each).max() for each in samples) or 1.0
    samples = [each / size for each in samples]
    turn = np.linalg.eigh(sum(each.T @ each / len(each) for each in samples))[1].T
    pad = min(3 * unit / size, 1e30)
    volumes = [
        np.sqrt(math.prod(_bounds(axes @ each.T)[1] + pad for each in samples)).prod()
        for axes in (turn, np.eye(len(turn)))
    ]
    return turn if volumes[0] < TURNED_BELOW * volumes[1] else None


class Frame:
    """|x - y|^2 / eta is |s - t|^2, less an offset for x and one for y, with s and t in a box.

    A shift of either cloud changes only the offsets. So does stretching one along an axis, if the
    other is shrunk as much.
    """

    def __init__(self, x: Floats, y: Floats, eta: float) -> None:
        unit, origin = math.sqrt(eta), y[len(y) // 2]
        turn = _principal_axes(x, y, unit) if x.shape[1] > 1 else None
        self._axes = [np.subtract(each.T, origin[:, None], order="C") for each in (x, y)]
        self._axes = [(axes if turn is None else turn @ axes) / unit for axes in self._axes]
        (x_middle, x_radii), (y_middle, y_radii) = map(_bounds, self._axes)
        low = np.minimum(x_middle - x_radii, y_middle - y_radii)
        high = np.maximum(x_middle + x_radii, y_middle + y_radii)
        larger = np.maximum(x_radii, y_radii)
        stays = (larger > SAFE_RADIUS) & (high - low < 4 * larger) & (x_radii * y_radii > 0)
        stays &= larger < 16 * np.minimum(x_radii, y_radii)
        self._middles = [np.where(stays, (low + high) / 2, own) for own in (x_middle, y_middle)]
        self._radii = [np.where(stays, (high - low) / 2, own) for own in (x_radii, y_radii)]
        self._common = np.sqrt(self._radii[0]) * np.sqrt(self._radii[1])
        self._common[self._common < FLAT] = 0.0
        # The widest axis comes last, where windows are padded. There is at least one.
        order = np.argsort(self._common, kind="stable")
        self._kept = order[-(int(np.count_nonzero(self._common)) or 1) :]
        self.radii: list[float] = self._common[self._kept].tolist()
        sizes = np.where(stays, 10 * larger, np.minimum(larger, 1e100) ** 2)
        gaps = (np.abs(x_middle - y_middle) - x_radii - y_radii).clip(0.0, 1e100)
        # What these coordinates lose beyond the rounding that every one of the costs has anyway.
        self.rounding = ROUNDING * (200 + 4 * max(float(sizes.sum() - 2 * gaps @ gaps), 0.0))

    def placed(self, side: int) -> tuple[Floats, Floats]:
        """The sources' (side 0) or the targets' coordinates, (axes, points), and their offsets."""
        axes = self._axes[side] - self._middles[side][:, None]
        apart = self._middles[side] - self._middles[1 - side]
        offsets = -2 * apart @ axes - side * (apart @ apart)
        for along, radius, common in zip(axes, self._radii[side], self._common, strict=True):
            stretch = common / radius if radius else 0.0
            if abs(stretch - 1) > 4 * ROUNDING:
                offsets += (stretch * stretch - 1) * np.square(along)
                along *= stretch
        return axes[self._kept], offsets
