"""Pictures in every form that scanners, cameras and microscopes write."""

import struct
import warnings

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps, UnidentifiedImageError

from bench_ot._io import readers

pytestmark = pytest.mark.filterwarnings("ignore:.*most of the mass is background")
RNG = np.random.default_rng(0)
GREY, VOLUME = RNG.integers(0, 120, (6, 9), np.uint8), RNG.integers(0, 120, (5, 6, 9), np.uint8)
COLOUR, LUMA = RNG.integers(0, 65535, (6, 9, 3), np.uint16), np.array([0.299, 0.587, 0.114])
ALPHA = RNG.integers(1, 65535, (6, 9), np.uint16)
PALETTE = RNG.integers(0, 65535, (3, 256), np.uint16)
SLICES = {"photometric": "minisblack"}


def read(path, **reading):
    return readers.read_one(path, readers.Reading(**reading), "mass").values


TIFFS = {
    **{
        f"{kind} {order}": (GREY.astype(kind), {"byteorder": order, "compression": "zlib"}, GREY)
        for kind in ("u2", "u4", "i1", "i2", "i8", "f2", "f4", "f8")
        for order in "<>"
    },
    "LZW": (GREY, {"compression": "lzw", "predictor": True}, GREY),
    "tiles": (GREY, {"tile": (16, 16), "bigtiff": True}, GREY),
    "white is zero": (255 - GREY, {"photometric": "miniswhite"}, GREY),
    "white is zero, 16": (65535 - GREY.astype("u2"), {"photometric": "miniswhite"}, GREY),
    "white is zero, 1": (GREY > 60, {"photometric": "miniswhite"}, GREY <= 60),
    "RGB, 16": (COLOUR, {"photometric": "rgb"}, COLOUR @ LUMA),
    "planar": (
        np.moveaxis(COLOUR, 2, 0),
        {"photometric": "rgb", "planarconfig": "separate"},
        COLOUR @ LUMA,
    ),
    "RGBA": (np.dstack([COLOUR, ALPHA]), {"photometric": "rgb"}, COLOUR @ LUMA * ALPHA / 65535),
    "grey and opacity": (
        np.dstack([COLOUR[..., 0], ALPHA]),
        {"extrasamples": ["unassalpha"], "planarconfig": "contig", **SLICES},
        COLOUR[..., 0] * (ALPHA / 65535),
    ),
    "premultiplied": (
        np.dstack([COLOUR / 65535 * (ALPHA / 65535)[..., None], ALPHA / 65535]),
        {"photometric": "rgb", "extrasamples": ["assocalpha"]},
        COLOUR @ LUMA * ALPHA / 65535**2,
    ),
    "CMYK": (np.dstack([65535 - COLOUR, 0 * ALPHA]), {"photometric": "separated"}, COLOUR @ LUMA),
    "palette": (GREY, {"colormap": PALETTE}, PALETTE.T[GREY] @ LUMA),
    "pages": (VOLUME, SLICES, VOLUME),
    "ImageJ": (VOLUME, {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}, VOLUME),
    "turned pages": (
        VOLUME,
        {"extratags": [(274, "H", 1, 8, False)], **SLICES},
        np.rot90(VOLUME, axes=(1, 2)),
    ),
}


@pytest.mark.parametrize("form", TIFFS)
def test_a_tiff_reads_as_it_is_meant(tmp_path, form):
    stored, options, meant = TIFFS[form]
    tifffile.imwrite(path := tmp_path / "x.tif", stored, **options)
    np.testing.assert_allclose(read(path), meant, rtol=1e-12)


@pytest.mark.parametrize("thumbnail_at", [0, 1, 2])
def test_a_thumbnail_is_no_slice(tmp_path, thumbnail_at):
    with tifffile.TiffWriter(path := tmp_path / "x.tif") as file:
        for place in range(3):
            if place == thumbnail_at:
                file.write(GREY[::2, ::2], subfiletype=1)
            if place < 2:
                file.write(VOLUME[place])
    np.testing.assert_array_equal(read(path), VOLUME[:2])


