"""Reads and writes NIfTI volumes with their position in space, using nibabel."""

import gzip
import math
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._io.damage import refused_as
from bench_ot._io.imaging.placement import Placement
from bench_ot._io.limits import check_size
from bench_ot._support.arrays import Floats

SUFFIXES = (".nii", ".nii.gz")
UNITS = {"meter": "m", "micron": "um"}


def library(formats: str = "NIfTI") -> Any:
    try:
        import nibabel
    except ImportError:
        raise ValueError(f"{formats} files need nibabel: pip install nibabel") from None
    return nibabel


def read(path: Path) -> list[tuple[Floats, Placement | None]]:
    """Returns one volume, or one for each step of a fourth axis. Lengths are in millimetres."""
    nibabel = library()
    with refused_as("it is damaged, or not a NIfTI file"):
        image = nibabel.load(path, mmap=False)
        check_size(math.prod(image.shape))
        if image.get_data_dtype().kind not in "biuf" or math.prod(image.shape[4:]) > 1:
            raise ValueError("its voxels are not single real numbers")
        values, affine = image.get_fdata(), np.array(image.affine, dtype=np.float64)
        unit = UNITS.get(image.header.get_xyzt_units()[0], "mm")
        is_located = bool(image.header["sform_code"] or image.header["qform_code"])
    volumes = values.reshape(*(*values.shape, 1, 1)[:3], -1)
    placement = Placement(affine, volumes.shape[:3], unit, is_located).converted("mm", 3)
    return [(volume, placement) for volume in np.moveaxis(volumes, 3, 0)]


def encoded(values: Floats, placement: Placement | None, compress: bool) -> bytes:
    affine = placement.converted("mm", 3).affine if placement else np.eye(4)
    image = library().Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm" if placement and placement.unit else "unknown")
    return gzip.compress(image.to_bytes(), mtime=0) if compress else bytes(image.to_bytes())
