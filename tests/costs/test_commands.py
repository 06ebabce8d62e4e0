"""Powers, periods and latitudes on the command line."""

import json
import re
from pathlib import Path

import numpy as np
import ot
import pytest

from bench_ot._batch import spreading
from tests.costs.cases import great_circle, on_torus
from tests.marks import slow

HERE = np.array([[48.86, 2.35], [35.68, 139.69], [-33.87, 151.21]])
THERE = np.array([[51.51, -0.13], [21.31, -157.86], [-36.85, 174.76]])
COSTS = great_circle(np.radians(HERE), np.radians(THERE))


def write(name, values, header=""):
    np.savetxt(name, values, delimiter=",", header=header, comments="", encoding="utf-8")
    return name


def cost_of(cli, *arguments):
    code, out, err = cli("transport", *arguments, "--eta", 0, "--json")
    assert code == 0, err
    return json.loads(out)["transport_cost"]


@pytest.mark.parametrize(
    ("header", "notation"),
    [
        ("", np.array),
        ("", np.radians),
        slow("lat,lon", np.array),
        slow("Longitude,Latitude", np.fliplr),
        slow("x,y", np.fliplr),
        ("pickup_lng (°),pickup_lat (°)", np.fliplr),
        ("lon [rad],lat [rad]", lambda x: np.radians(np.fliplr(x))),
    ],
)
def test_places_are_read_and_written_as_the_files_have_them(cli, header, notation):
    files = write("a.csv", notation(HERE), header), write("b.csv", notation(THERE), header)
    flags = "--points", "--metric", "haversine"
    assert cost_of(cli, *files, *flags, "--map", "map.npy") == pytest.approx(COSTS.trace() / 3)
    np.testing.assert_allclose(np.load("map.npy"), notation(THERE))
    assert cli("barycenter", *files, *flags, "--power", 2, "--eta", 0, "--out", "mean.npy")[0] == 0
    np.testing.assert_allclose(np.load("mean.npy")[:, :2], notation(np.vstack([HERE, THERE])))


def test_small_angles_are_radians_unless_told(cli):
    files = write("a.csv", [[0, 1], [0, 1]]), write("b.csv", [[0, 1.5], [0, 1.5]])
    flags = "--points", "--metric", "haversine"
    assert "read as radians" in cli("transport", *files, *flags)[2]
    assert cost_of(cli, *files, *flags) == pytest.approx(0.5)
    assert cost_of(cli, *files, *flags, "--angles", "degrees") == pytest.approx(np.radians(0.5))


@pytest.mark.parametrize(
    ("first", "flags", "complaint"),
    [
        (np.fliplr(HERE), "", "a.csv: point 2 has the latitude 139.69, .* head the columns"),
        (np.radians(HERE), "", "b.csv looks like degrees, and a.csv like radians"),
        (HERE, "--angles radians", "a.csv: point 1 has the latitude 48.86, .* for radians"),
        (HERE, "--period 360", "not with haversine"),
        (HERE, "--power 0", "power must be"),
        (HERE, "--metric euclidean --angles degrees", "--angles goes with"),
        (HERE, "--metric euclidean --period 1,2,3", "period has length 3"),
        (HERE, "--max-memory lots", "--max-memory must be"),
    ],
)
def test_refusals(cli, first, flags, complaint):
    files = write("a.csv", first), write("b.csv", THERE)
    code, _, err = cli("transport", *files, "--points", "--metric", "haversine", *flags.split())
    assert code == 2 and re.search(complaint, err)


