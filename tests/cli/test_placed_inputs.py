"""Scans, stacks and maps lie where their headers say."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.spatial.transform import Rotation

SHEARED = np.array([[1, 0, 0.7, 0], [0, 2, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]])
UPRIGHT, TILT = np.diag([1, 2, 3, 1.0]), np.eye(4)
TILT[:3, :3] = Rotation.from_euler("xz", [20, 65], degrees=True).as_matrix()
START, END = (0, 1, 2), (2, 3, 0)


def moved(affine, *shift):
    return affine + np.outer([*shift, 0], [0, 0, 0, 1])


def spot(shape, place):
    values = np.zeros(shape, np.uint8)
    values[place] = 200
    return values


def costs(cli, *arguments):
    """By `transport` and by `distances`."""
    code, out, err = cli("transport", *arguments, "--eta", 0, "--json")
    assert code == 0, err
    assert cli("distances", *arguments, "--eta", 0, "--out", "d.npy")[0] == 0
    return [json.loads(out)["transport_cost"], np.load("d.npy")[0, 1]]


@pytest.fixture
def nibabel():
    return pytest.importorskip("nibabel")


@pytest.fixture
def scans(cli, nibabel):
    """Writes two, and gives where their masses lie."""

    def write(first, second):
        nibabel.save(nibabel.Nifti1Image(spot((3, 4, 3), START), first), "a.nii")
        image = nibabel.Nifti1Image(spot((3, 4, 3), END), second)
        nibabel.save(image.as_reoriented([[2, -1], [0, 1], [1, -1]]), "b.nii")
        return (first @ [*START, 1])[:3], (second @ [*END, 1])[:3]

    return write


PAIRS = {
    "sheared": (SHEARED, SHEARED),
    "whole voxels apart": (UPRIGHT, moved(UPRIGHT, -4, 2, 0)),
    "oblique and apart": (TILT @ UPRIGHT, TILT @ moved(UPRIGHT, 2, -2, 6)),
    "between voxels": (UPRIGHT, moved(UPRIGHT, 0.4, -3.1, 1)),
    "sheared and apart": (SHEARED, moved(SHEARED, 2, 0, 0)),
}


@pytest.mark.parametrize("pair", [*PAIRS.values(), (UPRIGHT, TILT @ UPRIGHT)])
def test_scans_are_as_far_apart_as_in_the_scanner(cli, scans, pair):
    start, end = scans(*pair)
    true = np.square(start - end).sum()
    assert costs(cli, "a.nii", "b.nii") == pytest.approx([true] * 2, rel=1e-5)


@pytest.mark.parametrize("pair", PAIRS)
def test_a_barycenter_of_scans_lies_midway_in_the_scanner(cli, scans, nibabel, pair):
    start, end = scans(*PAIRS[pair])
    assert cli("barycenter", "a.nii", "b.nii", "--eta", 0.01, "--out", "m.nii")[0] == 0
    mean = nibabel.load("m.nii")
    centres = nibabel.affines.apply_affine(mean.affine, np.argwhere(np.ones(mean.shape)))
    away = np.linalg.norm(centres - (start + end) / 2, axis=1)
    assert away @ mean.get_fdata().ravel() == pytest.approx(away.min(), abs=1e-3)
    assert away.min() < 1.1
    true = mean.get_fdata().ravel() @ np.square(centres - start).sum(axis=1)
    assert costs(cli, "m.nii", "a.nii") == pytest.approx([true] * 2, rel=1e-4)


def test_blur_and_reach_stay_in_voxels_and_places_can_be_ignored(cli, scans):
    scans(coarse := np.diag([2, 4, 6, 1.0]), moved(coarse, 0.5, 0, 0))
    assert costs(cli, "a.nii", "b.nii", "--by-index") == pytest.approx([16 + 64 + 144] * 2)
    assert "eta=8" in cli("transport", "a.nii", "b.nii", "--blur", 1)[1]
    assert "at eta 8," in cli("distances", "a.nii", "b.nii", "--blur", 1, "--out", "d.npy")[1]
    reach = np.sqrt(4.5**2 + 64 + 144) / 2
    out = cli("transport", "a.nii", "b.nii", "--reach", reach, "--eta", 1e-6)[1]
    assert "moved      100," in out


def test_an_input_without_a_place_needs_the_others_to_agree(cli, scans):
    np.save("c.npy", spot((3, 4, 3), END))
    scans(*PAIRS["whole voxels apart"])
    assert costs(cli, "c.npy", "a.nii") == pytest.approx([4 + 16 + 36] * 2)
    err = cli("distances", "a.nii", "b.nii", "c.npy", "--out", "d.npy")[2]
    assert "c.npy: it does not say where it lies" in err


def imagej(unit="um", scale=1, **more):
    said = {"axes": "ZYX", "spacing": 3 * scale, "unit": unit, **more}
    return {"imagej": True, "resolution": (2 / scale, 1 / scale), "metadata": said}


OME = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 1, "PhysicalSizeZ": 3000}
OME = {"ome": True, "metadata": OME | {"PhysicalSizeZUnit": "nm"}}


@pytest.mark.parametrize(
    ("second", "shift"),
    [
        (imagej("micron"), 0),
        (imagej("\\u00B5m"), 0),
        (imagej("nm", 1000), 0),
        (imagej(xorigin=-3), 3),
        (imagej() | {"imagej": False}, 0),
        (OME, 0),
    ],
)
def test_a_stacks_voxel_sizes_are_its_spacing(cli, second, shift):
    tifffile.imwrite("a.tif", spot((3, 4, 5), START), **imagej())
    tifffile.imwrite("b.tif", spot((3, 4, 5), END), photometric="minisblack", **second)
    true = (2 * 3) ** 2 + (2 * 1) ** 2 + ((shift - 2) * 0.5) ** 2
    assert costs(cli, "b.tif", "a.tif") == pytest.approx([true] * 2)


def test_stacks_with_other_voxels_are_refused_and_a_mean_is_read_back(cli, nibabel):
    for name, place, scale in ("a.tif", START, 1), ("b.tif", END, 1), ("c.tif", END, 2):
        tifffile.imwrite(name, spot((3, 4, 5), place), **imagej(scale=scale))
    assert "c.tif: its voxels are 6 x 2 x 1 um" in cli("transport", "a.tif", "c.tif")[2]
    assert cli("barycenter", "a.tif", "b.tif", "--eta", 0.005, "--out", "m.nii")[0] == 0
    assert nibabel.load("m.nii").header.get_zooms() == pytest.approx((3e-3, 1e-3, 5e-4))
    assert costs(cli, "a.tif", "m.nii") == pytest.approx([(9 + 1 + 0.25) * 1e-6] * 2, rel=1e-4)


@pytest.mark.parametrize("suffix", ["tif", "png"])
@pytest.mark.parametrize(("dpi", "true"), [((300, 300), 1 + 1), ((200, 100), 1 + 0.25)])
def test_of_a_printing_resolution_only_the_proportions_count(cli, suffix, dpi, true):
    for name, place in ("a", (0, 0)), ("b", (4, 4)):
        Image.fromarray(spot((5, 5), place)).save(f"{name}.{suffix}", dpi=dpi)
    assert costs(cli, f"a.{suffix}", f"b.{suffix}") == pytest.approx([true] * 2, rel=1e-3)


def geotiff(name, values, west, north, crs=32632, raster=1, south_up=False):
    """With pixels of 30 x 10 m."""
    keys = [1, 1, 0, 2, 1025, 0, 1, raster, 3072, 0, 1, crs]
    tags = [(33550, "d", 3, (30, 10, 0)), (33922, "d", 6, (1, 0, 0, west + 30, north, 0))]
    if south_up:
        matrix = [30, 0, 0, west, 0, 10, 0, north - 10 * len(values), *[0] * 7, 1]
        values, tags = values[::-1], [(34264, "d", 16, matrix)]
    tifffile.imwrite(name, values, extratags=[*tags, (34735, "H", 12, keys)])
    return name


def test_maps_lie_at_their_coordinates(cli):
    a, values = geotiff("a.tif", spot((4, 5), (0, 0)), 5e5, 5e6), spot((3, 2), (2, 1))
    for b in [
        geotiff("b.tif", values, 5e5 + 90, 5e6 - 20),
        geotiff("c.tif", values, 5e5 + 90, 5e6 - 20, south_up=True),
        geotiff("d.tif", values, 5e5 + 105, 5e6 - 25, raster=2),
    ]:
        assert costs(cli, a, b) == pytest.approx([120**2 + 40**2] * 2)
    code, _, err = cli("interpolate", a, "c.tif", "--frames", 3, "--eta", 5, "--out", "m.npy")
    assert code == 0 and "extended to 5 x 5" in err
    np.testing.assert_allclose(
        np.load("m.npy"), [spot((5, 5), (n, n)) / 200 for n in (0, 2, 4)], atol=1e-6
    )
    assert "EPSG:32633" in cli("transport", a, geotiff("e.tif", values, 5e5, 5e6, 32633))[2]
    far = geotiff("f.tif", values, 9e5, 4e6)
    assert "lie far apart" in cli("barycenter", a, far, "--out", "m.npy")[2]


@pytest.mark.parametrize("west", [60, 62])
def test_each_colour_of_a_map_moves_with_it(cli, west):
    red = spot((3, 5, 3), (1, 0, 0))
    files = geotiff("a.tif", red, 0, 0), geotiff("b.tif", red, west, 0)
    assert cli("barycenter", *files, "--colour", "--eta", 5, "--out", "m.npy")[0] == 0
    assert np.load("m.npy")[1, 1] == pytest.approx([200 / 255, 0, 0], abs=1e-6)
