import json

import numpy as np
import pytest
from PIL import Image

import bench_ot as bo
from bench_ot._bench.study import store
from tests import oracles


@pytest.fixture
def dots(cli):
    """Two pictures of one pixel each, 16 apart."""
    for name, column in [("a.png", 8), ("b.png", 24)]:
        image = np.zeros((21, 33), np.uint8)
        image[10, column] = 255
        Image.fromarray(image).save(name)
    return "a.png", "b.png"


def mean_and_deviation(image):
    profile, x = image.sum(axis=0) / image.sum(), np.arange(image.shape[1])
    return profile @ x, np.sqrt(profile @ (x - profile @ x) ** 2)


def test_pdasgd_bc_and_ibp_agree_on_the_mnist_threes():
    problem = bo.make_problem("mnist")
    ours, ibp = (bo.solve(problem, solver, tol=1e-5).barycenter for solver in ("pdasgd-bc", "ibp"))
    assert len(problem.measures) == 12 and np.abs(ours - ibp).sum() < 1e-3


def test_compare_prints_a_table_and_writes_a_page(cli, tmp_path):
    code, out, _ = cli(
        "compare", "shapes:size=12", "--eta", 0.01, "--max-passes", 600, "--out", "o"
    )
    assert code == 0 and "eta=0.01" in out
    assert out.splitlines()[1].split()[:7] == [
        "solver",
        "seconds",
        "passes",
        "residual",
        "gap",
        "error",
        "status",
    ]
    assert all(solver in out for solver in ("pdasgd-bc", "ibp", "apgd-bc", "sgd-bc"))
    assert (tmp_path / "o/report.html").read_text().count("<img") == 4


def test_compare_takes_files(cli, dots):
    assert (
        cli("compare", *dots, "--transport", "--solvers", "sinkhorn,auto")[1].count("converged")
        == 2
    )


def test_weights_place_the_barycenter_and_blur_is_in_pixels(cli, dots):
    assert cli("barycenter", *dots, "--weights", "3,1", "--blur", 2, "--out", "out.npy")[0] == 0
    assert mean_and_deviation(np.load("out.npy")) == pytest.approx((12, 2), abs=1e-3)
    assert cli("barycenter", *dots, "--blur", 2, "--debiased", "--out", "out.csv")[0] == 0
    mean, deviation = mean_and_deviation(np.loadtxt("out.csv", delimiter=","))
    assert mean == pytest.approx(16) and deviation < 0.3


def test_histograms_in_columns(cli):
    table = np.random.default_rng(0).random((15, 3))
    np.savetxt("h.csv", table, delimiter=",", header="a,b,c", comments="")
    assert cli("barycenter", "h.csv", "--eta", 0.02, "--tol", 1e-9, "--out", "out.csv")[0] == 0
    expected = oracles.pot_barycenter(bo.Barycenter(table.T, bo.Grid(15), eta=0.02))
    np.testing.assert_allclose(np.loadtxt("out.csv"), expected, atol=1e-8)


def test_transport_between_clouds_and_with_a_cost_file(cli):
    x, y = np.random.default_rng(0).random((2, 6, 2))
    cost = oracles.matrix(bo.PointCloud(x, y))
    for name, values in {"x": x, "y": y, "cost": cost, "ones": np.ones(6)}.items():
        np.savetxt(f"{name}.csv", values, delimiter=",")
    expected = oracles.pot_plan(np.ones(6) / 6, np.ones(6) / 6, cost, 0.1)
    for files in [("x.csv", "y.csv", "--points"), ("ones.csv", "ones.csv", "--cost", "cost.csv")]:
        code, out, _ = cli("transport", *files, "--eta", 0.1, "--json", "--out", "plan.npy")
        assert code == 0 and json.loads(out)["objective"] == pytest.approx(
            oracles.objective(expected, cost, 0.1)
        )
        np.testing.assert_allclose(np.load("plan.npy"), expected, atol=1e-5)