def test_a_tiff_that_is_not_one_measure_or_not_whole_is_refused(tmp_path):
    path = tmp_path / "x.tif"
    tifffile.imwrite(path, np.stack([VOLUME] * 2, 1), imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(ValueError, match="axes ZCYX"):
        read(path)
    tifffile.imwrite(path, -GREY.astype("i2"))
    with pytest.raises(ValueError, match="the mass is negative"):
        read(path)
    pages = [Image.fromarray(page) for page in VOLUME]
    pages[0].save(path, save_all=True, append_images=pages[1:])
    whole = path.read_bytes()
    for length in range(8, len(whole) - 16, 23):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"x\.tif: "):
            read(path)


@pytest.mark.parametrize("suffix", ["tif", "png", "webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_as_pillow_shows_it(tmp_path, suffix, orientation):
    picture = Image.fromarray(GREY)
    picture.getexif()[0x0112] = orientation
    picture.save(path := tmp_path / f"x.{suffix}", exif=picture.getexif(), lossless=True)
    np.testing.assert_array_equal(read(path), ImageOps.exif_transpose(picture))


@pytest.mark.filterwarnings("ignore:.*its orientation")
def test_no_exif_is_odd_enough_for_a_traceback(tmp_path):
    tags = struct.pack("<HHHIHH", 2, 274, 3, 1, 6, 0) + struct.pack("<HHI4s", 282, 2, 3, b"72")
    sound, path = b"II*\0\x08\0\0\0" + tags + bytes(4), tmp_path / "x.jpg"
    shapes, rng = [], np.random.default_rng(0)
    for place in [None, *rng.integers(len(sound), size=150)]:
        exif = bytearray(sound)
        if place is not None:
            exif[place] = rng.choice([0, 1, 2, 5, 7, 11, 255])
        Image.fromarray(GREY).save(path, exif=b"Exif\0\0" + exif)
        try:
            shapes.append(read(path).shape)
        except ValueError as refusal:  # Pillow 13 cannot open a file whose resolution is cut off
            assert "x.jpg: it cannot be read as an image" in str(refusal)
            with warnings.catch_warnings(action="ignore"), pytest.raises(UnidentifiedImageError):
                Image.open(path)
    assert len(shapes) > 145 and shapes[0] == (9, 6) and set(shapes) == {(9, 6), (6, 9)}


@pytest.mark.parametrize("channels", [2, 3, 4])
def test_a_png_keeps_16_bits(tmp_path, channels):
    dim = COLOUR // 300  # all below one step of 8 bits
    samples = {2: [dim[..., 0], ALPHA], 3: [dim], 4: [dim, ALPHA]}[channels]
    (path := tmp_path / "x.png").write_bytes(imagecodecs.png_encode(np.dstack(samples)))
    grey = dim[..., 0] if channels == 2 else dim @ LUMA
    np.testing.assert_allclose(read(path), grey * (1 if channels == 3 else ALPHA / 65535))


@pytest.mark.parametrize(
    ("name", "write", "white"),
    [
        ("x.tif", lambda path: tifffile.imwrite(path, GREY.astype("u2")), 65535),
        ("x.tif", lambda path: tifffile.imwrite(path, GREY.astype("i2")), 32767),
        ("x.tif", lambda path: tifffile.imwrite(path, GREY.astype("u2"), bitspersample=12), 4095),
        ("x.tif", lambda path: tifffile.imwrite(path, GREY / 256), 256),
        ("x.png", lambda path: Image.fromarray(GREY.astype("u2")).save(path), 65535),
        (
            "x.pgm",
            lambda path: path.write_bytes(b"P5 9 6 65535 " + GREY.astype(">u2").tobytes()),
            65535,
        ),
    ],
)
def test_white_is_the_formats_and_not_the_brightest_pixel(tmp_path, name, write, white):
    try:
        write(tmp_path / name)
    except NotImplementedError:
        pytest.skip("this imagecodecs reads 12 bits, and cannot write them")
    ours, expected = read(tmp_path / name, invert=True), white - GREY.astype(float)
    np.testing.assert_allclose(ours / ours.sum(), expected / expected.sum(), rtol=1e-12)


def test_floats_above_1_need_to_be_told_their_white(tmp_path):
    tifffile.imwrite(path := tmp_path / "x.tif", GREY.astype("f4"))
    with pytest.raises(ValueError, match="--white"):
        read(path, invert=True)
    np.testing.assert_array_equal(read(path, invert=True, white=255), 255 - GREY)


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize(
    ("kind", "text"),
    [("u1", "255"), ("u1", "0"), ("i2", "-9999"), ("f4", "nan"), ("f4", "-3.4028235e+38")],
)
def test_no_data_is_no_mass(tmp_path, kind, text, invert):
    values, tags = (GREY + 1).astype(kind), [(42113, "s", 0, text, True)]
    values[GREY < 30] = float(text)
    tifffile.imwrite(path := tmp_path / "x.tif", values, extratags=tags)
    expected = np.where(GREY < 30, 0, 199 - GREY if invert else GREY + 1)
    np.testing.assert_array_equal(read(path, invert=invert, white=200), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "CYX"}},
        {"ome": True, "metadata": {"axes": "CYX"}, **SLICES},
        {"planarconfig": "separate", **SLICES},
    ],
)
def test_channels_are_no_depth(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "x.tif", VOLUME, **options)
    with pytest.raises(ValueError, match="channels or bands"):
        read(path)


