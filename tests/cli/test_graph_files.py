"""Edge lists on the command line, against SciPy's shortest paths and POT."""

from pathlib import Path

import numpy as np
import ot
import pytest
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

import bench_ot as bo
from bench_ot._io import inputs
from bench_ot._io.meshes.grounds import MeshOptions
from tests.report import pages

EDGES = [(0, 1, 1.5), (1, 2, 2.25), (2, 3, 4.5), (0, 3, 9.5), (3, 4, 0.75)]
A, B = np.array([4.0, 0, 1, 0, 0]), np.array([0.0, 1, 0, 1, 3])
TOWNS = ["Zürich", "Bern", "St Gallen", "NA", "Chur"]
LENGTHS = sparse.coo_array((np.array(EDGES)[:, 2], np.array(EDGES, int)[:, :2].T), (5, 5))
PATHS = shortest_path(LENGTHS.tocsr(), directed=False)
HOPS = shortest_path(LENGTHS.tocsr(), directed=False, unweighted=True)


def listed(line, top="", names=range(5)):
    return top + "".join(
        line.format(n=n, s=names[s], t=names[t], x=x, comma=str(x).replace(".", ",")) + "\n"
        for n, (s, t, x) in enumerate(EDGES)
    )


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("a.csv", A)
    np.savetxt("b.csv", B)
    Path("g.csv").write_text(listed("{s},{t},{x}"))
    Path("towns.csv").write_text(listed("{s},{t},{x}", "from,to,km\n", TOWNS), "utf-8")
    Path("homes.csv").write_text("town,people\nst gallen,1\nZürich,4\n", "utf-8")
    Path("jobs.csv").write_text("town,people\nChur,5\n", "utf-8")


def costs(text, files=("a.csv", "b.csv"), **options):
    Path("g.txt").write_text(text, "utf-8")
    cost = inputs.build(inputs.Request(files, mesh=MeshOptions(graph="g.txt", **options))).cost
    return cost.block(0, cost.lengths.shape[0])


