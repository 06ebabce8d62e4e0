"""Reads .npy, .npz and IDX files. Sizes are checked first, and nothing is ever unpickled."""

import gzip
import math
import struct
import zipfile
from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._io.damage import refused_as
from bench_ot._io.input_array import InputArray, Names
from bench_ot._io.limits import check_size

IDX_TYPES = {8: ">u1", 9: ">i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def _read_npy(file: IO[bytes], already_read: int = 0, kinds: str = "biuf") -> NDArray[Any]:
    npy, start = np.lib.format, file.tell()
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded; save numbers")
    fields = [dtype[name] for name in dtype.names or ()] if len(shape) == 1 else []
    if any(field.kind not in kinds for field in fields or [dtype]):
        raise ValueError(f"it holds {dtype}, not real numbers")
    check_size(already_read + math.prod(shape) * max(len(fields), dtype.itemsize // 16, 1))
    file.seek(start)
    return npy.read_array(file, allow_pickle=False)


def _as_input(name: str, values: NDArray[Any]) -> InputArray:
    """A structured array is a table with a header."""
    if fields := values.dtype.names:
        values = np.column_stack([values[field] for field in fields])
    names = ((), fields) if fields else ()
    return InputArray(name, values.astype(np.float64, copy=False), names=names)


def write_npy(file: IO[bytes], values: NDArray[Any], names: tuple[Names, ...]) -> None:
    """Writes the values, and then the names as further arrays, which `numpy.load` ignores."""
    np.save(file, values)
    for axis_names in names if any(names) else ():
        np.save(file, np.array(axis_names, dtype=str))


def _names_after(file: IO[bytes], shape: tuple[int, ...]) -> tuple[Names, ...]:
    try:
        found = [_read_npy(file, kinds="U") for _ in shape]
    except ValueError:  # the end of the file, or other arrays that the user appended
        return ()
    fit = all(names.shape in ((0,), (side,)) for names, side in zip(found, shape, strict=True))
    return tuple(tuple(names.tolist()) for names in found) if fit else ()


def read_numpy(path: Path, ignored: Container[str] = ()) -> list[InputArray]:
    with refused_as("it is damaged, or not a NumPy file"):
        if path.suffix.lower() == ".npy":
            with path.open("rb") as file:
                array = _as_input(str(path), _read_npy(file))
                return [replace(array, names=array.names or _names_after(file, array.values.shape))]
        arrays, total = [], 0
        with zipfile.ZipFile(path) as archive:
            for name in (name for name in archive.namelist() if name not in ignored):
                with archive.open(name) as member:
                    values = _read_npy(member, total)
                arrays.append(_as_input(f"{path} [{name.removesuffix('.npy')}]", values))
                total += arrays[-1].values.size
        return arrays


def is_idx(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(("ubyte", ".idx"))


def read_idx(path: Path, take: int | None) -> NDArray[Any]:
    """Returns the first `take` images of an IDX file."""
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with refused_as("it is damaged, or not an IDX file"), opener(path, "rb") as file:
        zeros, code, axes = struct.unpack(">HBB", file.read(4))
        if zeros or code not in IDX_TYPES or not axes:
            raise ValueError("it does not begin like an IDX file")
        if axes == 1:
            raise ValueError("it holds labels, not images")
        count, *shape = struct.unpack(f">{axes}I", file.read(4 * axes))
        count, dtype = min(count, take or count), np.dtype(IDX_TYPES[code])
        check_size(values := count * math.prod(shape))
        raw = file.read(values * dtype.itemsize)
    if len(raw) < values * dtype.itemsize:
        raise ValueError(f"it is cut short: its header promises {count} images")
    return np.frombuffer(raw, dtype).reshape(count, *shape)
