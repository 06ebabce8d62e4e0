import json
import math

import numpy as np
import pytest
from PIL import Image

import bench_ot as bo
from bench_ot._bench.study import spec
from tests.unbalanced.cases import COSTS, A, B, C


@pytest.fixture
def images(tmp_path):
    for name, masses in zip("abc", (A, B, C), strict=True):
        np.save(tmp_path / f"{name}.npy", masses.reshape(3, 4))


@pytest.mark.parametrize(
    ("flags", "kind", "options"),
    [
        (["--rho", "0.3"], bo.UnbalancedTransport, {"rho": 0.3}),
        (["--rho", "inf,0.3"], bo.UnbalancedTransport, {"rho": (math.inf, 0.3)}),
        (["--mass", "1.1"], bo.PartialTransport, {"mass": 1.1}),
    ],
)
def test_transport_keeps_the_totals(cli, images, flags, kind, options):
    code, out, err = cli("transport", "a.npy", "b.npy", "--eta", 0.05, *flags, "--out", "plan.npy")
    expected = bo.solve(kind(A, B, COSTS["grid"], eta=0.05, **options)).plan()
    assert (code, err) == (0, "") and f"moved      {str(round(expected.sum(), 9))[:3]}" in out
    np.testing.assert_allclose(np.load("plan.npy"), expected, atol=1e-5)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock"])
@pytest.mark.parametrize("points", [False, True])
def test_at_the_reach_half_of_a_mass_is_moved(cli, metric, points):
    for name, place in ("a", 1), ("b", 8):
        np.save(name, [[place, 0.0]] if points else np.eye(30)[place])
    flags = ["--metric", metric, "--eta", 1e-6, "--reach", 7, *["--points"] * points]
    assert cli("transport", "a.npy", "b.npy", *flags, "--out", "plan.npy")[0] == 0
    assert np.load("plan.npy").sum() == pytest.approx(0.5, abs=1e-4)


def test_barycenters_frames_and_distances(cli, images):
    flags, files = ["--eta", 0.05, "--rho", 0.3], ["a.npy", "b.npy", "c.npy"]
    problem = bo.UnbalancedBarycenter([A, B, C], COSTS["grid"], eta=0.05, rho=0.3)
    assert cli("barycenter", *files, *flags, "--out", "q.npy")[0] == 0
    np.testing.assert_allclose(np.load("q.npy").ravel(), bo.solve(problem).barycenter, atol=1e-5)
    assert cli("interpolate", *files[:2], *flags, "--frames", 3, "--out", "f.npy")[0] == 0
    problem = bo.UnbalancedBarycenter([A, B], COSTS["grid"], eta=0.05, rho=0.3)
    np.testing.assert_allclose(np.load("f.npy")[1].ravel(), bo.solve(problem).barycenter, atol=1e-5)
    assert cli("distances", *files, *flags, "--divergence", "--out", "d.npy")[0] == 0
    expected = bo.divergence(A, C, COSTS["grid"], eta=0.05, rho=0.3).value
    assert np.load("d.npy")[0, 2] == pytest.approx(expected)


def test_each_colour_has_a_barycenter_of_its_own(cli):
    pictures = np.random.default_rng(0).integers(1, 256, (2, 3, 4, 3), np.uint8)
    pictures[0, ..., 2] = 0
    for name, picture in zip("ab", pictures, strict=True):
        Image.fromarray(picture).save(f"{name}.png")
    flags = ["--colour", "--eta", 1e-3, "--rho", 1, "--out", "q.npy"]
    assert cli("barycenter", "a.png", "b.png", *flags)[0] == 0
    red, _, blue = np.load("q.npy").sum(axis=(0, 1))
    # As rho grows, the total is the square of the weighted mean of the totals' square roots.
    totals = np.sqrt(pictures.sum(axis=(1, 2))).mean(axis=0) ** 2
    assert blue / red == pytest.approx(totals[2] / totals[0], rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "kind"),
    [
        pytest.param(["outliers:size=20"], "UnbalancedTransport", marks=pytest.mark.slow),
        (["clouds:size=20", "--reach", 0.3], "UnbalancedTransport"),
        (["outliers:size=20", "--mass", 0.5], "PartialTransport"),
        (["shapes:size=6", "--rho", 0.1], "UnbalancedBarycenter"),
    ],
)
def test_compare_takes_families(cli, tmp_path, arguments, kind):
    code, out, _ = cli("compare", *arguments, "--repeats", 1, "--eta", 0.05)
    assert code == 0 and out.count("converged") >= 3 and "declined" not in out
    assert kind in (tmp_path / "bench-ot-out/report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["transport", "--rho", 0], "rho must be positive"),
        (["transport", "--rho", "1,2,3"], "a number or a pair"),
        (["transport", "--rho", "inf"], "different total masses"),
        (["transport", "--reach", -1], "reach must be"),
        (["transport", "--mass", 99], "more than the"),
        (["transport", "--rho", 1, "--mass", 1], "not allowed with"),
        (["compare", "--mass", 1, "--debiased"], "mass applies to transport"),
        (["barycenter", "--rho", 1, "--debiased", "--out", "q.npy"], "rho applies to"),
    ],
)
def test_bad_flags_are_named(cli, images, arguments, complaint):
    code, _, err = cli(arguments[0], "a.npy", "b.npy", *arguments[1:])
    assert code == 2 and complaint in err


def test_a_study_states_an_infinite_rho_in_strict_json(images, tmp_path):
    table = {"files": ["a.npy", "b.npy"], "rho": [math.inf, 0.3]}
    [run] = spec.expand({"solvers": ["auto"], "eta": 0.05, "problems": [table]}, tmp_path)
    assert run.source["rho"] == ["inf", 0.3] and run.build().rho == (math.inf, 0.3)


@pytest.mark.slow
def test_a_study_records_an_infinite_rho(cli, images, tmp_path):
    table = '[[problems]]\nfiles = ["a.npy", "b.npy"]\nname = "{}"\n{}\n'
    study = 'solvers = ["auto"]\neta = 0.05\nrepeats = 1\n'
    study += table.format("soft", "rho = [inf, 0.3]")
    (tmp_path / "s.toml").write_text(study + table.format("part", 'kind = "partial"\nmass = 1.1'))
    assert cli("run", "s.toml", "--out", "out")[0] == cli("report", "out")[0] == 0
    assert "2 found done" in cli("run", "s.toml", "--out", "out")[1]
    problems = {
        "soft": bo.UnbalancedBarycenter([A, B], COSTS["grid"], eta=0.05, rho=(math.inf, 0.3)),
        "part": bo.PartialTransport(A, B, COSTS["grid"], eta=0.05, mass=1.1),
    }
    for row in bo.load_study("out").itertuples():
        assert row.objective == pytest.approx(bo.solve(problems.pop(row.problem)).objective)
    sources = [json.loads(x.read_text())["run"]["source"] for x in tmp_path.glob("out/**/*.json")]
    assert not problems and ["inf", 0.3] in [source.get("rho") for source in sources]
    (tmp_path / "s.toml").write_text(study + table.format("part", 'kind = "unbalanced"'))
    assert "needs rho or reach" in cli("run", "s.toml", "--out", "out")[2]
