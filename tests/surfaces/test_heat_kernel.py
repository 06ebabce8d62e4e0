"""The heat kernel's sums against SciPy's, and its costs against known distances."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import bench_ot as bo
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.surfaces.heat_kernel import Step
from bench_ot._geometry.surfaces.mesh import Mesh
from bench_ot._kernels.surfaces.marching import Table
from bench_ot._kernels.surfaces.tiles import Tiles
from bench_ot._support import deadline
from tests.marks import slow
from tests.surfaces.meshes import ETA, SIZE, great_circles, rolled, sheet, sphere

ONLY = np.array([0])


def patch_tiles(radius):
    """The tiles of a flat patch, their entries as a matrix, and the true squared distances."""
    points, faces = sheet(np.linspace(0, 1, 13), np.linspace(0, 1, 11))
    mesh, everything = Mesh(points, faces), np.arange(len(points))
    table = Table(everything, 0)
    mesh.front().fill(everything, radius, 1.0, [table], deadline.poll)
    tiles = Tiles(*table.finished(), True, deadline.poll)
    starts, blocks, entries = tiles.arrays()
    costs = np.full((18, 8, 18, 8), np.inf)
    costs[np.arange(18).repeat(np.diff(starts)), :, blocks, :] = entries.transpose(0, 2, 1)
    ordered = points[np.argsort(mesh.places)]
    return tiles, costs.reshape(144, 144), cdist(ordered, ordered, "sqeuclidean")


def test_tiles_hold_the_distances_within_the_radius(vector_path):
    _, costs, squares = patch_tiles(0.45)
    assert np.array_equal(costs, costs.T) and np.isinf(costs[143]).all()
    costs = costs[:143, :143]
    assert np.allclose(costs[squares < 0.35**2], squares[squares < 0.35**2], rtol=5e-3)
    assert np.isinf(costs[squares > 0.451**2]).all()


# At the last rate, a tile's entries span more than float64 holds.
@pytest.mark.parametrize("rate", [30.0, 3000.0, 1e5])
@pytest.mark.parametrize("span", [1.0, 300.0, 1e5])
def test_a_steps_sums_are_right_at_any_range(vector_path, rate, span):
    tiles, costs, _ = patch_tiles(0.45)
    rng = np.random.default_rng(0)
    v = span * np.array([rng.normal(size=144), np.linspace(-1, 1, 144), *rng.normal(size=(2, 144))])
    v[2, 5:], v[3, rng.random(144) < 0.7] = -np.inf, -np.inf
    step, exponents = Step(tiles, rate), v[:, None, :] - rate * costs
    # An entry keeps 20 bits, which is part of the kernel's definition.
    assert np.allclose(step.row_lse(v), logsumexp(exponents, axis=2), rtol=1e-15, atol=2e-6)
    singles = step.row_lse(np.where(np.eye(144), 0.0, -np.inf))
    expected = logsumexp(v[:, :, None] + singles, axis=1)
    assert np.allclose(step.row_lse(v, threads=2), expected, rtol=1e-15, atol=1e-10)
    assert np.allclose(singles, singles.T, rtol=1e-15, atol=1e-10)


def errors_of(surface, eta, sources, squares):
    """Of the entries and of the mean costs, in units of eta, beyond 3% of the squared distance."""
    cost = geometry_of(surface).at(eta).select(ONLY, None, sources)
    singles = np.where(np.eye(len(sources)), 0.0, -np.inf)
    means = np.array([cost.mean_costs(0, v, eta, CpuOperators()) for v in singles])
    found = cost.matrix().T, means
    assert found[0].max() <= cost.bilinear(*np.ones((2, 1, 1)))[0]
    return [((np.abs(x - squares) - 0.03 * squares) / eta).max() for x in found]


@pytest.mark.parametrize("eta", [slow(0.015), ETA, 0.09, 0.3, slow(1e4)])
def test_the_cost_on_a_sphere_is_the_squared_great_circle_distance(eta):
    sources = np.array([0, 700, 1500])
    squares = great_circles(sphere().vertices[sources], sphere().vertices)
    cost = geometry_of(sphere()).at(eta).select(ONLY, None, sources).matrix().T
    errors, is_near_antipode = np.abs(cost - squares), squares > 2.5**2
    assert (errors < (0.03 if eta < 1 else 0.06) * squares + 0.5 * min(eta, 0.1))[
        ~is_near_antipode
    ].all()
    assert (errors < 0.1 * squares)[is_near_antipode].all()


@pytest.mark.parametrize(
    ("xs", "ys", "share"),
    [
        (np.linspace(0, 1, 50), np.linspace(0, 1, 45), 1e-3),
        (np.linspace(0, 100, 1100), np.array([0, 0.1]), 1e-3),  # narrower than the blur
        (np.r_[0:1:24j, 2:3:24j], np.linspace(0, 1, 45), 5e-3),  # across long edges
        slow(np.linspace(0, 1, 50) ** 3, np.linspace(0, 1, 45) ** 3, 2e-3),
        slow(np.linspace(0, 1, 220), np.linspace(0, 1, 10), 2e-3),
    ],
    ids=["square", "strip", "gap", "graded", "stretched"],
)
def test_the_cost_on_a_sheet_is_the_squared_distance(xs, ys, share):
    points, faces = sheet(xs, ys)
    is_even = np.ptp(np.diff(xs)) < 1e-9
    surface = bo.Surface(rolled(points) if is_even else points, faces)
    sources = np.array([0, len(points) // 3])
    squares = cdist(points[sources], points, "sqeuclidean")
    of_entries, of_means = errors_of(surface, share * surface.range[1], sources, squares)
    assert of_entries < 1.2 and of_means < 3


def test_a_sweep_sums_the_entries_far_beyond_float64s_exponent():
    rows, rng = np.arange(0, SIZE, 100), np.random.default_rng(1)
    cost = geometry_of(sphere()).at(ETA)
    entries = cost.select(ONLY, rows, None).matrix()
    g = np.array([100 * sphere().vertices[:, 0], 50 * rng.normal(size=SIZE), np.zeros(SIZE)])
    expected = -ETA * logsumexp((g[:, None] - entries) / ETA, axis=2)
    assert np.ptp(g[0]) / ETA > 4000
    assert np.allclose(sphere().softmin(g, ETA)[:, rows], expected, rtol=0, atol=1e-11)
    assert np.allclose(entries[:, rows], entries[:, rows].T, rtol=0, atol=1e-11)
    pairs = cost.pair_costs(0, rows[::-1], rows)
    assert np.allclose(pairs, entries[::-1][:, rows].diagonal(), rtol=0, atol=1e-11)


@pytest.mark.slow
def test_a_blur_far_below_the_edges_errs_by_less_than_an_edge():
    vertices, sources = sphere().vertices, np.array([3, 1000])
    cost = geometry_of(sphere()).at(1e-9).select(ONLY, None, sources).matrix().T
    errors = np.sqrt(cost.clip(0)) - np.sqrt(great_circles(vertices[sources], vertices))
    assert np.abs(errors).max() < sphere().spacing


def test_a_blur_that_a_large_mesh_cannot_resolve_is_refused_with_one_that_it_can():
    surface = bo.Surface(*sheet(np.arange(90.0), np.arange(90.0)))
    with pytest.raises(ValueError, match="too small for this mesh") as refusal:
        bo.Transport(None, None, surface, eta=0.1)
    least = float(str(refusal.value).split("at least ")[1].split(",")[0])
    assert bo.Transport(None, None, surface, eta=least).eta < 2 * surface.spacing**2
    with pytest.raises(ValueError, match="too small for this mesh"):
        surface.softmin(np.zeros(8100), 0.1)