def test_a_barycenter_of_clouds_on_a_given_support(cli):
    for name, points in {"x": [[0, 0.0]], "y": [[2, 0.0]], "s": [[0, 0.0], [1, 0], [2, 0]]}.items():
        np.save(name, points)
    assert (
        cli("barycenter", "x.npy", "y.npy", "--points", "--support", "s.npy", "--out", "o.npy")[0]
        == 0
    )
    np.testing.assert_allclose(np.load("o.npy"), [[0, 0, 0], [1, 0, 1], [2, 0, 0]], atol=1e-9)


def test_interpolation_moves_at_an_even_pace(cli, dots):
    for name in ("o.npy", "o.gif", "o.png"):
        assert cli("interpolate", *dots, "--frames", 5, "--out", name)[0] == 0
    assert [mean_and_deviation(frame)[0] for frame in np.load("o.npy")] == pytest.approx(
        [8, 12, 16, 20, 24], abs=1e-3
    )
    with Image.open("o.gif") as animation, Image.open("o.png") as strip:
        assert (animation.n_frames, strip.size) == (5, (165, 21))


def test_no_convergence_exits_3_and_says_what_to_change(cli):
    np.save("stack", np.random.default_rng(0).random((2, 9, 9)))
    code, _, err = cli("barycenter", "stack.npy", "--max-passes", 2, "--out", "o.png")
    assert code == 3 and "Raise --max-passes" in err and "--eta" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("barycenter a.png b.png --out ./a.png", "never overwritten"),
        ("barycenter . --out b.png", "never overwritten"),
        ("barycenter a.png small.png --out o.png", "small.png: its size is 3 x 3"),
        ("barycenter a.png black.png --out o.png", "black.png: it is empty"),
        ("barycenter a.png b.png --out o.xlsx", "must end in"),
        ("barycenter a.png b.png --out a.png/o.png", "not a folder"),
        ("barycenter a.png b.png --weights 1 --out o.png", "1 weights"),
        ("barycenter a.png b.png --eta -1 --out o.png", "eta"),
        ("barycenter a.png b.png --eta 1 --blur 1 --out o.png", "not allowed"),
        ("barycenter a.png b.png --debiased --solver pdasgd-bc --out o.png", "declines"),
        ("transport a.png", "two inputs"),
        ("transport a.png gone.png", "no such file"),
        ("compare shpes", "did you mean 'shapes'"),
        ("compare shapes:size=0", "size"),
        ("compare --solvers ipb", "did you mean 'ibp'"),
        ("compare dotmark", "BENCH_OT_DOTMARK"),
        ("report nowhere", "no valid records"),
        ("run nowhere.toml", "No such file"),
        ("reproduce gausians", "did you mean 'gaussians'"),
        ("", "COMMAND"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(cli, dots, tmp_path, arguments, cause):
    Image.new("L", (3, 3), 9).save("small.png")
    Image.new("L", (33, 21)).save("black.png")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, _, err = cli(*arguments.split())
    assert code == 2 and cause in err and err.count("\n") == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "line",
    [
        "eta = " + "[" * 20_000 + "]" * 20_000,
        "eta = " + "{a = " * 20_000 + "1" + "}" * 20_000,
        "eta" + ".a" * 20_000 + " = 1",
        "[eta" + ' . "a"' * 20_000 + "]",
    ],
    ids=["lists", "tables", "dotted key", "heading"],
)
def test_a_study_nested_too_deeply_gets_a_message(cli, tmp_path, line):
    (tmp_path / "s.toml").write_text(f'solvers = ["ibp"]\nfamilies = ["shapes"]\n{line}')
    code, _, err = cli("run", "s.toml", "--dry-run")
    assert code == 2 and "s.toml: its lists or tables are nested too deeply" in err


def test_a_record_nested_too_deeply_is_a_damaged_one(tmp_path):
    (tmp_path / "records").mkdir()
    (path := tmp_path / "records/x.json").write_text("[" * 200_000 + "]" * 200_000)
    assert "is damaged" in store.scan(tmp_path)[1][path]