def test_flags_that_do_not_go_together(cli):
    files, swapped = (write("a.csv", HERE), write("b.csv", THERE)), np.radians(np.fliplr(HERE))
    rows = write("p.csv", [1, 2, 3]), write("q.csv", [3, 2, 1]), "--out", "out.csv"
    for arguments, complaint in [
        (
            ("barycenter", *files, "--points", "--size", 2, "--period", 9, *rows[2:]),
            "with --period",
        ),
        (("barycenter", *rows, "--metric", "haversine"), "add --points"),
        (("barycenter", *rows, "--power", 2, "--blur", 1), "--blur needs"),
        (("barycenter", *rows, "--period", 1), "counts pixels or bins"),
        (("distances", *rows, "--cost", write("c.csv", COSTS), "--power", 2), "not to --cost"),
        (("compare", "clouds", "--power", 2), "applies to files"),
        (
            ("transport", *[write("s.csv", swapped)] * 2, "--points", "--metric", "haversine"),
            "could",
        ),
    ]:
        code, _, err = cli(*arguments)
        assert code == 2 and complaint in err


def test_histograms_round_the_clock(cli):
    files = write("late.csv", np.eye(24)[22]), write("early.csv", np.eye(24)[2])
    step = 1 / 23
    assert cost_of(cli, *files, "--period", 24) == pytest.approx((4 * step) ** 2)
    assert cost_of(cli, *files, "--power", 1.5) == pytest.approx((20 * step) ** 3)
    assert cli("barycenter", *files, "--period", 24, "--blur", 1, "--out", "mean.npy")[0] == 0
    assert np.load("mean.npy").argmax() == 0
    assert cli("distances", *files, "--period", 24, "--eta", 0, "--out", "d.npy")[0] == 0
    assert np.load("d.npy")[0, 1] == pytest.approx((4 * step) ** 2)


def test_images_on_a_cylinder_keep_their_shape(cli):
    for name, place in ("a.npy", 1 * 8 + 1), ("b.npy", 3 * 8 + 7):
        np.save(name, np.eye(40)[place].reshape(5, 8))
    flags = "a.npy", "b.npy", "--period", "none,8", "--blur", 0.5
    assert cli("barycenter", *flags, "--out", "mean.npy")[0] == 0
    assert np.unravel_index(np.load("mean.npy").argmax(), np.load("mean.npy").shape) == (2, 0)
    assert cli("interpolate", *flags, "--frames", 3, "--out", "frames.npy")[0] == 0
    assert np.load("frames.npy").shape == (3, 5, 8)


@pytest.mark.parametrize(("shape", "reach"), [(("--points",), 2), ((), 1)])
def test_a_reach_is_a_distance_under_any_power(cli, shape, reach):
    first, second = ([[0, 0]] * 2, [[0, 2]] * 2) if shape else np.eye(3)[:2]
    files = write("a.csv", first), write("b.csv", second)
    flags = "--power", 1.5, "--reach", reach, "--eta", 1e-5, "--out", "plan.npy"
    assert cli("transport", *files, *shape, *flags)[0] == 0
    assert np.load("plan.npy").sum() == pytest.approx(0.5, rel=1e-3)


def test_distances_resume_only_under_the_same_cost(cli, monkeypatch):
    clouds = np.random.default_rng(0).random((26, 3, 2))
    np.save("clouds.npy", clouds)
    command = "distances", "clouds.npy", "--points", "--eta", 0, "--out", "d.npy", "--power", 0.75
    solve_block = spreading.solve_block

    def only_the_first(work, number, *rest):
        if number:
            raise KeyboardInterrupt
        return solve_block(work, number, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(spreading, "solve_block", only_the_first)
        assert cli(*command, "--period", 1)[0] != 0
    [journal] = set(Path().iterdir()) - {Path("clouds.npy")}
    kept = journal.read_bytes()
    assert "resumed" not in cli(*command, "--period", 0.9)[1]
    journal.write_bytes(kept)
    assert "resumed" in cli(*command, "--period", 1)[1]
    expected = [ot.emd2([], [], on_torus(1, 2, 1.5)(clouds[0], y)) for y in clouds]
    np.testing.assert_allclose(np.load("d.npy")[0], expected, atol=1e-12)
