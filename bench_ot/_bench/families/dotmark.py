"""DOTmark 1.0 (Schrieber, Schuhmacher and Gottschlich, 2017), from a folder or a download."""

import hashlib
import os
import re
import tempfile
import urllib.request
import zipfile
from pathlib import Path

import numpy as np

from bench_ot._bench.families.synthetic import as_matrix, image_pair, unit_grid
from bench_ot._geometry.grids.grid import Grid
from bench_ot._io.images import resized
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.problem import Problem
from bench_ot._support.arrays import Floats
from bench_ot._support.names import unknown

URL = "https://www.stochastik.math.uni-goettingen.de/DOTmark_1.0.zip"
# As published in the repository mrhoggboss/BDRS-for-DOT; DOTmark's authors give none.
SHA256 = "11156bef4a1e1710f5f394271ea24d49e95a7b341d9ee0fa0feda50b43bc8201"
LARGEST_DOWNLOAD = 2**30
IMAGE_PATH = re.compile(r"(?:^|/)(\w+)/(data\d+_\d+\.csv)$")


class DotmarkMissing(ValueError):
    pass


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bench_ot", "dotmark")


def download(url: str = URL, sha256: str = SHA256) -> Path:
    """Downloads DOTmark into the cache, once. Nothing is kept unless the checksum matches."""
    target = cache_folder()
    if target.is_dir():
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        archive, unpacked = Path(scratch, "archive.zip"), Path(scratch, "unpacked")
        digest = hashlib.sha256()
        try:
            with urllib.request.urlopen(url, timeout=60) as source, archive.open("wb") as file:
                while file.tell() < LARGEST_DOWNLOAD and (chunk := source.read(2**20)):
                    digest.update(chunk)
                    file.write(chunk)
        except OSError as error:
            raise DotmarkMissing(f"cannot download DOTmark from {url}: {error}") from error
        if digest.hexdigest() != sha256:
            raise DotmarkMissing(f"{url} has checksum {digest.hexdigest()}, not {sha256}")
        with zipfile.ZipFile(archive) as contents:
            for name in contents.namelist():
                if match := IMAGE_PATH.search(name):
                    (unpacked / match[1]).mkdir(parents=True, exist_ok=True)
                    (unpacked / match[1] / match[2]).write_bytes(contents.read(name))
        unpacked.rename(target)
    return target


def locate(folder: str = "") -> Path:
    """Returns the folder that holds a subfolder for each class."""
    root = Path(folder or os.environ.get("BENCH_OT_DOTMARK") or cache_folder())
    for candidate in (root, root / "Data"):
        if any(candidate.glob("*/data*_*.csv")):
            return candidate
    raise DotmarkMissing(
        f"DOTmark is not in {root}: name its folder with BENCH_OT_DOTMARK or the option folder=, "
        "or fetch it with `bench-ot reproduce --download`"
    )


def classes(folder: str = "") -> list[str]:
    return sorted({path.parent.name for path in locate(folder).glob("*/data*_*.csv")})


def images(group: str, size: int, count: int, seed: int, folder: str = "") -> list[Floats]:
    """Seed 0 takes the first images of a class, and other seeds a random choice.

    Each comes from the smallest stored resolution that is at least `size`, by averaging areas.
    """
    if group not in classes(folder):
        raise unknown("DOTmark class", group, classes(folder))
    stored: dict[str, Path] = {}
    paths = (locate(folder) / group).glob("data*_*.csv")
    for side, path in sorted((int(path.stem[4:].split("_")[0]), path) for path in paths):
        if side >= size:
            stored.setdefault(path.stem.split("_")[1], path)
    if len(stored) < count:
        raise DotmarkMissing(
            f"DOTmark's {group} has {len(stored)} images of size {size}, not {count}"
        )
    names = np.random.default_rng(seed).permutation(sorted(stored)) if seed else sorted(stored)
    return [
        resized(np.loadtxt(stored[name], delimiter=","), (size, size)) for name in names[:count]
    ]


def dotmark(
    size: int = 32,
    eta: float = 2e-3,
    seed: int = 0,
    inputs: int = 6,
    group: str = "Shapes",
    dense: bool = False,
    folder: str = "",
) -> Problem:
    """Barycenter of six DOTmark images of the class `group` (needs DOTmark)."""
    grid, chosen = Grid((size, size)), images(group, size, inputs, seed, folder)
    if dense:
        return Barycenter([image.ravel() for image in chosen], as_matrix(grid), eta=eta)
    return Barycenter(chosen, grid, eta=eta)


def dotmark_pair(
    size: int = 32,
    eta: float = 1e-2,
    seed: int = 0,
    group: str = "ClassicImages",
    metric: str = "cityblock",
    dense: bool = False,
    folder: str = "",
) -> Problem:
    """Transport between two DOTmark images of the class `group` (needs DOTmark)."""
    grid = unit_grid((size, size), metric)
    a, b = images(group, size, 2, seed, folder)
    return image_pair(a, b, grid, eta, dense)
