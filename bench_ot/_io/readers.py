"""Reads any supported file or folder. Every error names the file, the place and the cause."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bench_ot._io import array_files, clouds, images, limits, tables, workbook
from bench_ot._io.imaging import nifti, pictures
from bench_ot._io.imaging.placement import Placement
from bench_ot._io.input_array import InputArray
from bench_ot._io.meshes import neuro, polygons
from bench_ot._io.numerals import is_word
from bench_ot._support.arrays import Floats, number
from bench_ot._support.files import PathLike, suffix_of

TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".dat"}
NUMPY_SUFFIXES = {".npy", ".npz"}
FORMATS = "PNG, JPEG, TIFF, NIfTI, .npy, .npz, IDX, .xlsx, CSV or text"
# These formats hold data, so skipping one in a folder would silently leave out an input.
UNREAD_DATA = re.compile(
    r"\.(xls|xlsb|ods|numbers|parquet|feather|mat|h5|hdf5|nc|fits|dcm|nrrd|mha|mgz|czi|nd2|lsm"
    r"|hei[cf]|avif|jp2|jxl|jfif|p[bp]m|(csv|tsv|npy)\.gz)"
)


@dataclass(frozen=True)
class Reading:
    """The user's options for reading files."""

    invert: bool = False
    points: bool = False
    columns: bool = False
    take: int | None = None
    layout: tables.TableLayout = field(default_factory=tables.TableLayout)
    colour: bool = False  # pictures keep three channels, along a last axis
    mass_column: str | None = None  # of clouds: a heading, a number, or "none"
    by_index: bool = False  # names and places are not matched
    white: float | None = None  # overrides the white level of pictures
    allows_blanks: bool = False  # a measure may be all zeros, as in unbalanced transport
    on_mesh: bool = False  # the masses lie on the points of a surface or a graph

    def __post_init__(self) -> None:
        if self.white is not None:
            number(self.white, "white")


def _is_on_vertices(path: Path) -> bool:
    """Whether it is in a format for the values on a mesh."""
    return suffix_of(path) == ".ply" or neuro.holds_values(path)


def _is_readable(path: Path) -> bool:
    known = TEXT_SUFFIXES | NUMPY_SUFFIXES | pictures.SUFFIXES | workbook.SUFFIXES
    return suffix_of(path) in {*known, *nifti.SUFFIXES} or array_files.is_idx(path)


def _natural(path: Path) -> list[str]:
    return [
        part.rjust(20, "0") if part.isdigit() else part for part in re.split(r"(\d+)", path.name)
    ]


def _check_skipped(entries: list[Path]) -> None:
    for entry in entries:
        if UNREAD_DATA.fullmatch(suffix_of(entry)) or (_is_readable(entry) and not entry.exists()):
            raise ValueError(
                f"{entry}: it looks like an input, and cannot be read; "
                f"save it as {FORMATS}, and move it out of the folder"
            )
    names = ", ".join(entry.name for entry in entries[:5])
    warnings.warn(f"{entries[0].parent}: not read: {names}", stacklevel=3)


def expand(paths: Sequence[PathLike], on_mesh: bool = False) -> list[Path]:
    """Replaces each folder by its files, in natural order."""
    files = []
    for path in map(Path, paths):
        if path.is_dir():
            visible = [entry for entry in path.iterdir() if not entry.name.startswith((".", "~$"))]
            usable = [
                entry
                for entry in visible
                if entry.is_file() and (_is_readable(entry) or (on_mesh and _is_on_vertices(entry)))
            ]
            if not usable:
                raise ValueError(f"{path}: the folder holds no image, array or table")
            if skipped := sorted(set(visible) - set(usable)):
                _check_skipped(skipped)
            files += sorted(usable, key=_natural)
        elif path.is_file():
            files.append(path)
        else:
            raise ValueError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    if len(files) > limits.MOST_FILES:
        raise ValueError(f"there are {len(files):,} files, and the limit is {limits.MOST_FILES:,}")
    return files


@contextmanager
def naming(path: Path) -> Iterator[None]:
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
    for message in dict.fromkeys(str(note.message) for note in notes):
        warnings.warn(f"{path}: {message}", stacklevel=3)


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


def _checked(
    array: InputArray, reading: Reading, role: str, table: tables.Table | None = None
) -> InputArray:
    """Checks the values, and separates a cloud's masses from its coordinates."""
    place = table.place if table else None
    _check(array.values, role, place)
    if role != "points":
        return array
    numbers = table.columns if table else range(1, array.values.shape[-1] + 1)
    if (column := clouds.mass_column(array, reading.mass_column, numbers)) is None:
        return array
    _check(array.values * (np.arange(len(numbers)) == column), "mass", place)
    if not (reading.allows_blanks or array.values[..., column].any()):
        raise ValueError("it is empty: all its masses are zero")
    return clouds.with_masses(array, column)


def _of_table(name: str, table: tables.Table, reading: Reading, role: str) -> InputArray:
    return _checked(InputArray(name, table.values, names=table.names), reading, role, table)


def _numbered(path: Path, parts: list[tuple[Floats, Placement | None]]) -> list[InputArray]:
    """Checks and numbers the pictures or volumes of one file."""
    for masses, _ in parts:
        _check(masses, "mass")
    return [
        InputArray(f"{path} [{n}]" if len(parts) > 1 else str(path), *part)
        for n, part in enumerate(parts, 1)
    ]


