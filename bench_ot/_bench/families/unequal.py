"""Problem families whose masses do not match. A docstring's first line is shown to users."""

import numpy as np

from bench_ot._bench.families import synthetic
from bench_ot._geometry.clouds.point_cloud import PointCloud
from bench_ot._geometry.grids.grid import Grid
from bench_ot._problems.partial import PartialTransport
from bench_ot._problems.partial_barycenter import PartialBarycenter
from bench_ot._problems.problem import Problem
from bench_ot._problems.unbalanced import UnbalancedTransport
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenter

OUTLIERS, GROWTH = 0.1, 1.3
BLOT = 0.15  # the share of an image's mass that lies in one of its corners


def _with_outliers(size: int, seed: int, dimension: int) -> PointCloud:
    """Returns the cost of `clouds`, with a tenth of the target points moved to a far corner."""
    cost = synthetic.clouds(size, 1.0, seed, dimension).cost
    assert isinstance(cost, PointCloud)
    y, count = cost.y.copy(), int(OUTLIERS * size)
    y[:count] = 0.2 * y[:count] + y.max(axis=0)
    return PointCloud(cost.x, y)


def outliers(
    size: int = 500, eta: float = 1e-2, seed: int = 0, dimension: int = 2, rho: float = 0.1
) -> Problem:
    """Unbalanced transport from a cloud to a heavier one, a tenth of which lies far off."""
    cost = _with_outliers(size, seed, dimension)
    return UnbalancedTransport(None, np.full(size, GROWTH / size), cost, eta=eta, rho=rho)


def partial_clouds(
    size: int = 500, eta: float = 1e-2, seed: int = 0, dimension: int = 2, mass: float = 0.8
) -> Problem:
    """Partial transport between two clouds of mass 1, where a tenth of one lies far off."""
    return PartialTransport(None, None, _with_outliers(size, seed, dimension), eta=eta, mass=mass)


def unequal_shapes(
    size: int = 28, eta: float = 2e-3, seed: int = 0, rho: float = 0.1, dense: bool = False
) -> Problem:
    """Unbalanced barycenter of the four `shapes`, each as heavy as its area."""
    grid, images = Grid((size, size)), synthetic.shape_images(size, seed) / size**2
    if dense:
        return UnbalancedBarycenter(
            images.reshape(4, -1), synthetic.as_matrix(grid), eta=eta, rho=rho
        )
    return UnbalancedBarycenter(images, grid, eta=eta, rho=rho)


def partial_shapes(
    size: int = 28, eta: float = 2e-3, seed: int = 0, mass: float = 0.85, dense: bool = False
) -> Problem:
    """Partial barycenter of the four `shapes`, each with 15% of its mass in a corner."""
    grid, images, side = Grid((size, size)), synthetic.shape_images(size, seed), 1 + size // 16
    images *= (1 - BLOT) / images.sum(axis=(1, 2), keepdims=True)
    for image, turns in zip(images, np.random.default_rng(seed).integers(4, size=4), strict=True):
        np.rot90(image, turns)[:side, :side] += BLOT / side**2
    if dense:
        images, cost = images.reshape(4, -1), synthetic.as_matrix(grid)
    return PartialBarycenter(images, cost if dense else grid, eta=eta, mass=mass)