def test_each_step_in_time_and_each_ome_image_is_an_input(tmp_path):
    tifffile.imwrite(tmp_path / "t.tif", VOLUME, imagej=True, metadata={"axes": "TYX"})
    with tifffile.TiffWriter(tmp_path / "wells.ome.tif") as file:
        for well in VOLUME:
            file.write(well)
    for path in tmp_path.iterdir():
        items = readers.read(path, readers.Reading())
        np.testing.assert_array_equal([item.values for item in items], VOLUME)


def ome_xml(blocks, sizes):
    return (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:1">'
        f'<Image><Pixels DimensionOrder="XYCZT" SizeX="9" SizeY="6" {sizes}>{blocks}'
        "</Pixels></Image></OME>"
    )


def test_a_file_of_an_ome_set_holds_its_own_planes_in_their_order(tmp_path):
    blocks = "".join(
        f'<TiffData FirstC="{c}" FirstZ="{z}" IFD="{4 - z}">'
        f'<UUID FileName="channel{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(2)
        for z in range(5)
    )
    sizes = 'SizeC="2" SizeZ="5" SizeT="1" PhysicalSizeX="2" PhysicalSizeY="3" PhysicalSizeZ="7"'
    xml, path = ome_xml(blocks, sizes), tmp_path / "renamed.tif"
    tifffile.imwrite(path, VOLUME, description=xml, metadata=None, **SLICES)
    [item] = readers.read(path, readers.Reading())
    np.testing.assert_array_equal(item.values, VOLUME[::-1])
    assert item.placement.spacing.tolist() == [7, 3, 2]


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        (ome_xml('<TiffData PlaneCount="5"/>', 'SizeC="1" SizeZ="6" SizeT="1"'), "damaged"),
        (ome_xml("<TiffData/>", 'SizeC="1" SizeZ="5" SizeT="1" PhysicalSizeX="2"'), "some axes"),
        ('<OME><BinaryOnly MetadataFile="set.companion.ome"/></OME>', "another file of its set"),
        ("<OME>" + "<a>" * 20_000 + "</a>" * 20_000 + "</OME>", "cannot be read"),
    ],
    ids=["missing plane", "no depth", "companion", "nested"],
)
def test_an_ome_header_that_cannot_be_honoured_is_refused(tmp_path, xml, cause):
    tifffile.imwrite(path := tmp_path / "x.tif", VOLUME, description=xml, metadata=None, **SLICES)
    with pytest.raises(ValueError, match=cause):
        read(path)
