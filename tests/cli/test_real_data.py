"""Colour pictures, scans, and names as people type them."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import bench_ot as bo


def blob(column, colour):
    picture = np.zeros((9, 21, 3), np.uint8)
    picture[3:6, column : column + 3] = colour
    return picture


def centre(channel):
    return channel.sum(axis=0) @ np.arange(channel.shape[1]) / channel.sum()


@pytest.fixture
def pictures(cli):
    Image.fromarray(blob(2, [200, 100, 0])).save("a.png")
    Image.fromarray(blob(14, [100, 0, 0])).save("b.png")
    return "a.png", "b.png", "--blur", "0.3"


def test_each_channel_has_its_own_barycenter_and_the_mean_total(cli, pictures):
    assert cli("barycenter", *pictures, "--colour", "--weights", "1,3", "--out", "m.npy")[0] == 0
    red, green, blue = np.moveaxis(np.load("m.npy"), 2, 0)
    assert centre(red) == pytest.approx(12, abs=1e-3) and centre(green) == pytest.approx(
        3, abs=1e-3
    )
    np.testing.assert_allclose([red.sum(), green.sum(), blue.sum()], np.r_[125, 25, 0] * 9 / 255)


@pytest.mark.parametrize("flags", [[], ["--invert"]])
def test_a_colour_morph_starts_and_ends_at_its_pictures(cli, pictures, flags):
    ends = [blob(2, [200, 100, 0]), blob(14, [100, 0, 0])]
    ends = [255 - picture for picture in ends] if flags else ends
    for name, picture in zip(pictures, ends, strict=False):
        Image.fromarray(picture).save(name)
    for name in ("m.png", "m.gif"):
        command = "interpolate", *pictures, "--color", "--debiased", "--frames", 3, *flags
        assert cli(*command, "--out", name)[0] == 0
    middle = blob(8, [150, 0, 0]) + blob(2, [0, 50, 0])
    expected = np.hstack([ends[0], 255 - middle if flags else middle, ends[1]])
    assert np.abs(np.int16(Image.open("m.png")) - expected).max() <= 1
    assert Image.open("m.gif").n_frames == 3


def test_colour_is_for_pictures(cli, pictures):
    np.save("h.npy", np.ones((2, 5)))
    assert "applies to pictures" in cli("barycenter", "h.npy", "--colour", "--out", "m.npy")[2]
    assert "must end in" in cli("barycenter", *pictures, "--colour", "--out", "m.csv")[2]


@pytest.fixture
def scan(cli):
    nibabel = pytest.importorskip("nibabel")

    def write(name, voxel, sizes=(1, 2, 5), flipped=False, unit="mm"):
        values, affine = np.zeros((5, 4, 3), np.int16), np.diag([*sizes, 1.0])
        values[voxel] = 7
        image = nibabel.Nifti1Image(values, affine)
        image.header.set_xyzt_units(unit)
        nibabel.save(image.as_reoriented([[1, -1], [0, 1], [2, 1]]) if flipped else image, name)
        return name

    return write


def test_a_scans_cost_is_in_millimetres_whichever_way_it_is_stored(cli, scan):
    first = scan("a.nii.gz", (0, 0, 0))
    for second in [
        scan("b.nii", (4, 2, 2)),
        scan("C.NII", (4, 2, 2), flipped=True),
        scan("d.nii", (4, 2, 2), (1e3, 2e3, 5e3), unit="micron"),
    ]:
        code, out, err = cli("transport", first, second, "--json")
        assert (code, err) == (0, "") and json.loads(out)["transport_cost"] == pytest.approx(132)
    code, _, err = cli("transport", first, scan("e.nii", (1, 1, 1), (1, 1, 1)))
    assert code == 2 and "e.nii: its voxels are 1 x 1 x 1 mm" in err


def test_a_barycenter_of_scans_is_written_in_their_place(cli, scan):
    files = scan("a.nii", (0, 0, 0)), scan("b.nii", (4, 2, 2), flipped=True)
    assert cli("barycenter", *files, "--eta", 0.1, "--out", "mean.nii.gz")[0] == 0
    mean = pytest.importorskip("nibabel").load("mean.nii.gz")
    assert mean.get_fdata()[2, 1, 1] > 0.99 and mean.header.get_zooms() == (1, 2, 5)


def test_a_damaged_scan_and_a_missing_nibabel_are_named(cli, scan, monkeypatch, tmp_path):
    (tmp_path / "cut.nii").write_bytes((tmp_path / scan("a.nii", (0, 0, 0))).read_bytes()[:400])
    assert "cut.nii: it is damaged" in cli("transport", "a.nii", "cut.nii")[2]
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert "pip install nibabel" in cli("transport", "a.nii", "a.nii")[2]


MIXED_CASE_STUDY = 'repeats = 1\nsolvers = ["Ibp", "POT"]\nfamilies = ["GAUSSIANS:size=12"]'


def test_names_work_in_any_letter_case(cli, tmp_path):
    code, out, _ = cli("compare", "Gaussians:size=12", "--solvers", "IBP,PDASGD-BC:step=0.5")
    assert code == 0 and "pdasgd-bc:step=0.5" in out and out.count("converged") == 2
    (tmp_path / "s.toml").write_text(MIXED_CASE_STUDY)
    code, out, _ = cli("run", "s.toml", "--dry-run")
    assert code == 0 and out.endswith("2 runs\n")


@pytest.mark.slow
def test_a_study_runs_with_names_in_any_letter_case(cli, tmp_path):
    (tmp_path / "s.toml").write_text(MIXED_CASE_STUDY)
    assert cli("run", "s.toml", "--out", "out")[0] == 0
    assert list(bo.load_study("out")["measure"]) == ["error", "error"]


@pytest.mark.parametrize(
    "locale",
    [
        {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
        pytest.param({"PYTHONIOENCODING": "latin-1"}, marks=pytest.mark.slow),
    ],
)
def test_any_name_prints_in_any_locale(tmp_path, locale):
    np.save(tmp_path / "h.npy", np.eye(3)[:2])
    study = 'solvers = ["ibp"]\n[[problems]]\nname = "\u753b\u50cf"\nfiles = ["h.npy"]'
    (tmp_path / "s.toml").write_text(study, encoding="utf-8")
    for arguments, expected in [
        (["run", "s.toml", "--dry-run"], rb"\u753b\u50cf"),
        (["barycenter", "h.npy", "--out", "\u753b.npy".encode()], b"wrote"),
    ]:
        command = [sys.executable, "-m", "bench_ot", *arguments]
        process = subprocess.run(
            command, cwd=tmp_path, env=os.environ | locale, capture_output=True
        )
        assert process.returncode == 0 and expected in process.stdout
