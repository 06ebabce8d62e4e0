"""Reads and writes the .npz files of `scipy.sparse.save_npz`, checking sizes and indices."""

import zipfile
from pathlib import Path
from typing import Any

from bench_ot._io import array_files
from bench_ot._support.files import PathLike, atomic

LONGEST_FORMAT = 1000  # bytes of the member that names it


def holds_one(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.getinfo("format.npy").file_size <= LONGEST_FORMAT
    except Exception:  # if it is a damaged ZIP file, the reader of arrays says so
        return False


def read(path: Path) -> Any:
    from scipy import sparse

    try:
        array_files.read_numpy(path, ignored=["format.npy"])
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):  # SciPy trusts compressed indices until it is asked
            matrix.check_format(full_check=True)
    except Exception as error:  # a damaged ZIP file can raise nearly anything
        raise ValueError(f"{path}: it cannot be read as a sparse matrix: {error}") from error
    return matrix


def write(path: PathLike, matrix: Any) -> None:
    from scipy import sparse

    with atomic(path) as file:
        sparse.save_npz(file, matrix)