def _read_image(path: Path, reading: Reading) -> list[InputArray]:
    parts = [
        (pixels.masses(reading.invert, reading.colour, reading.white), pixels.placement)
        for pixels in pictures.read(path)
    ]
    arrays = _numbered(path, parts)
    if images.looks_inverted(arrays[0].values.sum(axis=-1) if reading.colour else arrays[0].values):
        change = "leave out --invert" if reading.invert else "add --invert"
        warnings.warn(
            f"most of the mass is background; if the ink is meant, {change}", stacklevel=2
        )
    return arrays


def _read_sheets(
    path: Path, reading: Reading, role: str, shape: tuple[int, int] | None
) -> list[InputArray]:
    found = []
    for name, rows in workbook.read(path).items():
        cells = [cell for row in rows for cell in row.cells if cell]
        if all(map(is_word, cells)):
            if cells:
                warnings.warn(f"sheet {name!r} holds no numbers, and was not read", stacklevel=2)
            continue
        try:
            table = tables.find(rows, "", reading.layout, shape)
            found.append(_of_table(f"{path} [{name}]", table, reading, role))
        except ValueError as error:
            raise ValueError(f"sheet {name!r}: {error}") from error
    if not found:
        raise ValueError("it holds no numbers")
    return found


def _read(
    path: Path, reading: Reading, role: str, is_alone: bool, shape: tuple[int, int] | None
) -> list[InputArray]:
    suffix = suffix_of(path)
    if role != "mass" and (suffix in pictures.SUFFIXES or suffix in nifti.SUFFIXES):
        raise ValueError("an image holds masses, not points or costs")
    if suffix in pictures.SUFFIXES:
        return _read_image(path, reading)
    if reading.colour:
        raise ValueError("--colour applies to pictures")
    if suffix in nifti.SUFFIXES:
        return _numbered(path, nifti.read(path))
    if reading.on_mesh and _is_on_vertices(path):
        maps = polygons.read_values(path) if suffix == ".ply" else neuro.read_values(path)
        return _numbered(path, [(values, None) for values in maps])
    if array_files.is_idx(path):
        values = array_files.read_idx(path, reading.take).astype(np.float64)
        return _checked(InputArray(str(path), values), reading, role).split(0)
    if suffix in NUMPY_SUFFIXES:
        found = [_checked(array, reading, role) for array in array_files.read_numpy(path)]
        if not found:
            raise ValueError("it holds no arrays")
    elif suffix in workbook.SUFFIXES:
        found = _read_sheets(path, reading, role, shape)
    elif not suffix or suffix in TEXT_SUFFIXES:
        found = [_of_table(str(path), tables.read(path, reading.layout, shape), reading, role)]
    elif suffix in polygons.SUFFIXES or neuro.holds_surface(path) or neuro.holds_values(path):
        raise ValueError(
            f"{suffix} files are read only with --surface, which takes a mesh; each input then "
            f"has a mass for each of its vertices. Otherwise use {FORMATS}"
        )
    else:
        raise ValueError(f"{suffix} files are not read; use {FORMATS}")
    if len(found) > 1:
        return found
    array = replace(found[0], name=str(path))
    if role != "mass" or not (is_alone or reading.columns):
        return [array]
    if suffix not in NUMPY_SUFFIXES:
        is_one_node = reading.on_mesh and array.values.shape[1] > 1 and bool(array.names[0])
        return array.split(1) if min(array.values.shape) > 1 or is_one_node else [array]
    axes = array.values.ndim
    return array.split(int(reading.columns and axes == 2)) if axes > 1 else [array]


def read(
    path: Path,
    reading: Reading,
    role: str = "mass",
    *,
    is_alone: bool = False,
    shape: tuple[int, int] | None = None,
) -> list[InputArray]:
    """`role` is "mass", "points" or "cost". A file given alone must hold several inputs."""
    with naming(path):
        arrays = _read(path, reading, role, is_alone, shape)
    return [replace(array, names=()) for array in arrays] if reading.by_index else arrays


def read_one(
    path: PathLike, reading: Reading, role: str, shape: tuple[int, int] | None = None
) -> InputArray:
    arrays = [array for file in expand([path]) for array in read(file, reading, role, shape=shape)]
    if len(arrays) > 1:
        raise ValueError(f"{path}: it holds {len(arrays)} arrays, and one is needed")
    return arrays[0]


def read_support(path: PathLike, reading: Reading) -> InputArray:
    """Reads a support. A numbered --mass-column is ignored: here it would be a coordinate."""
    is_number = (reading.mass_column or "").isdecimal()
    adjusted = replace(reading, mass_column=clouds.NO_COLUMN) if is_number else reading
    return read_one(path, adjusted, "points")


def read_all(files: Sequence[Path], reading: Reading) -> list[InputArray]:
    arrays: list[InputArray] = []
    total, role = 0, "points" if reading.points else "mass"
    for file in files:
        if reading.take is None or len(arrays) < reading.take:
            new = read(file, reading, role, is_alone=len(files) == 1)
            total += sum(array.values.size for array in new)
            with naming(file):
                limits.check_size(total, "with the files before it, that makes")
            arrays += new
    return arrays[: reading.take]
