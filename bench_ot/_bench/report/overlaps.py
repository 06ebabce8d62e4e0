"""Keeps coinciding curves and markers visible without moving them. Lengths are in points."""

from collections.abc import Sequence

import numpy as np

from bench_ot._support.arrays import Floats

STEP, STRIPE = 0.5, 5.0
SAME_PLACE, GROWTH = 2.5, 3.0


def _resampled(curve: Floats) -> Floats:
    lengths = np.r_[0, np.cumsum(np.hypot(*np.diff(curve, axis=0).T))]
    stops = np.arange(0, lengths[-1] + STEP, STEP)
    return np.column_stack([np.interp(stops, lengths, axis) for axis in curve.T])


def stripes(curves: Sequence[Floats]) -> list[Floats]:
    """Returns for each curve the stripes in which it is drawn on top, separated by NaN.

    Where several curves coincide, they take turns.
    """
    paths = [_resampled(curve) for curve in curves]
    if len(paths) < 2:
        return [np.empty((0, 2)) for _ in paths]
    corner = np.concatenate(paths).min(axis=0)
    cells = [(path - corner).astype(int).T + 1 for path in paths]
    covered = np.zeros((len(paths), *(np.hstack(cells).max(axis=1) + 2)), dtype=bool)
    for mask, (x, y) in zip(covered, cells, strict=True):
        for across, up in np.ndindex(3, 3):
            mask[x + across - 1, y + up - 1] = True
    found = []
    for index, (path, (x, y)) in enumerate(zip(paths, cells, strict=True)):
        here, moves = covered[:, x, y], np.abs(np.diff(path, axis=0, prepend=0))
        along = np.where(moves[:, 0] >= moves[:, 1], path[:, 0], path[:, 1]) // STRIPE
        is_on_top = (here.sum(axis=0) > 1) & (along % here.sum(axis=0) == here[:index].sum(axis=0))
        is_on_top |= np.roll(is_on_top, 1) & (np.arange(len(path)) > 0)  # to meet the next stripe
        kept = is_on_top | np.roll(is_on_top, 1)
        found.append(np.where(is_on_top[:, None], path, np.nan)[kept])
    return found


def enlargements(markers: Sequence[Floats]) -> list[Floats]:
    """Returns how much larger each hollow marker must be to show around those drawn later."""
    found: list[Floats] = []
    later, grown = np.empty((0, 2)), np.empty(0)
    for points in reversed(markers):
        is_near = np.linalg.norm(points[:, None] - later, axis=2) < SAME_PLACE
        found.insert(0, np.where(is_near, grown + GROWTH, 0.0).max(axis=1, initial=0.0))
        later, grown = np.vstack([later, points]), np.r_[grown, found[0]]
    return found
