"""Seeded awkward samples on a line, and their costs by NumPy alone."""

import numpy as np

from tests.exact import checks

POINTS = {
    "spread": lambda rng, n: rng.normal(rng.normal(), 1, n),
    "tied": lambda rng, n: rng.integers(-4, 5, n) / 4,
    "clustered": lambda rng, n: rng.choice([-0.3, 0.4], n) + 1e-2 * rng.normal(size=n),
    "sorted": lambda rng, n: np.linspace(-1, rng.random(), n),
}


def points(rng, *sizes):
    kind = POINTS[rng.choice(list(POINTS))]
    return [kind(rng, n) for n in sizes]


def masses(rng, *sizes):
    return checks.masses(rng.choice(list(checks.MASSES)), rng, *sizes)


def pair(seed):
    """x, y, a and b. Some have equal sizes, and some are one measure twice."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(1, 30, 2)
    sizes = n, n if seed % 3 else k
    (x, y), (a, b) = points(rng, *sizes), masses(rng, *sizes)
    return (x, x[::-1], a, a[::-1]) if seed % 11 == 0 else (x, y, a, b)


def lengths(x, y, period=None):
    apart = np.abs(np.subtract.outer(x, y))
    return apart if period is None else np.minimum(apart % period, period - apart % period)
