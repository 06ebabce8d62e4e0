import functools
import gzip
import hashlib
import http.server
import os
import stat
import struct
import threading
import zipfile

import numpy as np
import pytest
from PIL import Image

from bench_ot._bench.families import dotmark
from bench_ot._io import images, limits, readers
from bench_ot._support.files import atomic, write_text

INK = np.zeros((6, 8), np.uint8)
INK[2:4, 1:6] = [[255], [51]]


def masses(path, **reading):
    values = readers.read_one(path, readers.Reading(**reading), "mass").values
    return values / values.sum()


@pytest.mark.parametrize("suffix", ["png", "TIF"])
@pytest.mark.parametrize("form", ["L", "RGB", "P", "16-bit", "black ink", "white ink"])
def test_every_form_of_a_picture_gives_the_same_masses(tmp_path, form, suffix):
    picture = Image.fromarray(INK)
    if form == "16-bit":
        picture = Image.fromarray(INK.astype(np.uint16) * 3)
    elif form.endswith("ink"):
        picture = Image.new("RGBA", (8, 6), form.split()[0])
        picture.putalpha(Image.fromarray(INK))
    else:
        picture = picture.convert("RGB").convert(form, dither=Image.Dither.NONE)
    picture.save(path := tmp_path / f"x.{suffix}")
    np.testing.assert_allclose(masses(path), INK / INK.sum(), atol=1e-15)


def test_ink_on_paper_gets_a_hint_and_a_flag(tmp_path):
    Image.fromarray(255 - INK).save(path := tmp_path / "x.png")
    with pytest.warns(UserWarning, match=r"x\.png: .*add --invert"):
        masses(path)
    np.testing.assert_allclose(masses(path, invert=True), INK / INK.sum())


def test_a_photographs_orientation_is_honoured(tmp_path):
    (exif := Image.Exif())[0x0112] = 6
    Image.fromarray(INK).save(tmp_path / "x.jpg", quality=100, exif=exif)
    assert np.abs(masses(tmp_path / "x.jpg") - np.rot90(INK, -1) / INK.sum()).sum() < 0.05


def test_tiff_pages_are_a_volume(tmp_path):
    Image.fromarray(INK).save(
        tmp_path / "x.tiff", save_all=True, append_images=[Image.fromarray(INK)]
    )
    assert masses(tmp_path / "x.tiff").shape == (2, 6, 8)


def test_stacks_and_folders(tmp_path):
    stack = np.array([INK, INK[::-1], INK[:, ::-1]])
    np.save(tmp_path / "stack.npy", stack)
    np.savez_compressed(tmp_path / "named.npz", a=stack[0], b=stack[1], c=stack[2])
    (tmp_path / "x-idx3-ubyte.gz").write_bytes(
        gzip.compress(struct.pack(">4I", 2051, 3, 6, 8) + stack.tobytes())
    )
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/.DS_Store").write_text("")
    for number, image in zip((1, 2, 10), stack, strict=True):
        np.save(tmp_path / f"folder/{number}.npy", image)
    for name in ("stack.npy", "named.npz", "x-idx3-ubyte.gz", "folder"):
        items = readers.read_all(readers.expand([tmp_path / name]), readers.Reading())
        np.testing.assert_array_equal([item.values for item in items], stack)


def test_a_folder_skips_notes_but_no_input(tmp_path):
    np.save(tmp_path / "a.npy", INK)
    (tmp_path / "README.md").write_text("notes")
    with pytest.warns(UserWarning, match=r"not read: README\.md"):
        assert readers.expand([tmp_path]) == [tmp_path / "a.npy"]
    (tmp_path / "c.npy").symlink_to("gone")
    with pytest.raises(ValueError, match=r"c\.npy: it looks like an input"):
        readers.expand([tmp_path])
    (tmp_path / "b.XLS").write_text("junk")
    with pytest.raises(ValueError, match=r"b\.XLS: it looks like an input"):
        readers.expand([tmp_path])


