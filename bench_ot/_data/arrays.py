"""NumPy's .npy and .npz, and MNIST's IDX: sized from their headers first, and never unpickled."""

import gzip
import math
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Container
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bench_ot._data.limits import check_size

IDX_TYPES = {8: ">u1", 9: ">i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
DAMAGE = (
    EOFError,
    OSError,
    RuntimeError,  # a ZIP file that claims to be encrypted, or of an unknown version
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def _read_npy(file: IO[bytes], already_read: int = 0) -> NDArray[Any]:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded; save numbers")
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds {dtype}, not real numbers")
    check_size(already_read + math.prod(shape))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_numpy(path: Path, ignored: Container[str] = ()) -> dict[str, NDArray[Any]]:
    """The arrays by name; that of a .npy file has an empty name."""
    try:
        if path.suffix.lower() == ".npy":
            with path.open("rb") as file:
                return {"": _read_npy(file)}
        arrays: dict[str, NDArray[Any]] = {}
        total = 0
        with zipfile.ZipFile(path) as archive:
            for name in (name for name in archive.namelist() if name not in ignored):
                with archive.open(name) as member:
                    array = arrays[name.removesuffix(".npy")] = _read_npy(member, total)
                total += array.size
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
