"""Reads any supported file or folder. Every complaint names the file, the place and the cause."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bench_ot._data import arrays, images, limits, nifti, pictures, tables, workbook
from bench_ot._data.nifti import Placement
from bench_ot._data.numerals import is_word
from bench_ot._support.arrays import Floats
from bench_ot._support.files import PathLike, suffix_of

TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".dat"}
NUMPY_SUFFIXES = {".npy", ".npz"}


@dataclass(frozen=True)
class Reading:
    """How the user wants their files read."""

    invert: bool = False
    points: bool = False
    columns: bool = False
    take: int | None = None
    layout: tables.Layout = field(default_factory=tables.Layout)
    colour: bool = False  # pictures keep three channels, along a last axis


@dataclass(frozen=True)
class Item:
    """One measure, cloud or matrix."""

    name: str
    values: Floats
    placement: Placement | None = None


def _is_readable(path: Path) -> bool:
    known = TEXT_SUFFIXES | NUMPY_SUFFIXES | pictures.SUFFIXES | workbook.SUFFIXES
    return suffix_of(path) in {*known, *nifti.SUFFIXES} or arrays.is_idx(path)


def _natural(path: Path) -> list[str]:
    return [
        part.rjust(20, "0") if part.isdigit() else part for part in re.split(r"(\d+)", path.name)
    ]


def expand(paths: Sequence[PathLike]) -> list[Path]:
    """The files themselves, and those in any folder, in natural order."""
    files = []
    for path in map(Path, paths):
        if path.is_dir():
            visible = [entry for entry in path.iterdir() if not entry.name.startswith((".", "~$"))]
            usable = [entry for entry in visible if entry.is_file() and _is_readable(entry)]
            if not usable:
                raise ValueError(f"{path}: the folder holds no image, array or table")
            if skipped := sorted(entry.name for entry in set(visible) - set(usable)):
                warnings.warn(f"{path}: not read: {', '.join(skipped[:5])}", stacklevel=2)
            files += sorted(usable, key=_natural)
        elif path.is_file():
            files.append(path)
        else:
            raise ValueError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    if len(files) > limits.MOST_FILES:
        raise ValueError(f"there are {len(files):,} files, and the limit is {limits.MOST_FILES:,}")
    return files


@contextmanager
def _about(path: Path) -> Iterator[None]:
    """Puts the file's name in front of every error and note."""
    try:
        if (size := path.stat().st_size) > limits.MOST_FILE_BYTES:
            raise ValueError(f"it has {size:,} bytes, and the limit is {limits.MOST_FILE_BYTES:,}")
        if size == 0:
            raise ValueError("the file is empty")
        with warnings.catch_warnings(record=True, action="always") as notes:
            yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    for note in notes:
        warnings.warn(f"{path}: {note.message}", stacklevel=3)


def _check(values: Floats, role: str, place: Callable[..., str] | None = None) -> None:
    if values.size == 0 or values.ndim == 0:
        raise ValueError(f"it holds no array of numbers (shape {values.shape})")
    faults = {"the value is NaN": np.isnan(values)}
    faults["the value is infinite"] = values == -np.inf if role == "cost" else np.isinf(values)
    if role == "mass":
        faults["the mass is negative"] = values < 0
    for cause, offending in faults.items():
        if offending.any():
            index = [int(i) for i in np.unravel_index(offending.argmax(), values.shape)]
            raise ValueError(f"{place(*index) if place else f'index {index}'}: {cause}")


def _stack(path: Path, values: Floats, names: Sequence[str] = ()) -> list[Item]:
    labels = names if len(names) == len(values) else range(1, len(values) + 1)
    return [Item(f"{path} [{label}]", part) for label, part in zip(labels, values, strict=True)]


def _read_image(path: Path, reading: Reading, role: str) -> list[Item]:
    if role != "mass":
        raise ValueError("an image holds masses, not points or costs")
    masses = pictures.read(path).masses(reading.invert, reading.colour)
    _check(masses, role)
    if images.looks_inverted(masses.sum(axis=-1) if reading.colour else masses):
        change = "leave out --invert" if reading.invert else "add --invert"
        warnings.warn(
            f"most of the mass is background; if the ink is meant, {change}", stacklevel=2
        )
    return [Item(str(path), masses)]


