"""Problem families that are generated from a seed. A docstring's first line is shown to users."""

import math

import numpy as np

from bench_ot._geometry.clouds.point_cloud import PointCloud
from bench_ot._geometry.given import CHEAPER
from bench_ot._geometry.grids.grid import Grid
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.free import FreeBarycenter
from bench_ot._problems.problem import Problem
from bench_ot._problems.transport import Transport
from bench_ot._support import machine
from bench_ot._support.arrays import Floats

THREE_MEANS, THREE_DEVIATIONS = (0.25, 0.5, 0.75), (0.05, 0.08, 0.06)


def unit_grid(shape: tuple[int, ...], metric: str) -> Grid:
    """Returns a grid. A cityblock cost is scaled to at most 1, as in Altschuler et al. (2017)."""
    steps = max(sum(shape) - len(shape), 1)
    return Grid(shape, metric, 1 / steps if metric == "cityblock" else None)


def as_matrix(grid: Grid) -> Floats:
    size = math.prod(grid.shape)
    machine.require_memory(24.0 * size**2, "a dense cost", CHEAPER)
    return grid.block(0, size)


def _bumps(means: Floats, deviations: Floats, size: int, eta: float) -> Problem:
    grid = Grid(size)
    x = np.linspace(0, 1, size)
    measures = np.exp(-0.5 * ((x - means[:, None]) / deviations[:, None]) ** 2)
    return Barycenter(measures, grid, eta=eta)


def gaussians(size: int = 100, eta: float = 4e-3, seed: int = 0) -> Problem:
    """Barycenter of three fixed Gaussians on `size` points of [0, 1]."""
    return _bumps(np.array(THREE_MEANS), np.array(THREE_DEVIATIONS), size, eta)


def random_gaussians(size: int = 120, eta: float = 0.02, seed: int = 0, inputs: int = 6) -> Problem:
    """Barycenter of random Gaussians on `size` points of [0, 1]."""
    rng = np.random.default_rng(seed)
    return _bumps(rng.uniform(0.2, 0.8, inputs), rng.uniform(0.05, 0.12, inputs), size, eta)


def shape_images(size: int, seed: int) -> Floats:
    """Draws a ring, a square, a cross and a triangle. Any seed but 0 perturbs their poses."""
    rng, axis = np.random.default_rng(seed), np.linspace(-1, 1, size)
    images = []
    for index in range(4):
        down, across, turn, zoom = rng.uniform(-1, 1, 4) * bool(seed)
        points = (axis[None, :] - 0.2 * across) + 1j * (axis[:, None] - 0.2 * down)
        points = points * np.exp(1j * turn) * (1.1 + 0.2 * zoom)
        x, y = np.abs(points.real), np.abs(points.imag)
        outside = [
            np.abs(np.abs(points) - 0.62) - 0.16,
            np.maximum(x, y) - 0.55,
            np.maximum(np.minimum(x, y) - 0.2, np.maximum(x, y) - 0.8),
            np.maximum(points.imag - 0.65, x - 0.55 * (points.imag + 0.75)),
        ][index]
        images.append(outside <= max(outside.min(), 0))  # never empty, however coarse the grid
    return np.array(images, dtype=np.float64)


def shapes(size: int = 28, eta: float = 2e-3, seed: int = 0, dense: bool = False) -> Problem:
    """Barycenter of a ring, a square, a cross and a triangle, `size` pixels a side."""
    grid = Grid((size, size))
    images = shape_images(size, seed)
    if dense:
        return Barycenter(images.reshape(4, -1), as_matrix(grid), eta=eta)
    return Barycenter(images, grid, eta=eta)


def volumes(size: int = 16, eta: float = 4e-3, seed: int = 0, inputs: int = 3) -> Problem:
    """Barycenter of hollow ellipsoids, `size` voxels a side."""
    grid, rng = Grid((size,) * 3), np.random.default_rng(seed)
    points, bodies = np.indices(grid.shape).reshape(3, -1).T * np.array(grid.spacing), []
    for _ in range(inputs):
        centre, radii = rng.uniform(0.35, 0.65, 3), rng.uniform(0.15, 0.35, 3)
        depth = np.abs(np.linalg.norm((points - centre) / radii, axis=1) - 0.8)
        bodies.append((depth <= max(depth.min(), 0.2)).reshape(grid.shape))
    return Barycenter(bodies, grid, eta=eta)


def squares(
    size: int = 16, eta: float = 1e-2, seed: int = 0, metric: str = "cityblock", dense: bool = False
) -> Problem:
    """Transport between two noisy images with a bright square (Altschuler et al., 2017)."""
    grid, rng = unit_grid((size, size), metric), np.random.default_rng(seed)
    images = rng.uniform(0, 1, (2, size, size))
    side = math.floor(size * math.sqrt(0.2))
    for image in images:
        rows, columns = (rng.integers(size, size=(2, 1)) + np.arange(side)) % size
        image[np.ix_(rows, columns)] = rng.uniform(0, 10, (side, side))
    return image_pair(images[0], images[1], grid, eta, dense)