def cost_of(cli, *arguments):
    code, out, error = cli("transport", *arguments, "--eta", 0)
    assert code == 0, error
    return float(out.split("cost")[-1].split()[0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (listed("{s},{t},{x}"), PATHS),
        (listed("{s} {t} {x}", "% sym weighted\n% 5 5\n", range(1, 6)), PATHS),
        (listed("{s};{t};{comma}", "Roads 2024;;\n\nvon;nach;Länge\n-;-;km\n"), PATHS),
        (listed("{n},{s},{t},{x}", ",source,target,weight\n"), PATHS),
        (listed("{n},{s},{t},{x}", ",0,1,2\n"), PATHS),
        (listed('"{n}" {s} {t} {x}', '"from" "to" "minutes"\n'), PATHS),
        (listed("{x},2,{t},{s},road", "Length (km),lanes,v,u,remark\n"), PATHS),
        (listed("{s:.18e} {t:.18e} {x:.18e}", "# source target length\n"), PATHS),
        (listed("{s} {t} {{'weight': {x}}}"), PATHS),
        (listed("{s},{t},{x}\n{t},{s},{x}"), PATHS),
        (listed("{s} {t} {{}}"), HOPS),
        (listed("{s},{t}"), HOPS),
        (listed("{s}\t{t}", "# Nodes: 5\n# FromNodeId\tToNodeId\n"), HOPS),
        (listed("{s},{t},road", "source,target,kind\n"), HOPS),
    ],
)
def test_an_edge_list_is_read_as_it_was_meant(text, expected):
    np.testing.assert_allclose(costs(text), expected)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0,1,2\n" + listed("{s},{t},{x}"), "line 1 could be an edge or a header"),
        (listed("{s},{t},{x},3"), "several could hold the lengths"),
        (listed("{s},{t},", "source,target,length\n"), r"column 3 \('length'\) has no values"),
        (listed("{s},{t},{x}") + "1,0,7\n", "line 1: this edge has another length"),
        (listed("{s},{t},{x}") + "1,4,\n", "line 6, column 3: the edge has no length"),
        (listed("{s},{t},{x}") + "1,4,-2\n", "line 6, column 3: the length is negative"),
        (listed("{s},{t},{x}") + "1,4,far\n", "line 6, column 3: 'far' is not a number"),
        (listed("{s},{t},{x}") + "1,4\n", "line 6 is ragged"),
        (listed("{s},{t},{x}") + "1,2.5,1\n", "line 6, column 2: '2.5' is no node"),
        (listed("{s},{t},{x}") + "1,NaN,1\n", "line 6, column 2: 'NaN' is no node"),
        (listed("{s},{t},{x}") + "1,5,1\n", "run from 0 to 5"),
        (listed("{s},{t},{x}", names="abcde"), "its masses have no names.*'a' on line 1"),
        (listed("{s},{t},{x}", names="abcdA"), "'A' and 'a' could be one node or two"),
        ("1,2\n2,3\n", "counted from 0 or from 1"),
        ("source,target\n", "no edges"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        costs(text)


def test_flags_settle_what_is_ambiguous():
    np.testing.assert_allclose(costs(listed("{s},{t},3,{x}"), length_column="4"), PATHS)
    np.testing.assert_allclose(costs(listed("{s},{t},{x}"), length_column="none"), HOPS)
    both_ways = listed("{s},{t},{x}\n{t},{s},20")
    np.testing.assert_allclose(costs(both_ways, directed=False), PATHS)
    assert costs(both_ways, directed=True)[[0, 1], [1, 0]].tolist() == [1.5, 20]
    np.savetxt("c.csv", [0, 0, 1, 0])
    for first in (0, 1):
        with pytest.warns(UserWarning, match="1 of the 4 nodes have no edge"):
            found = costs("1,2\n2,3\n", ["c.csv"] * 2, first_index=first)
        assert found[1 - first, 3 - first] == 2


def test_large_numbers_stay_apart():
    ids = [2**60 + n for n in range(5)]
    Path("c.csv").write_text("mass,node\n" + "".join(f"1,{x}\n" for x in ids[::-1]))
    np.testing.assert_allclose(
        costs(listed("{s},{t},{x}", names=ids), ["c.csv"] * 2), PATHS[::-1, ::-1]
    )


def test_transport_and_distances_are_pots(cli):
    sparse.save_npz("g.npz", LENGTHS)
    np.save("g.npy", EDGES)
    for graph in (["g.csv"], ["g.npy"], ["g.npz", "--no-directed"]):
        found = cost_of(cli, "a.csv", "b.csv", "--graph", *graph, "--power", 2)
        assert found == pytest.approx(ot.emd2(A, B, PATHS**2) / 5)
    flags = "--graph", "g.csv", "--eta", 0, "--out", "d.npy"
    assert cli("distances", "a.csv", "b.csv", "--others", "b.csv", "a.csv", *flags)[0] == 0
    np.testing.assert_allclose(np.load("d.npy"), np.eye(2) * ot.emd2(A, B, PATHS) / 5, atol=1e-12)


def test_named_nodes_are_matched_and_written_back(cli):
    found = cost_of(cli, "homes.csv", "jobs.csv", "--graph", "towns.csv")
    assert found == pytest.approx(A @ PATHS[4] / 5)
    flags = "--graph", "towns.csv", "--eta", 0, "--weights", "3,1", "--out", "mean.csv"
    assert cli("barycenter", "homes.csv", "jobs.csv", *flags)[0] == 0
    assert Path("mean.csv").read_text("utf-8").startswith(f"# rows: {','.join(TOWNS)}\n")
    np.testing.assert_allclose(np.loadtxt("mean.csv", encoding="utf-8"), A / 5, atol=1e-9)
    assert cost_of(cli, "mean.csv", "jobs.csv", "--graph", "towns.csv") == pytest.approx(found)
    Path("both.csv").write_text("node,homes,jobs\n2,1,0\n4,0,5\n0,4,0\n")
    assert cost_of(cli, "both.csv", "--graph", "g.csv") == pytest.approx(found)
    Path("bare.csv").write_text("2,1,0\n4,0,5\n0,4,0\n")
    assert cost_of(cli, "bare.csv", "--graph", "g.csv", "--index") == pytest.approx(found)


def test_blur_and_reach_are_lengths(cli):
    flags = "--power", 2, "--blur", 1.5, "--reach", 3, "--out", "q.npy"
    assert cli("barycenter", "a.csv", "b.csv", "--graph", "g.csv", *flags)[0] == 0
    problem = bo.UnbalancedBarycenter([A, B], PATHS**2, eta=4.5, rho=9 / (2 * np.log(2)))
    np.testing.assert_allclose(np.load("q.npy"), bo.solve(problem).barycenter, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("a.csv b.csv --graph g.csv --blur 1", "add --power 2"),
        ("a.csv b.csv --graph g.csv --points", "takes no --cost, --points"),
        ("a.csv b.csv --graph g.csv --metric cityblock", "not to --graph"),
        ("a.csv b.csv --graph g.csv --map m.csv", "--map needs points"),
        ("a.csv b.csv --graph g.csv --out g.csv", "never overwritten"),
        ("a.csv b.csv --graph none.csv", "no such file"),
        ("a.csv b.csv --directed", "go with --graph"),
        ("homes.csv jobs.csv --graph g.csv", "'st gallen', which g.csv lacks"),
        ("twice.csv jobs.csv --graph towns.csv", "names 'Bern' twice"),
        ("a.csv b.csv --graph split.csv", "no path in split.csv joins"),
    ],
)
def test_bad_flags_and_inputs_are_named(cli, arguments, complaint):
    Path("twice.csv").write_text("node,mass\nBern,1\nBern,4\n")
    Path("split.csv").write_text("0,1\n1,2\n3,4\n")
    code, _, error = cli("transport", *arguments.split())
    assert code == 2 and complaint in error


@pytest.mark.slow
def test_a_study_names_its_graph_and_notices_a_change(cli, monkeypatch):
    pages.skip_rendering(monkeypatch)
    Path("s.toml").write_text(
        'solvers = ["exact"]\neta = 0\nrepeats = 1\n[[problems]]\nfiles = ["a.csv", "b.csv"]\n'
        'kind = "transport"\ngraph = "g.csv"\nlength_column = 3'
    )
    assert cli("run", "s.toml", "--out", "out")[0] == 0
    Path("g.csv").write_text(listed("{s},{t},1"))
    assert cli("run", "s.toml", "--out", "out")[0] == cli("report", "out")[0] == 0
    expected = [ot.emd2(A, B, HOPS) / 5, ot.emd2(A, B, PATHS) / 5]
    assert sorted(bo.load_study("out")["objective"]) == pytest.approx(expected)
    page = Path("out/report.html").read_text()
    assert "with the graph in g.csv" in page and "The nodes are placed" in page


def test_without_a_graph_a_column_named_node_is_data():
    Path("tissues.csv").write_text("blood,node,spleen\n4,1,2\n4,3,6\n")
    measures = inputs.build(inputs.Request(["tissues.csv"])).measures
    np.testing.assert_allclose(measures, [[0.5, 0.5], [0.25, 0.75], [0.25, 0.75]])
