"""The derivative of <C, X> in the points between which C is measured, for a fixed plan X."""

from collections.abc import Iterable

import numpy as np

from bench_ot._geometry.metrics import Norm
from bench_ot._kernels.clouds.point_gradients import add_pulls
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs


def by_moments(points: Floats, masses: Floats, moments: Floats) -> Floats:
    """For the squared cost. `moments` are the plan's products with the other side's points."""
    return 2 * (masses[..., None] * points - moments)


def by_pairs(norm: Norm, x: Floats, y: Floats, plan: Iterable[Pairs]) -> tuple[Floats, Floats]:
    """For any of the kernels' metrics: on x, and on y."""
    on_x, on_y = np.zeros(x.shape), np.zeros(y.shape)
    for rows, columns, masses in plan:
        add_pulls(norm.code, x, y, rows, columns, masses, on_x, on_y)
    return on_x, on_y
