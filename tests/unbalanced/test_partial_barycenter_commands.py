"""`--mass` for barycenters, on the command line and in studies."""

from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from tests.report import pages

PILES = np.array([[4, 0, 0, 0, 0, 0, 0], [0, 0, 3, 0, 0, 0, 1.0]])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("piles.npy", PILES)


def test_the_outlier_is_left_out(cli):
    assert cli("barycenter", "piles.npy", "--mass", 3, "--eta", 0, "--out", "q.npy")[0] == 0
    np.testing.assert_allclose(np.load("q.npy"), 3 * np.eye(7)[1], atol=1e-9)
    flags = "--mass", 3, "--eta", 0.01, "--frames", 3, "--out", "frames.npy"
    assert cli("interpolate", "piles.npy", *flags)[0] == 0
    middle = bo.solve(bo.PartialBarycenter(PILES, bo.Grid(7), eta=0.01, mass=3)).barycenter
    np.testing.assert_allclose(np.load("frames.npy")[1], middle, atol=1e-4)
    np.testing.assert_allclose(np.load("frames.npy").sum(axis=1), 3)
    code, _, error = cli("barycenter", "piles.npy", "--mass", 5, "--out", "q.npy")
    assert code == 2 and "mass" in error


@pytest.mark.parametrize("source", ["piles.npy", "gaussians:size=12"])
def test_a_comparison_draws_it(cli, monkeypatch, source):
    made = pages.skip_rendering(monkeypatch)
    flags = "--mass", 0.8, "--eta", 0.05, "--solvers", "auto,ibp", "--repeats", 1
    code, out, _ = cli("compare", source, *flags)
    assert code == 0 and "PartialBarycenter" in out and out.count("converged") == 2
    assert [axes.patches[0].get_data().values.sum() for axes in made[1].axes] == pytest.approx(
        [0.8] * 2
    )
    assert "agree: their barycenters" in pages.text_of(Path("bench-ot-out/report.html"))


@pytest.mark.slow
def test_it_enters_a_study(cli):
    study = 'solvers = ["auto"]\neta = 0.01\nrepeats = 1\n[[problems]]\nfiles = "piles.npy"\n'
    Path("s.toml").write_text(study + 'kind = "partial-barycenter"')
    assert "needs mass" in cli("run", "s.toml", "--out", "out")[2]
    Path("s.toml").write_text(study + "mass = 3")
    assert cli("run", "s.toml", "--out", "out")[0] == 0
    expected = bo.solve(bo.PartialBarycenter(PILES, bo.Grid(7), eta=0.01, mass=3)).objective
    assert list(bo.load_study("out")["objective"]) == pytest.approx([expected], rel=1e-4)