def image_pair(a: Floats, b: Floats, grid: Grid, eta: float, dense: bool) -> Problem:
    if dense:
        return Transport(a.ravel() / a.sum(), b.ravel() / b.sum(), as_matrix(grid), eta=eta)
    return Transport(a / a.sum(), b / b.sum(), grid, eta=eta)


def clouds(
    size: int = 500,
    eta: float = 1e-2,
    seed: int = 0,
    dimension: int = 2,
    metric: str = "sqeuclidean",
    power: float = 1.0,
    period: float = math.inf,
) -> Problem:
    """Transport from a Gaussian cloud to a mixture of three, in a box of diameter 1."""
    machine.require_memory(64.0 * size * dimension, "these clouds", "use fewer points")
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, dimension))
    centres = rng.normal(size=(3, dimension))
    y = 0.7 * rng.normal(size=(size, dimension)) + centres[rng.integers(3, size=size)]
    diameter = np.linalg.norm(np.ptp(np.vstack([x, y]), axis=0))
    cost = PointCloud(x / diameter, y / diameter, metric, power=power, period=period)
    return Transport(np.ones(size), np.ones(size), cost, eta=eta)


def samples(
    size: int = 20_000,
    eta: float = 1e-3,
    seed: int = 0,
    inputs: int = 4,
    dimension: int = 2,
    support: int = 200,
) -> Problem:
    """Barycenter of large samples on `support` points, with costs that range over 1."""
    machine.require_memory(48.0 * inputs * size * dimension, "these samples", "use fewer points")
    rng, square = np.random.default_rng(seed), (inputs, dimension, dimension)
    maps = np.eye(dimension) + 0.3 * rng.normal(size=square) / math.sqrt(dimension)
    shifts = 0.2 * rng.normal(size=(inputs, 1, dimension))
    # Each input fills a sheared cube, and the support lies in the mean of those.
    x = rng.uniform(-0.5, 0.5, (inputs, size, dimension)) @ maps + shifts
    y = rng.uniform(-0.5, 0.5, (support, dimension)) @ maps.mean(axis=0) + shifts.mean(axis=0)
    low, high = PointCloud(x.reshape(-1, dimension), y).range
    scale = math.sqrt(high - low) or 1.0
    clouds = [PointCloud(sample / scale, y / scale) for sample in x]
    return Barycenter(np.ones((inputs, size)), clouds, eta=eta)


def free_support(
    size: int = 500,
    eta: float = 1e-2,
    seed: int = 0,
    inputs: int = 3,
    dimension: int = 2,
    support: int = 50,
) -> Problem:
    """Barycenter of sheared cubes and Gaussians of `size` points, on `support` free points."""
    machine.require_memory(64.0 * inputs * size * dimension, "these clouds", "use fewer points")
    rng, clouds = np.random.default_rng(seed), []
    for index in range(inputs):
        shear = np.eye(dimension) + 0.3 * rng.normal(size=(dimension, dimension)) / dimension**0.5
        shape = size, dimension
        points = rng.normal(0, 0.3, shape) if index % 2 else rng.uniform(-0.5, 0.5, shape)
        clouds.append((points @ shear + 0.2 * rng.normal(size=dimension)) / dimension**0.5)
    return FreeBarycenter(clouds, size=support, eta=eta)


def random_costs(size: int = 200, eta: float = 1e-2, seed: int = 0, inputs: int = 1) -> Problem:
    """Uniform random costs: transport, or a barycenter if `inputs` is more than 1."""
    machine.require_memory(24.0 * inputs * size**2, "a dense cost", CHEAPER)
    rng = np.random.default_rng(seed)
    costs, masses = rng.random((inputs, size, size)), rng.uniform(0.2, 1, (inputs + 1, size))
    masses /= masses.sum(axis=1, keepdims=True)
    if inputs == 1:
        return Transport(masses[0], masses[1], costs[0], eta=eta)
    return Barycenter(masses[1:], costs, eta=eta)


def sparse_costs(
    size: int = 2000, eta: float = 1e-2, seed: int = 0, inputs: int = 1, pairs: int = 8
) -> Problem:
    """Random costs on about `pairs` pairs a row, as sparse matrices; else like `random-costs`."""
    from scipy import sparse

    machine.require_memory(400.0 * inputs * size * pairs, "a sparse cost", "use fewer pairs")
    rng, matrices = np.random.default_rng(seed), []
    target = rng.uniform(0.2, 1, size)
    for _ in range(inputs):
        # Every column is offered to as many rows, so that a plan with these sums exists.
        rows = np.concatenate([rng.permutation(size) for _ in range(pairs)])
        columns = np.tile(np.arange(size), pairs)
        plan = sparse.csr_array((target[columns] / pairs, (rows, columns)), shape=(size, size))
        matrices.append((plan.sum(axis=1), plan))
        plan.data = rng.random(plan.nnz)
    measures, costs = zip(*matrices, strict=True)
    if inputs == 1:
        return Transport(measures[0], target, costs[0], eta=eta)
    return Barycenter(measures, costs, eta=eta)