def _read_volumes(path: Path, role: str) -> list[Item]:
    if role != "mass":
        raise ValueError("a NIfTI file holds masses, not points or costs")
    volumes, placement = nifti.read(path)
    for volume in volumes:
        _check(volume, role)
    if len(volumes) == 1:
        return [Item(str(path), volumes[0], placement)]
    return [Item(f"{path} [{n}]", volume, placement) for n, volume in enumerate(volumes, 1)]


def _read_sheets(
    path: Path, reading: Reading, role: str, shape: tuple[int, int] | None
) -> dict[str, tables.Table]:
    found = {}
    for name, rows in workbook.read(path).items():
        cells = [cell for row in rows for cell in row.cells if cell]
        if all(map(is_word, cells)):
            if cells:
                warnings.warn(f"sheet {name!r} holds no numbers, and was not read", stacklevel=2)
            continue
        try:
            found[name] = table = tables.find(rows, "", reading.layout, shape)
            _check(table.values, role, table.place)
        except ValueError as error:
            raise ValueError(f"sheet {name!r}: {error}") from error
    if not found:
        raise ValueError("it holds no numbers")
    return found


def read(
    path: Path,
    reading: Reading,
    role: str = "mass",
    *,
    is_alone: bool = False,
    shape: tuple[int, int] | None = None,
) -> list[Item]:
    """`role` is "mass", "points" or "cost". A file given alone must hold several inputs."""
    suffix, is_split = suffix_of(path), role == "mass" and (is_alone or reading.columns)
    with _about(path):
        if suffix in pictures.SUFFIXES:
            return _read_image(path, reading, role)
        if reading.colour:
            raise ValueError("--colour applies to pictures")
        if suffix in nifti.SUFFIXES:
            return _read_volumes(path, role)
        if arrays.is_idx(path):
            values = arrays.read_idx(path, reading.take).astype(np.float64)
            _check(values, role)
            return _stack(path, values)
        if suffix in NUMPY_SUFFIXES:
            found = {name: x.astype(np.float64) for name, x in arrays.read_numpy(path).items()}
            if not found:
                raise ValueError("it holds no arrays")
            for values in found.values():
                _check(values, role)
            if len(found) > 1:
                return [Item(f"{path} [{name}]", values) for name, values in found.items()]
            if is_split and values.ndim > 1:
                return _stack(path, values.T if reading.columns and values.ndim == 2 else values)
            return [Item(str(path), values)]
        if suffix in workbook.SUFFIXES:
            sheets = _read_sheets(path, reading, role, shape)
            if len(sheets) > 1:
                return [Item(f"{path} [{name}]", table.values) for name, table in sheets.items()]
            [table] = sheets.values()
        elif not suffix or suffix in TEXT_SUFFIXES:
            table = tables.read(path, reading.layout, shape)
            _check(table.values, role, table.place)
        else:
            raise ValueError(
                f"{suffix} files are not read; "
                "use PNG, JPEG, TIFF, NIfTI, .npy, .npz, IDX, .xlsx, CSV or text"
            )
        if is_split and min(table.values.shape) > 1:
            return _stack(path, table.values.T, table.names)
        return [Item(str(path), table.values)]


def read_one(
    path: PathLike, reading: Reading, role: str, shape: tuple[int, int] | None = None
) -> Item:
    items = [item for file in expand([path]) for item in read(file, reading, role, shape=shape)]
    if len(items) > 1:
        raise ValueError(f"{path}: it holds {len(items)} arrays, and one is needed")
    return items[0]


def read_all(files: Sequence[Path], reading: Reading) -> list[Item]:
    items: list[Item] = []
    total, role = 0, "points" if reading.points else "mass"
    for file in files:
        if reading.take is None or len(items) < reading.take:
            new = read(file, reading, role, is_alone=len(files) == 1)
            total += sum(item.values.size for item in new)
            with _about(file):
                limits.check_size(total, "with the files before it, that makes")
            items += new
    return items[: reading.take]
