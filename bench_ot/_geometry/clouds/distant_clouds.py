"""The offsets of a cost between clouds that lie far apart, for each metric."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench_ot._geometry import offsets
from bench_ot._geometry.offsets import Offsets
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask


class Nearer(NamedTuple):
    """Clouds whose cost differs from the given ones' by `offsets` alone."""

    x: Floats
    y: Floats
    offsets: Offsets


def _middle(points: Floats) -> Floats:
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _squares(points: Floats) -> Floats:
    return np.einsum("id,id->i", points, points)


def squared(
    x: Floats, y: Floats, has_mass: Mask, eta: float, constraint: Floats | None
) -> Nearer | None:
    """Moves the sources onto the targets: input by input, if no two inputs share a point."""
    if len(has_mass) == 1 and math.dist(x[0], y[0]) < 1.5 * math.dist(y[0], y[-1]):
        return None  # near enough, as three points show
    if len(has_mass) == 1 or has_mass.sum(axis=0).max() > 1:
        return squared_by_owner(x, y, [x], np.zeros(len(x), dtype=np.intp), eta, constraint)
    parts = [x[rows] for rows in has_mass]
    return squared_by_owner(x, y, parts, has_mass.argmax(axis=0), eta, constraint)


def squared_by_owner(
    x: Floats,
    y: Floats,
    parts: list[Floats],
    owners: Indices,
    eta: float,
    constraint: Floats | None,
) -> Nearer | None:
    """Each source moves with the part that owns it."""
    middles, centre = np.array([_middle(part) for part in parts]), _middle(y)
    x, y, moves = x - middles[owners], y - centre, middles - centre
    distance, size = _squares(moves).max(), max(_squares(x).max(), _squares(y).max())
    if not offsets.matter(distance, size, eta):
        return None
    rows = np.einsum("id,id->i", moves[owners], 2 * x + moves[owners])
    if constraint is None:
        return Nearer(x, y, Offsets(rows[None], -2 * moves @ y.T))
    # The mean move does change the problem, so it stays, as one more coordinate of the targets.
    mean = constraint @ moves if len(moves) > 1 else moves[0]
    kept = -2 * y @ mean
    error = 16 * ROUNDING * math.sqrt(distance) * math.sqrt(size)
    taken = Offsets(rows[None] + kept.min(), -2 * (moves - mean) @ y.T, error)
    return Nearer(np.c_[x, np.zeros(len(x))], np.c_[y, np.sqrt(kept - kept.min())], taken)


def cityblock(x: Floats, y: Floats, eta: float, constraint: Floats | None) -> Nearer | None:
    """A point outside the other cloud's box pays for the way to that box, wherever it goes."""
    near_x = x.clip(y.min(axis=0), y.max(axis=0))
    near_y = y.clip(near_x.min(axis=0), near_x.max(axis=0)) if constraint is None else y
    rows, columns = np.abs(x - near_x).sum(axis=1), np.abs(y - near_y).sum(axis=1)
    if not offsets.matter(max(rows.max(), columns.max()), np.ptp(near_y, axis=0).sum(), eta):
        return None
    return Nearer(
        near_x, near_y, Offsets(rows[None] + columns.min(), columns[None] - columns.min())
    )


def euclidean(
    x: Floats, y: Floats, eta: float, distances: Callable[[], Floats]
) -> tuple[Floats, Offsets] | None:
    """No clouds have these costs, so they are a matrix: |x - y| - |x|, without cancellation."""
    centre = _middle(y)
    x, y = x - centre, y - centre
    rows, radius = np.sqrt(_squares(x)), math.sqrt(_squares(y).max())
    if not offsets.matter(rows.max(), radius, eta):
        return None
    rest = (_squares(y) - 2 * x @ y.T) / np.maximum(distances() + rows[:, None], 1e-300)
    return rest, Offsets(rows[None], np.zeros((1, len(y))), 16 * ROUNDING * radius)
