"""Keeps curves and markers that coincide in sight, without moving them. Lengths are in points."""

from collections.abc import Sequence

import numpy as np

from bench_ot._support.arrays import Floats

STEP, STRIPE = 0.5, 5.0
SAME_PLACE, GROWTH = 2.5, 3.0


def _walked(curve: Floats) -> Floats:
    lengths = np.r_[0, np.cumsum(np.hypot(*np.diff(curve, axis=0).T))]
    stops = np.arange(0, lengths[-1] + STEP, STEP)
    return np.column_stack([np.interp(stops, lengths, axis) for axis in curve.T])


def stripes(curves: Sequence[Floats]) -> list[Floats]:
    """Where curves run together they take turns on top. Each one's turns, with NaN between."""
    walks = [_walked(curve) for curve in curves]
    if len(walks) < 2:
        return [np.empty((0, 2)) for _ in walks]
    corner = np.concatenate(walks).min(axis=0)
    cells = [(walk - corner).astype(int) + 1 for walk in walks]
    covered = np.zeros((len(walks), *(np.concatenate(cells).max(axis=0) + 2)), dtype=bool)
    for own, (x, y) in zip(covered, (each.T for each in cells), strict=True):
        for across, up in np.ndindex(3, 3):
            own[x + across - 1, y + up - 1] = True
    found = []
    for place, (walk, own) in enumerate(zip(walks, cells, strict=True)):
        here, moves = covered[:, own[:, 0], own[:, 1]], np.abs(np.diff(walk, axis=0, prepend=0))
        along = np.where(moves[:, 0] >= moves[:, 1], walk[:, 0], walk[:, 1]) // STRIPE
        is_on_top = (here.sum(axis=0) > 1) & (along % here.sum(axis=0) == here[:place].sum(axis=0))
        is_on_top |= np.roll(is_on_top, 1) & (np.arange(len(walk)) > 0)  # to meet the next stripe
        kept = is_on_top | np.roll(is_on_top, 1)
        found.append(np.where(is_on_top[:, None], walk, np.nan)[kept])
    return found


def growths(markers: Sequence[Floats]) -> list[Floats]:
    """How much larger each hollow marker must be, to show around those of later curves."""
    found: list[Floats] = []
    later, grown = np.empty((0, 2)), np.empty(0)
    for own in reversed(markers):
        is_near = np.linalg.norm(own[:, None] - later, axis=2) < SAME_PLACE
        found.insert(0, np.where(is_near, grown + GROWTH, 0.0).max(axis=1, initial=0.0))
        later, grown = np.vstack([later, own]), np.r_[grown, found[0]]
    return found
