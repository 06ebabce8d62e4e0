"""Pictures on surfaces and graphs show the mass where it is."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.distance import pdist

import bench_ot as bo
from bench_ot._bench.study import sketches
from bench_ot._io.meshes import canvas, layout
from bench_ot._support.front import behind
from tests.report import pages


def egg(count=150):
    points = np.random.default_rng(0).normal(size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return bo.Surface(points * [3, 2, 1], ConvexHull(points).simplices)


def lattice(rows, columns):
    steps = [sparse.eye_array(n, k=1) for n in (columns, rows)]
    return bo.Graph(sparse.csr_array(sparse.kronsum(*steps).toarray()), directed=False)


def peak(picture):
    return (np.array(np.unravel_index(picture.argmax(), picture.shape)) + 0.5)[
        ::-1
    ] / picture.shape[::-1]


def test_each_side_of_a_surface_is_seen_as_from_outside():
    surface = egg()
    view, (x, y, z) = canvas.of(surface, 128), surface.vertices.T
    for side, row in [(1, 0.25), (-1, 0.75)]:
        across, down = peak(view.painted(1.0 * (np.arange(150) == (x + y + 9 * side * z).argmax())))
        vertex = surface.vertices[(x + y + 9 * side * z).argmax()]
        assert np.sign(across - 0.5) == side * np.sign(vertex[0])
        assert np.sign(row - down) == np.sign(vertex[1]) and abs(down - row) < 0.25
    filled = view.painted(surface.areas)[view.shading > 0]
    np.testing.assert_allclose(filled, 1.0)  # an even density, on uneven triangles


def test_no_vertex_is_invisible_in_a_fold_or_between_pixels():
    turns, heights = np.meshgrid(np.linspace(3, 18, 50), np.arange(3) * 30.0)
    roll = np.column_stack(
        [x.ravel() for x in (turns * np.cos(turns), turns * np.sin(turns), heights)]
    )
    faces = Delaunay(np.column_stack([turns.ravel(), heights.ravel() / 100])).simplices
    view = canvas.of(bo.Surface(roll, faces), 24)
    assert all(view.painted(masses).max() == 1 for masses in np.eye(150))


def test_a_flat_region_is_drawn_once_and_upright():
    view = canvas.of(bo.Surface([[0, 0], [1, 0], [0, 2]], [[0, 1, 2]]), 64)
    across, down = peak(view.painted(np.array([0, 0, 1.0])))
    assert across < 0.2 and down < 0.1 and 0.3 < (view.shading > 0).mean() < 0.5


def test_a_vertex_without_area_does_not_hide_the_rest():
    sliver = bo.Surface([[0, 0], [1, 0], [0, 1], [2, 0]], [[0, 1, 2], [0, 1, 3]])
    view = canvas.of(sliver, 64)
    assert np.median(view.painted(np.array([1, 1, 1, 0.01]))[view.shading > 0]) == pytest.approx(1)


def test_a_graphs_layout_resembles_its_distances():
    places, cells = layout.of_graph(lattice(6, 11).lengths), np.indices((6, 11)).reshape(2, -1).T
    assert np.corrcoef(pdist(places), pdist(cells))[0, 1] > 0.97


@pytest.mark.parametrize("lengths", [[[0]], np.zeros((40, 40)), np.eye(3, k=1), np.ones((4, 4))])
def test_any_graph_shows_each_node(lengths):
    view = canvas.of(bo.Graph(lengths, directed=True), 64)
    assert all(view.painted(masses).max() == 1 for masses in np.eye(len(lengths)))


def test_an_arrow_leads_from_the_source_to_the_target():
    graph, (a, b) = lattice(4, 7), np.eye(28)[[0, 17]]
    problem = bo.Transport(a, b, graph, eta=0)
    [arrow] = sketches.values(sketches.of_answer(behind(bo.solve(problem)))["map"])
    ends = [peak(sketches.values(x)) for x in sketches.of_problem(problem)["painted"]]
    np.testing.assert_allclose(arrow[:4], np.ravel(ends), atol=0.05)


@pytest.mark.parametrize(
    ("cost", "text"), [(egg, "mass per area"), (lambda: lattice(10, 15), "nodes are placed")]
)
def test_a_page_draws_the_inputs_and_the_barycenter(cost, text, tmp_path, monkeypatch):
    made, measures = pages.skip_rendering(monkeypatch), np.eye(150)[[3, 90]]
    problem = bo.Barycenter(measures, cost(), eta=0.5)
    bo.compare(problem, ["auto"], repeats=1).report(tmp_path / "page.html")
    pictures = [x.get_array() for figure in made[:2] for axes in figure.axes for x in axes.images]
    assert len(pictures) == 3 and text in pages.text_of(tmp_path / "page.html")
    for picture in pictures:
        assert max(picture.shape) <= 258 and (picture[..., 0] > picture[..., 2] + 60.0).any()
