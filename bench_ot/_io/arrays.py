"""NumPy's .npy and .npz, and MNIST's IDX: sized from their headers first, and never unpickled."""

import gzip
import math
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Container
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bench_ot._io.item import Names
from bench_ot._io.limits import check_size

IDX_TYPES = {8: ">u1", 9: ">i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
DAMAGE = (
    EOFError,
    MemoryError,  # Python's parser, on a header that is nested too deeply
    OSError,
    RuntimeError,  # a ZIP file that claims to be encrypted, or of an unknown version
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def _read_npy(file: IO[bytes], already_read: int = 0, kinds: str = "biuf") -> NDArray[Any]:
    npy, start = np.lib.format, file.tell()
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded; save numbers")
    fields = [dtype[name] for name in dtype.names or ()] if len(shape) == 1 else []
    if any(own.kind not in kinds for own in fields or [dtype]):
        raise ValueError(f"it holds {dtype}, not real numbers")
    check_size(already_read + math.prod(shape) * max(len(fields), dtype.itemsize // 16, 1))
    file.seek(start)
    return npy.read_array(file, allow_pickle=False)


class Named(NamedTuple):
    values: NDArray[Any]
    names: tuple[Names, ...] = ()  # along each axis


def _by_fields(array: NDArray[Any]) -> Named:
    """A structured array is a table with a header."""
    if not (fields := array.dtype.names):
        return Named(array)
    return Named(np.column_stack([array[name] for name in fields]), ((), fields))


def write_npy(file: IO[bytes], values: NDArray[Any], names: tuple[Names, ...]) -> None:
    """The names follow the values as further arrays, which `numpy.load` does not reach."""
    np.save(file, values)
    for own in names if any(names) else ():
        np.save(file, np.array(own, dtype=str))


def _names_after(file: IO[bytes], shape: tuple[int, ...]) -> tuple[Names, ...]:
    try:
        found = [_read_npy(file, kinds="U") for _ in shape]
    except ValueError:  # the end of the file, or arrays of the user's own
        return ()
    fit = all(names.shape in ((0,), (side,)) for names, side in zip(found, shape, strict=True))
    return tuple(tuple(names.tolist()) for names in found) if fit else ()


def read_numpy(path: Path, ignored: Container[str] = ()) -> dict[str, Named]:
    """The arrays by name; that of a .npy file has an empty name."""
    try:
        if path.suffix.lower() == ".npy":
            with path.open("rb") as file:
                values, names = _by_fields(_read_npy(file))
                return {"": Named(values, names or _names_after(file, values.shape))}
        arrays: dict[str, Named] = {}
        total = 0
        with zipfile.ZipFile(path) as archive:
            for name in (name for name in archive.namelist() if name not in ignored):
                with archive.open(name) as member:
                    array = arrays[name.removesuffix(".npy")] = _by_fields(_read_npy(member, total))
                total += array.values.size
        return arrays
    except DAMAGE as error:
        raise ValueError(f"it is damaged, or not a NumPy file ({error})") from error


def is_idx(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(("ubyte", ".idx"))


def read_idx(path: Path, take: int | None) -> NDArray[Any]:
    """The first `take` images of an IDX file."""
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            zeros, code, axes = struct.unpack(">HBB", file.read(4))
            if zeros or code not in IDX_TYPES or not axes:
                raise ValueError("it does not begin like an IDX file")
            if axes == 1:
                raise ValueError("it holds labels, not images")
            count, *shape = struct.unpack(f">{axes}I", file.read(4 * axes))
            count, dtype = min(count, take or count), np.dtype(IDX_TYPES[code])
            check_size(values := count * math.prod(shape))
            raw = file.read(values * dtype.itemsize)
    except DAMAGE as error:
        raise ValueError(f"it is damaged, or not an IDX file ({error})") from error
    if len(raw) < values * dtype.itemsize:
        raise ValueError(f"it is cut short: its header promises {count} images")
    return np.frombuffer(raw, dtype).reshape(count, *shape)
