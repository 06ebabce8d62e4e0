"""Gives two clouds the same shape, which keeps the optimal plans under the squared cost.

That cost sees only x . y, up to terms of one point. So x may be stretched by any symmetric matrix
if y is stretched by its inverse. A cell of one cloud then meets few cells of the other.
"""

from collections.abc import Callable

import numpy as np

from bench_ot._solvers.exact.groups import Grouped, Groups
from bench_ot._solvers.exact.transport_lp import PrimalDual, TransportLp
from bench_ot._support.arrays import Floats

UNLIKE = 4.0  # the least ratio between the map's stretches of two axes that is worth undoing
FLATTEST = 1e-6  # the least variance along an axis, as a share of the total


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def _shape(steps: Floats, masses: Floats) -> Floats:
    """Returns a covariance of trace 1, in which no far point counts for more than a typical one."""
    lengths = np.abs(steps).max(axis=1)
    steps = steps / np.maximum(lengths, 2 * np.median(lengths) or lengths.max())[:, None]
    covariance = (masses * steps.T) @ steps
    return covariance / (np.trace(covariance) or 1.0) + FLATTEST * np.eye(steps.shape[1])


def alike(
    lp: TransportLp, x: Floats, y: Floats
) -> tuple[TransportLp, Callable[[PrimalDual], PrimalDual]] | None:
    """Returns that problem and a function that maps its solutions back, or None if x and y do."""
    centres = np.median(x, axis=0), np.median(y, axis=0)
    u, v = x - centres[0], y - centres[1]
    root = _power(_shape(u, lp.a), 0.5)
    inverse = np.linalg.inv(root)
    gaussian_map = inverse @ _power(root @ _shape(v, lp.b) @ root, 0.5) @ inverse
    if not np.linalg.cond(gaussian_map) > UNLIKE:
        return None
    stretched = u @ _power(gaussian_map, 0.5), v @ _power(gaussian_map, -0.5)
    grouped = Grouped(lp, *map(Groups.reordered, stretched, (lp.a, lp.b)))
    offsets = (v * (v + 2 * (centres[1] - centres[0])) - np.square(stretched[1])).sum(axis=1)

    def read(solution: PrimalDual) -> PrimalDual:
        g, plan = grouped.shared_out(solution)
        return PrimalDual(g + offsets, plan)

    return grouped.problem(), read