def huge_npy(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("x.npy", lambda path: np.save(path, np.array([{}], dtype=object)), "pickled"),
        ("x.npz", lambda path: np.savez(path, np.array([{}], dtype=object)), "pickled"),
        ("x.npy", lambda path: np.save(path, [[1, -2.0]]), r"index \[0, 1\]: the mass is negative"),
        ("x.npy", huge_npy, "the limit is"),
        ("x.npz", lambda path: path.write_text("junk"), "damaged"),
        ("x.png", lambda path: path.write_text("junk"), "cannot be read as an image"),
        ("x.png", lambda path: Image.new("1", (9000, 9000)).save(path), "the limit is"),
        ("x.idx", lambda path: path.write_bytes(struct.pack(">4I", 2051, 3, 6, 8)), "cut short"),
        ("x.idx", lambda path: path.write_bytes(struct.pack(">2I", 2049, 0)), "labels"),
        ("x.xls", lambda path: path.write_text("junk"), "are not read"),
        ("x.xlsx", lambda path: path.write_text("junk"), "damaged"),
        ("x.csv", lambda path: None, "no such file"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        masses(tmp_path / name)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "x.csv").open("wb") as file:
        file.truncate(limits.MOST_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="bytes, and the limit is"):
        masses(tmp_path / "x.csv")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out").write_text("old")
    with pytest.raises(OSError, match="No space"), atomic(path) as file:
        file.write(b"new")
        raise OSError(28, "No space left on device")
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440, 0o751])
def test_a_replaced_file_keeps_its_mode_also_behind_a_link(tmp_path, mode):
    (path := tmp_path / "out").write_text("old")
    (link := tmp_path / "link").symlink_to(path)
    path.chmod(mode)
    os.utime(path, (0, 0))
    with atomic(link) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
        file.write(b"new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mtime > 0
    assert stat.S_IMODE(path.stat().st_mode) == mode


def test_a_new_file_has_the_usual_mode(tmp_path):
    write_text(tmp_path / "ours", "new")
    (tmp_path / "usual").write_text("new")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_replaced_file_keeps_its_group_or_gives_another_nothing(tmp_path, monkeypatch):
    (path := tmp_path / "out").write_text("old")
    path.chmod(0o664)
    others = [4321] if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not others:
        pytest.skip("needs a second group")
    os.chown(path, -1, group := min(others))
    write_text(path, "new")
    assert (path.stat().st_gid, stat.S_IMODE(path.stat().st_mode)) == (group, 0o664)

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    write_text(path, "newer")
    assert path.stat().st_gid != group and stat.S_IMODE(path.stat().st_mode) == 0o644


def test_resizing_sums_areas():
    np.testing.assert_allclose(images.resized(np.array([[2.0, 4, 6]]), (1, 2)), [[4, 8]])
    image = np.random.default_rng(0).random((7, 3))
    finest = np.kron(image, np.ones((5, 4))) / 20
    expected = finest.reshape(5, 7, 4, 3).sum(axis=(1, 3))
    np.testing.assert_allclose(images.resized(image, (5, 4)), expected)
    # A matrix of all the overlaps would take 32 GB.
    np.testing.assert_allclose(images.resized(np.ones(200_000), (20_000,)), 10)


def test_dotmark_is_downloaded_only_with_the_right_checksum(tmp_path):
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        archive.writestr("Data/Shapes/data2_1001.csv", "1,2\n3,4\n")
    checksum = hashlib.sha256((tmp_path / "set.zip").read_bytes()).hexdigest()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/set.zip"
        try:
            for address, digest, cause in [
                (url, "0" * 64, "checksum"),
                (url + "x", checksum, "404"),
            ]:
                with pytest.raises(ValueError, match=cause):
                    dotmark.download(address, digest)
                assert not list(dotmark.cache_folder().parent.iterdir())
            dotmark.download(url, checksum)
        finally:
            server.shutdown()
    assert dotmark.download(url, checksum) == dotmark.locate()  # from the cache: the server is gone
    np.testing.assert_array_equal(dotmark.images("Shapes", 2, 1, 0), [[[1, 2], [3, 4]]])
