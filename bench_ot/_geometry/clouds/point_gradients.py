"""The derivative of <C, X> in the points between which C is measured, for a fixed plan X."""

from collections.abc import Iterable

import numpy as np

from bench_ot._geometry.clouds.points import directions
from bench_ot._kernels.clouds.point_gradients import add_pulls
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs


def by_moments(points: Floats, masses: Floats, moments: Floats) -> Floats:
    """For the squared cost. `moments` are the plan's products with the other side's points."""
    return 2 * (masses[..., None] * points - moments)


def by_pairs(metric: str, x: Floats, y: Floats, plan: Iterable[Pairs]) -> tuple[Floats, Floats]:
    """For any of the kernels' metrics: on x, and on y."""
    on_x, on_y = np.zeros(x.shape), np.zeros(y.shape)
    for rows, columns, masses in plan:
        add_pulls(metric, x, y, rows, columns, masses, on_x, on_y)
    return on_x, on_y


def as_given(pulls: Floats, points: Floats, metric: str) -> Floats:
    """From pulls on the points that `as_computed` makes, to those on the user's."""
    if metric != "cosine":
        return pulls
    computed, factors = directions(points)
    return factors * (pulls - 2 * computed * (computed * pulls).sum(axis=-1, keepdims=True))
