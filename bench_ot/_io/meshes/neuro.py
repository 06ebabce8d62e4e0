"""Reads and writes GIFTI and FreeSurfer surfaces, and values on their vertices, with nibabel."""

import gzip
import math
from pathlib import Path
from typing import IO, Any

import numpy as np

from bench_ot._io.damage import refused_as
from bench_ot._io.imaging import nifti
from bench_ot._io.limits import check_size
from bench_ot._support.arrays import Floats
from bench_ot._support.files import suffix_of

GIFTI, MGH, CURV = (".gii", ".gii.gz"), (".mgh", ".mgz"), ".curv"
# FreeSurfer's files, such as lh.pial and lh.thickness, are known by their first bytes alone.
SURFACE_MAGIC, CURV_MAGIC = b"\xff\xff\xfe", b"\xff\xff\xff"
POINTS, TRIANGLES = "NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE"
STRUCTURE = "AnatomicalStructurePrimary"


def library() -> Any:
    return nifti.library("GIFTI and FreeSurfer")


def _begins_with(path: Path, magic: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def holds_surface(path: Path) -> bool:
    return suffix_of(path) in GIFTI or _begins_with(path, SURFACE_MAGIC)


def holds_values(path: Path) -> bool:
    return suffix_of(path) in GIFTI + MGH or _begins_with(path, CURV_MAGIC)


def _gifti(path: Path) -> Any:
    nibabel = library()
    with refused_as("it is damaged, or not a GIFTI file"):
        return nibabel.gifti.GiftiImage.from_filename(path)


def read_surface(path: Path) -> tuple[Any, Any, str | None]:
    """Returns the vertices, the faces, and the part of the brain if the file names it."""
    if suffix_of(path) not in GIFTI:
        read = library().freesurfer.read_geometry
        with refused_as("it is damaged, or not a FreeSurfer surface"):
            vertices, faces = read(path)
        return vertices, faces, None
    image = _gifti(path)
    points, triangles = map(image.get_arrays_from_intent, (POINTS, TRIANGLES))
    if len(points) != 1 or len(triangles) != 1:
        raise ValueError(
            f"it holds {len(points)} arrays of points and {len(triangles)} of triangles, "
            "and a surface has one of each"
        )
    structure = points[0].meta.get(STRUCTURE) or image.meta.get(STRUCTURE)
    return points[0].data, triangles[0].data, structure


def _gifti_values(path: Path) -> list[Any]:
    image = _gifti(path)
    if image.get_arrays_from_intent("NIFTI_INTENT_LABEL"):
        raise ValueError("it holds the labels of regions, not masses")
    if image.get_arrays_from_intent("NIFTI_INTENT_NODE_INDEX"):
        raise ValueError("it has values at only some vertices; save it with one for every vertex")
    mesh = [*image.get_arrays_from_intent(POINTS), *image.get_arrays_from_intent(TRIANGLES)]
    arrays = [array.data for array in image.darrays if array not in mesh]
    if not arrays:
        raise ValueError(f"it holds no values{'; give a mesh as --surface' * bool(mesh)}")
    return [column for array in arrays for column in array.reshape(len(array), -1).T]


def read_values(path: Path) -> list[Floats]:
    """Returns a value for each vertex, for each of the file's maps or frames."""
    if suffix_of(path) in GIFTI:
        found = _gifti_values(path)
    elif suffix_of(path) in MGH:
        nibabel = library()
        with refused_as("it is damaged, or not an MGH file"):
            image = nibabel.load(path, mmap=False)
            check_size(math.prod(map(int, image.shape)))
            if sorted(image.shape[:3])[1] > 1:
                raise ValueError("it holds a volume, not a value for each vertex")
            found = list(image.get_fdata().reshape(max(image.shape[:3]), -1).T)
    else:
        read = library().freesurfer.read_morph_data
        with refused_as("it is damaged, or not a FreeSurfer file of values"):
            found = [read(path)]
    return [np.asarray(values, dtype=np.float64) for values in found]


def write_values(file: IO[bytes], suffix: str, frames: Floats, structure: str | None) -> None:
    """Writes a row of values for each frame. These formats hold single precision."""
    nibabel, values = library(), frames.astype(np.float32)
    if suffix == CURV:
        return nibabel.freesurfer.write_morph_data(file, values[0])
    if suffix in MGH:
        shape = (-1, 1, 1, len(values)) if len(values) > 1 else (-1, 1, 1)
        image = nibabel.MGHImage(values.T.reshape(shape), np.eye(4))
    else:
        meta = nibabel.gifti.GiftiMetaData({STRUCTURE: structure} if structure else {})
        arrays = [nibabel.gifti.GiftiDataArray(frame) for frame in values]
        image = nibabel.gifti.GiftiImage(meta=meta, darrays=arrays)
    content = image.to_bytes()
    file.write(gzip.compress(content, mtime=0) if suffix.endswith("z") else content)
