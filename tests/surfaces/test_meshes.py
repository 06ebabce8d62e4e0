"""What a mesh may hold, and its distances where the matrix is stored."""

import pickle

import numpy as np
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._bench.families.surfaces import sphere_mesh
from bench_ot._geometry.surfaces import bisection
from tests.surfaces.meshes import great_circles, rolled, sheet

POINTS, FACES = sheet(np.linspace(0, 1, 6), np.linspace(0, 2, 7))
SQUARES = cdist(POINTS, POINTS, "sqeuclidean")


def matrix(vertices, faces):
    return bo.Surface(vertices, faces).block(0, len(vertices))


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_mesh_has_euclidean_distances_whatever_its_triangles(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(120, 2)) * 10.0 ** rng.integers(-20, 20)
    faces = rng.permuted(Delaunay(points / points.std()).simplices, axis=1)
    squares = cdist(points, points, "sqeuclidean")
    assert np.abs(matrix(points, faces) - squares).max() < 1e-3 * squares.max()


def test_a_rolled_sheet_keeps_its_distances():
    points, faces = sheet(np.linspace(0, 1, 40), np.linspace(0, 0.2, 8))
    found = matrix(rolled(points), faces)
    assert np.allclose(found, cdist(points, points, "sqeuclidean"), rtol=3e-3)


def test_a_sphere_has_great_circle_distances():
    vertices, faces = sphere_mesh(400)
    errors = np.sqrt(matrix(vertices, faces)) - np.sqrt(great_circles(vertices, vertices))
    assert np.abs(errors).max() < 0.12 and np.abs(errors).mean() < 0.02


def test_a_path_goes_round_a_slit():
    points, faces = sheet(np.arange(11.0), np.arange(11.0))
    x, y = points[faces].mean(axis=1).T
    surface = bo.Surface(points, faces[(np.abs(x - 4.5) > 0.5) | (y < 2)])
    start, end = 10, 120  # the corners (0, 10) and (10, 10)
    expected = np.hypot(4, 8) + 1 + np.hypot(5, 8)
    assert surface.block(start, start + 1)[0, end] ** 0.5 == pytest.approx(expected, rel=0.02)


def test_repeated_faces_and_those_without_area_change_nothing():
    plain = bo.Surface(POINTS, FACES)
    faces = np.r_[FACES, FACES[::2, ::-1], [[3, 3, 40], [5, 5, 5], [0, 1, 2]]]
    messy = bo.Surface(POINTS, faces.astype(float))
    assert np.allclose(messy.block(0, 42), SQUARES, atol=1e-4)
    assert np.allclose(messy.areas, plain.areas) and messy.areas.sum() == pytest.approx(2)
    assert np.array_equal(messy.faces, faces) and np.array_equal(messy.vertices, POINTS)


def test_a_vertex_may_coincide_with_its_neighbour():
    found = matrix(np.r_[POINTS, POINTS[[17]]], np.r_[FACES, [[17, 42, 18]]])
    assert np.allclose(found[42, :42], SQUARES[17], atol=0.02) and found[17, 42] == 0


def test_paths_cross_an_edge_where_three_sheets_meet():
    points, faces = sheet(np.arange(5.0), np.arange(5.0))
    angles = 0, 2, 4
    leaves = [np.c_[np.outer(points[:, 0], [np.cos(a), np.sin(a)]), points[:, 1]] for a in angles]
    vertices, numbers = np.unique(np.vstack(leaves) + 0.0, axis=0, return_inverse=True)
    numbers = numbers.reshape(3, -1)
    found = matrix(vertices, numbers[:, faces].reshape(-1, 3))
    unfolded = cdist(points, points * [-1, 1], "sqeuclidean")
    for one, other in (0, 1), (1, 2), (0, 2):
        assert np.allclose(found[np.ix_(numbers[one], numbers[other])], unfolded, atol=1e-3)


@pytest.mark.parametrize("limit", [0.3, 0.01])
def test_splitting_edges_keeps_the_surface_whole(limit):
    points, faces = sheet(np.array([0, 0.1, 0.2, 1.3]), np.linspace(0, 1, 5))
    vertices, triangles = bisection.without_long_edges(points, faces, limit)
    assert np.array_equal(vertices[: len(points)], points)
    assert len(faces) < len(triangles) <= bisection.MOST_GROWTH * len(faces)
    edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    assert len(vertices) - len(edges) + len(triangles) == 1  # a crack would be a hole
    assert bo.Surface(vertices, triangles).areas.sum() == pytest.approx(1.3)
    assert bisection.squared_sides(vertices, triangles).max() < 0.5**2


@pytest.mark.parametrize(
    ("vertices", "faces", "cause"),
    [
        (np.r_[POINTS, [[5, 5]]], FACES, "unused vertices: 1 of .* vertex 42"),
        (np.r_[POINTS, [[5, 5]]], np.r_[FACES, [[0, 42, 42]]], "unused vertices"),
        (np.r_[POINTS, POINTS], np.r_[FACES, FACES + 42], "2 separate components.* vertex 42"),
        (POINTS * [1, 0], FACES, "only zero-area faces"),
        (POINTS, FACES + 1, "not between 0 and 41"),
        (POINTS, FACES - 1, "not between 0 and 41"),
        (POINTS, FACES + 0.5, "not whole"),
        (POINTS, FACES * np.nan, "not whole"),
        (POINTS, [[0, 1, 2, 3]], "split other polygons"),
        (POINTS, np.empty((0, 3)), "three vertex numbers"),
        (POINTS[:, 0], FACES, "two or more coordinates"),
        (POINTS * np.nan, FACES, "vertices has NaN"),
        (POINTS * 1e200, FACES, "span"),
        (POINTS * 0, FACES, "span 0"),
    ],
)
def test_a_bad_mesh_is_refused_by_name(vertices, faces, cause):
    with pytest.raises(ValueError, match=cause):
        bo.Surface(vertices, faces)


def test_a_small_surface_is_solved_as_its_matrix_and_saved_as_its_mesh(tmp_path):
    surface, measures = bo.Surface(POINTS, FACES), np.random.default_rng(0).random((3, 42))
    result = bo.solve(bo.Barycenter(measures, surface, eta=0.1), "pdasgd-bc")
    expected = bo.solve(bo.Barycenter(measures, SQUARES, eta=0.1)).barycenter
    result.save(tmp_path / "r.npz")
    for found in result, bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result)):
        assert np.abs(found.barycenter - expected).sum() < 1e-4
        assert np.array_equal(found.problem.cost.faces, FACES)


def test_its_arrays_are_private_copies():
    points, faces = POINTS.copy(), FACES.copy()
    surface = bo.Surface(points, faces)
    points[:], faces[:] = 0, 0
    assert np.array_equal(surface.vertices, POINTS) and np.array_equal(surface.faces, FACES)
    assert not any(x.flags.writeable for x in (surface.vertices, surface.faces, surface.areas))
