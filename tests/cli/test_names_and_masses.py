"""Named columns and bins, columns of masses, and reading back what the command wrote."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import ot
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._bench.study import spec

RNG = np.random.default_rng(0)
X, Y, A, B = RNG.random((4, 2)), RNG.random((3, 2)), np.r_[1, 2, 0, 5.0], np.r_[4, 1, 3.0]
SQUARED = cdist(X, Y, "sqeuclidean")
EQUAL, WEIGHTED = ot.emd2([], [], SQUARED), ot.emd2(A / 8, B / 8, SQUARED)


def table(name, header, values):
    rows = [header.split(","), *np.asarray(values).tolist()]
    if name.endswith(".xlsx"):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(name)
    elif name.endswith(".npy"):
        np.save(name, np.rec.fromrecords(rows[1:], names=header))
    else:
        np.savetxt(name, values, delimiter=",", header=header, comments="")
    return name


def texts(**contents):
    for name, content in contents.items():
        Path(f"{name}.csv").write_text(content.replace(" ", "\n"))
    return [f"{name}.csv" for name in contents]


def cost(cli, *arguments):
    code, out, err = cli("transport", *arguments, "--eta", 0, "--json")
    assert code == 0, err
    return json.loads(out)["transport_cost"]


def distances(cli, *arguments):
    code, _, err = cli("distances", *arguments, "--eta", 0, "--out", "d.npy")
    assert code == 0, err
    return np.load("d.npy")


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("b.csv", "lon,lat"),
        ("b.csv", " Longitude, LAT"),
        ("b.csv", "# lon,lat"),
        ("b.csv", "lon,lat\ndeg,deg"),
        ("b.xlsx", "lon,lat"),
        ("b.npy", "lon,lat"),
    ],
)
def test_coordinates_are_matched_by_name(cli, name, header):
    a, b = table("a.csv", "lat,lon", X), table(name, header, Y[:, ::-1])
    assert cost(cli, a, b, "--points") == pytest.approx(EQUAL)
    assert distances(cli, a, "--others", b, "--points") == pytest.approx(EQUAL)


@pytest.mark.parametrize(("header", "flags"), [("", []), ("V1,V2", []), ("v,u", ["--by-index"])])
def test_columns_without_telling_names_are_matched_by_index(cli, header, flags):
    files = table("a.csv", "u,v", X), table("b.csv", header, Y)
    assert cost(cli, *files, "--points", *flags) == pytest.approx(EQUAL)


@pytest.mark.parametrize(
    ("headers", "cause"),
    [
        (["x,y", "x,z"], "1.csv: its names differ from those of 0.csv: it has 'z' and lacks 'y'"),
        (["x,y", "lat,lon"], "--by-index"),
        (["x (m),y (m)", "x (km),y (km)"], "its names differ"),
        (["x,y", "y,x", ""], "2.csv: it has no names to match"),
        (["height,weight"] * 2, "column 'weight' could hold masses or a coordinate"),
        (["x,w"] * 2, "column 'w' could hold masses"),
        (["mass,Masses"] * 2, "several columns"),
    ],
)
def test_names_in_doubt_are_refused(cli, headers, cause):
    files = [table(f"{n}.csv", header, X) for n, header in enumerate(headers)]
    code, _, err = cli("distances", *files, "--points", "--out", "d.npy")
    assert code == 2 and cause in err


@pytest.mark.parametrize(
    ("first", "second", "flags"),
    [
        ("x,y,mass", "Mass (kg),y,x", []),
        ("x,y,weight", "count,y,x", []),
        ("u,v,people", "people,v,u", ["--mass-column", "People"]),
        ("", "mass,x,y", ["--mass-column", 3]),
    ],
)
def test_a_column_of_masses_weighs_the_points(cli, first, second, flags):
    target = np.c_[B, Y[:, ::-1] if first else Y]
    files = table("a.csv", first, np.c_[X, A]), table("b.csv", second, target)
    assert cost(cli, *files, "--points", *flags) == pytest.approx(WEIGHTED)
    assert distances(cli, *files, "--points", *flags)[0, 1] == pytest.approx(WEIGHTED)


def test_a_weight_can_be_a_coordinate_and_a_mass_cannot_be_negative(cli):
    files = table("a.csv", "height,weight", X), table("b.csv", "weight,height", Y[:, ::-1])
    assert cost(cli, *files, "--points", "--mass-column", "none") == pytest.approx(EQUAL)
    assert "no input is a cloud" in cli("transport", *files, "--points", "--mass-column", "z")[2]
    files = texts(a="x,mass -1.5,2 4,-3", b="x 1")
    assert "line 3, column 2: the mass is negative" in cli("transport", *files, "--points")[2]


def test_weighted_clouds_keep_their_totals_where_masses_may_differ(cli):
    files = texts(a="x,mass 0,2 10,3", b="x,mass 1,4")
    assert cost(cli, *files, "--points", "--mass", 3) == pytest.approx(2 * 1 + 1 * 81)


@pytest.mark.parametrize("out", ["mean.csv", "mean.npy"])
@pytest.mark.parametrize(
    "flags", [["--eta", 0], ["--eta", 0, "--support", "b.csv"], ["--size", 8, "--eta", 1e-4]]
)
def test_a_written_cloud_is_read_back_with_its_names_and_masses(cli, out, flags):
    """The barycenter of a cloud with itself is that cloud."""
    points = np.c_[np.arange(4), X[:, 0]]
    table("a.csv", "u,v,mass", np.c_[points, A])
    table("b.csv", "mass,v,u", np.c_[A, points[:, ::-1]])
    assert cli("barycenter", "a.csv", "b.csv", "--points", *flags, "--out", out)[0] == 0
    written = np.load(out) if out.endswith("npy") else np.loadtxt(out, delimiter=",")
    np.testing.assert_allclose(written[:, 2] @ written[:, :2], A @ points / 8, atol=1e-4)
    assert cost(cli, out, "b.csv", "--points") == pytest.approx(0, abs=1e-6)


def test_a_map_has_its_coordinates_names(cli):
    a, b = table("a.csv", "u,v", X), table("b.csv", "v,u", X[::-1, ::-1] + 1)
    assert cost(cli, a, b, "--points", "--map", "map.csv") == pytest.approx(2)
    assert cost(cli, b, "map.csv", "--points") == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("low,mid,high 2,0,0", "High,low,mid 1,0,1"),
        ("size,n low,2 mid,0 high,0", "high,low,mid 1,0,1"),
        (",size,count 0,low,2 1,mid,0 2,high,0", "count,size 1,high 1,mid 0,low"),
        ("bin,n 20,0 10,2 30,0", "bin,n 30.0,1 10.0,0 20.0,1"),
    ],
)
def test_bins_are_matched_by_name(cli, first, second):
    files = texts(a=first, b=second)
    assert cost(cli, *files) == pytest.approx((0.25 + 1) / 2)
    assert distances(cli, *files)[0, 1] == pytest.approx((0.25 + 1) / 2)
    for out in "mean.csv", "mean.npy":
        assert cli("barycenter", *files, "--weights", "0,1", "--eta", 0, "--out", out)[0] == 0
        assert cost(cli, "b.csv", out) == pytest.approx(0, abs=1e-9)


def test_a_grids_rows_and_columns_are_both_matched(cli):
    files = texts(a=",p,q,r s,1,0,0 t,0,0,0", b=",r,p,q t,0,0,1 s,0,0,0")
    assert cost(cli, *files) == pytest.approx(0.25 + 0.25)


def test_a_costs_labels_are_matched_to_the_bins(cli):
    texts(mills="m,n 1,3", shops="t,u,s 1,2,1", far=",s,t,u n,1,2,3 m,40,9,90")
    assert cost(cli, "mills.csv", "shops.csv", "--cost", "far.csv", "--out", "plan.csv") == 4
    assert Path("plan.csv").read_text().startswith("# rows: m,n\n# t,u,s\n")
    np.testing.assert_allclose(4 * np.loadtxt("plan.csv", delimiter=","), [[1, 0, 0], [0, 2, 1]])
    assert distances(cli, "mills.csv", "--others", "shops.csv", "--cost", "far.csv") == 4


def test_bins_on_shared_points_are_matched_to_them(cli):
    files = texts(a="p,q,r 1,0,0", b="r,p,q 0,0,1")
    texts(far=",q,r,p r,4,0,9 p,1,9,0 q,0,4,1", top="r,q,p 0,4,9 4,0,1 9,1,0")
    texts(places="name,x r,3 p,0 q,1", bare="0,1,9 1,0,4 9,4,0")
    for flags in ("--cost", "far.csv"), ("--cost", "top.csv"), ("--support", "places.csv"):
        np.testing.assert_array_equal(distances(cli, *files, *flags), [[0, 1], [1, 0]])
    assert cost(cli, *files, "--cost", "top.csv") == 1
    flags = "--cost", "far.csv", "--weights", "1,3", "--eta", 0, "--out", "mean.npy"
    assert cli("barycenter", *files, *flags)[0] == 0
    np.testing.assert_allclose(np.load("mean.npy"), [0, 1, 0], atol=1e-9)
    assert "bare.csv: it has no names to match" in cli("transport", *files, "--cost", "bare.csv")[2]


def test_a_study_reads_names_and_masses_and_settles_doubts(cli, tmp_path):
    table("a.csv", "u,v,people", np.c_[X, A]), table("b.csv", "people,v,u", np.c_[B, Y[:, ::-1]])
    texts(c="1,2 0.5,1.5 2.5,3.5")
    problems = [
        {"files": ["a.csv", "b.csv"], "mass_column": "people"},
        {"files": ["c.csv", "c.csv"], "header": False, "index": False},
    ]
    problems = [each | {"points": True, "kind": "transport"} for each in problems]
    study = {"solvers": ["exact"], "eta": 0, "gap": 1e-9, "problems": problems}
    weighted, settled = (run.build() for run in spec.expand(study, tmp_path))
    assert bo.solve(weighted).transport_cost == pytest.approx(WEIGHTED)
    assert settled.cost.x.tolist() == [[1, 2], [0.5, 1.5], [2.5, 3.5]]
