"""The row and column offsets of a cost between clouds that lie far apart, for each norm."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench_ot._geometry import offsets
from bench_ot._geometry.offsets import Offsets
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask


class CloudPair(NamedTuple):
    """Sources and targets, with the arguments of `Geometry.without_offsets`."""

    x: Floats  # a stack of clouds: one for each input, or one for all
    y: Floats
    has_mass: Mask
    eta: float
    constraint: Floats | None
    matrix: Callable[[], Floats]  # computes the cost from `flat_x` to `y`

    @property
    def flat_x(self) -> Floats:
        return self.x.reshape(-1, self.x.shape[2])

    def remainder(
        self, x: Floats, y: Floats | None, rows: Floats, columns: Floats, error: float = 0.0
    ) -> "Remainder":
        """Builds the result from arrays that have a row for each point of `flat_x`."""
        stack = self.x.shape[:2]
        return Remainder(x.reshape(*stack, -1), y, Offsets(rows.reshape(stack), columns, error))


class Remainder(NamedTuple):
    """Clouds whose cost differs from the given one only by `offsets`.

    If no clouds have that cost, `y` is None and `x` is a stack of cost matrices.
    """

    x: Floats
    y: Floats | None
    offsets: Offsets


def _middle(points: Floats) -> Floats:
    return (points.min(axis=0) + points.max(axis=0)) / 2


def squared_norms(points: Floats) -> Floats:
    return np.einsum("id,id->i", points, points)


def squared(clouds: CloudPair) -> Remainder | None:
    """Translates the sources onto the targets. Inputs move separately if they share no point."""
    (m, n, _), y, has_mass = clouds.x.shape, clouds.y, clouds.has_mass
    if m > 1:
        diameter = np.linalg.norm(np.ptp(y, axis=0))
        if np.linalg.norm(clouds.x[:, 0] - y[0], axis=1).max() < 2 * diameter:
            return None  # one point of each cloud shows that they are near
        groups = [x[rows] for x, rows in zip(clouds.x, has_mass, strict=True)]
        return _translated(clouds, groups, np.arange(m * n) // n)
    [x] = clouds.x
    if len(has_mass) == 1 and math.dist(x[0], y[0]) < 1.5 * math.dist(y[0], y[-1]):
        return None  # three points show that the clouds are near
    if len(has_mass) == 1 or has_mass.sum(axis=0).max() > 1:
        return _translated(clouds, [x], np.zeros(n, dtype=np.intp))
    return _translated(clouds, [x[rows] for rows in has_mass], has_mass.argmax(axis=0))


def _translated(clouds: CloudPair, groups: list[Floats], labels: Indices) -> Remainder | None:
    """Translates each group onto the targets. `labels` gives each source's group."""
    middles, centre = np.array([_middle(group) for group in groups]), _middle(clouds.y)
    x, y, moves = clouds.flat_x - middles[labels], clouds.y - centre, middles - centre
    distance, size = squared_norms(moves).max(), max(squared_norms(x).max(), squared_norms(y).max())
    if not offsets.matter(distance, size, clouds.eta):
        return None
    rows = np.einsum("id,id->i", moves[labels], 2 * x + moves[labels])
    if clouds.constraint is None:
        return clouds.remainder(x, y, rows, -2 * moves @ y.T)
    # The mean translation does change a barycenter, so it is kept as an extra target coordinate.
    mean = clouds.constraint @ moves if len(moves) > 1 else moves[0]
    kept, columns = -2 * y @ mean, -2 * (moves - mean) @ y.T
    error = 16 * ROUNDING * math.sqrt(distance) * math.sqrt(size)
    x, y = np.c_[x, np.zeros(len(x))], np.c_[y, np.sqrt(kept - kept.min())]
    return clouds.remainder(x, y, rows + kept.min(), columns, error)


def cityblock(clouds: CloudPair) -> Remainder | None:
    """A point's distance to the other cloud's bounding box is part of all its costs."""
    x, y = clouds.flat_x, clouds.y
    near_x = x.clip(y.min(axis=0), y.max(axis=0))
    near_y = y.clip(near_x.min(axis=0), near_x.max(axis=0)) if clouds.constraint is None else y
    rows, columns = np.abs(x - near_x).sum(axis=1), np.abs(y - near_y).sum(axis=1)
    if not offsets.matter(max(rows.max(), columns.max()), np.ptp(near_y, axis=0).sum(), clouds.eta):
        return None
    return clouds.remainder(near_x, near_y, rows + columns.min(), columns[None] - columns.min())


def euclidean(clouds: CloudPair) -> Remainder | None:
    """Returns the matrix |x - y| - |x|, computed without cancellation."""
    centre = _middle(clouds.y)
    x, y = clouds.flat_x - centre, clouds.y - centre
    rows, radius = np.sqrt(squared_norms(x)), math.sqrt(squared_norms(y).max())
    if not offsets.matter(rows.max(), radius, clouds.eta):
        return None
    costs = (squared_norms(y) - 2 * x @ y.T) / np.maximum(clouds.matrix() + rows[:, None], 1e-300)
    return clouds.remainder(costs, None, rows, np.zeros((1, len(y))), 16 * ROUNDING * radius)
