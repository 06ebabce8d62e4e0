"""Meshes and the values on their vertices, on the command line."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import bench_ot as bo
from bench_ot._io import inputs
from bench_ot._io.meshes.grounds import MeshOptions
from tests.report import pages

nibabel, trimesh = pytest.importorskip("nibabel"), pytest.importorskip("trimesh")

# A folded sheet, in no tidy order. Vertices 0 and 6 coincide, and must stay two.
VERTICES = np.array([[2, 1, 0], [0, 0, 1], [0, 1, 0], [2, 0, 0], [0, 0, 0], [0, 1, 1], [2, 1, 0.0]])
FACES = np.array([[4, 3, 2], [1, 5, 4], [2, 3, 0], [5, 4, 2], [0, 6, 3]])
A, B = np.array([0, 3, 0, 0, 0, 1, 0.0]), np.array([1, 0, 0, 2, 0, 0, 1.0])


def rows(prefix, array):
    return "".join(f"{prefix}{' '.join(map(str, row))}\n" for row in array)


def gifti(name, *arrays):
    darrays = [nibabel.gifti.GiftiDataArray(*each) for each in arrays]
    darrays[0].meta["AnatomicalStructurePrimary"] = "CortexLeft"
    nibabel.save(nibabel.GiftiImage(darrays=darrays), name)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A)
    np.save("b.npy", B)
    Path("m.off").write_text("OFF\n# a sheet\n7 5 0\n" + rows("", VERTICES) + rows("3 ", FACES))
    gifti("m.gii", (VERTICES.astype("f4"), "pointset"), (FACES.astype("i4"), "triangle"))


def built(mesh, files=("a.npy", "b.npy")):
    return inputs.build(inputs.Request(files, mesh=MeshOptions(surface=mesh)))


def test_every_format_keeps_the_order_of_the_vertices():
    textured = [[f"{v + 1}/{n % 2 + 1}/1" for v in face] for n, face in enumerate(FACES)]
    Path("m.obj").write_text(
        "mtllib m.mtl\n" + rows("v ", VERTICES[:5]) + "vt 0 0\nvt 1 1\nvn 0 0 1\no one\n"
        "usemtl red\nf -1 -2 -3 # relative\n"
        + rows("v\t", VERTICES[5:])
        + "o two\nusemtl blue\n"
        + rows("f ", textured[1:]),
        "utf-8-sig",
    )
    mesh = trimesh.Trimesh(VERTICES, FACES, process=False)
    mesh.export("m.ply")
    mesh.export("text.ply", encoding="ascii")
    nibabel.freesurfer.write_geometry("lh.pial", VERTICES, FACES)
    for name in ("m.obj", "m.off", "m.ply", "text.ply", "m.gii", "lh.pial"):
        surface = built(name).cost
        np.testing.assert_array_equal(surface.vertices, VERTICES, name)
        np.testing.assert_array_equal(surface.faces, FACES, name)


@pytest.mark.parametrize("form", ["stl", "stl_ascii"])
def test_an_stl_files_corners_are_numbered_as_they_occur(form):
    trimesh.Trimesh(VERTICES, FACES[:4], process=False).export("m.stl", form)
    np.save("six.npy", A[:6])
    with pytest.warns(UserWarning, match="as they first occur"):
        surface = built("m.stl", ["six.npy"]).cost
    np.testing.assert_array_equal(surface.vertices, VERTICES[[4, 3, 2, 1, 5, 0]])
    np.testing.assert_array_equal(surface.vertices[surface.faces], VERTICES[FACES[:4]])


def test_polygons_are_cut_into_triangles():
    Path("m.obj").write_text(rows("v ", VERTICES[:6]) + "f 5 4 1 3\nf 2 6 3\nf 2 3 5\n")
    np.save("six.npy", A[:6])
    assert built("m.obj", ["six.npy"]).cost.areas.sum() == pytest.approx(3)


def test_values_are_read_in_each_format():
    Path("in").mkdir()
    gifti("in/1.func.gii", (A.astype("f4"),), (B.astype("f4"),))
    nibabel.save(nibabel.MGHImage(np.c_[B, A].astype("f4")[:, None, None], np.eye(4)), "in/2.mgz")
    nibabel.freesurfer.write_morph_data("in/3.thickness", A)
    Path("in/4.csv").write_text("mass,vertex\n1,7\n2,4\n1,1\n")
    np.testing.assert_allclose(built("m.gii", ["in"]).measures, np.array([A, B, B, A, A, B]) / 4)


@pytest.mark.parametrize("out", ["q.csv", "q.func.gii", "q.gii.gz", "q.mgz", "lh.q.curv", "q.ply"])
def test_a_barycenter_is_written_to_be_read_back(cli, out):
    flags = "--surface", "m.gii", "--blur", 0.5, "--out", out
    assert cli("barycenter", "a.npy", "b.npy", *flags)[0] == 0
    cost = bo.Surface(VERTICES, FACES)
    expected = bo.solve(bo.Barycenter([A, B], cost, eta=0.5)).barycenter
    np.testing.assert_allclose(built("m.gii", [out]).measures[0], expected, atol=1e-6)
    if "gii" in out:
        assert nibabel.load(out).meta["AnatomicalStructurePrimary"] == "CortexLeft"


def test_the_other_commands_take_a_surface(cli):
    given, cost = (
        ("a.npy", "b.npy", "--surface", "m.off", "--eta", 0.5),
        bo.Surface(VERTICES, FACES),
    )
    assert cli("transport", *given, "--reach", 2, "--out", "plan.npy")[0] == 0
    problem = bo.UnbalancedTransport(A, B, cost, eta=0.5, rho=2 / np.log(2))
    np.testing.assert_allclose(np.load("plan.npy"), bo.solve(problem).plan(), atol=1e-5)
    assert cli("distances", *given, "--out", "d.npy")[0] == 0
    np.testing.assert_allclose(np.load("d.npy"), bo.distances([A, B], cost, eta=0.5), atol=1e-5)
    for out in ("f.gii", "f.gif"):
        assert cli("interpolate", *given, "--frames", 3, "--out", out)[0] == 0
    middle = bo.solve(bo.Barycenter([A, B], cost, eta=0.5)).barycenter
    np.testing.assert_allclose(nibabel.load("f.gii").darrays[1].data, middle, atol=1e-5)
    with Image.open("f.gif") as film:
        assert film.n_frames == 3


def test_a_study_names_its_surface(cli, monkeypatch):
    pages.skip_rendering(monkeypatch)
    Path("s.toml").write_text(
        'solvers = ["ibp"]\neta = 0.5\ntol = 1e-8\nrepeats = 1\n[[problems]]\n'
        'files = ["a.npy", "b.npy"]\nsurface = "m.off"'
    )
    assert cli("run", "s.toml", "--out", "out")[0] == cli("report", "out")[0] == 0
    expected = bo.solve(bo.Barycenter([A, B], bo.Surface(VERTICES, FACES), eta=0.5)).objective
    assert list(bo.load_study("out")["objective"]) == pytest.approx([expected])
    assert "m.off" in Path("out/report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("a.npy b.npy --surface cut.off", "cut.off: it is cut short"),
        ("a.npy b.npy --surface comma.obj", "not in the OBJ format.*'0,5'"),
        ("a.npy b.npy --surface far.obj", "far.obj: it is damaged"),
        ("a.npy b.npy --surface cut.gii", "not a GIFTI file"),
        ("a.npy b.npy --surface a.npy", "it is no mesh"),
        ("a.npy b.npy --surface m.off --power 2", "takes no --power"),
        ("a.npy b.npy --surface m.off --graph m.off", "not both"),
        ("a.npy b.npy --surface m.off --eta 0", "positive eta"),
        ("a.npy short.npy --surface m.off", "short.npy: it has 3 masses, and m.off has 7 points"),
        ("a.npy some.csv --surface m.off", "say which with --first-index"),
        ("a.npy m.gii --surface m.off", "give a mesh as --surface"),
        ("a.npy m.gii", "only with --surface"),
    ],
)
def test_bad_input_is_named(cli, arguments, complaint):
    Path("cut.off").write_text(Path("m.off").read_text().removesuffix("3 0 6 3\n"))
    Path("cut.gii").write_text(Path("m.gii").read_text()[:900])
    Path("comma.obj").write_text("v 0,5 0 0\n")
    Path("far.obj").write_text(rows("v ", VERTICES) + "f 1 2 9\n")
    Path("some.csv").write_text("vertex,mass\n2,1\n3,1\n")
    np.save("short.npy", A[:3])
    code, _, error = cli("barycenter", *arguments.split(), "--out", "q.npy")
    assert code == 2 and re.search(complaint, error)


def test_a_missing_library_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "trimesh", None)
    for mesh, out in [("m.off", "q.npy"), ("m.gii", "q.ply")]:
        error = cli("barycenter", "a.npy", "b.npy", "--surface", mesh, "--out", out)[2]
        assert "pip install trimesh" in error
