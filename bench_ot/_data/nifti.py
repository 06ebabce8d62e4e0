"""NIfTI volumes with their place in space, by nibabel."""

import gzip
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._data.damage import refused_as
from bench_ot._data.limits import check_size
from bench_ot._support.arrays import Floats

SUFFIXES = (".nii", ".nii.gz")
MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def library() -> Any:
    try:
        import nibabel
    except ImportError:
        raise ValueError("NIfTI files need nibabel: pip install nibabel") from None
    return nibabel


@dataclass(frozen=True)
class Placement:
    """Where a volume's voxels lie, in millimetres."""

    affine: Floats

    @property
    def spacing(self) -> Floats:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def turned_like(self, other: "Placement", values: Floats) -> "tuple[Floats, Placement]":
        """The same volume, with its axes in the order and the directions of another's."""
        axes = library().orientations
        turn = axes.ornt_transform(*(axes.io_orientation(p.affine) for p in (self, other)))
        affine = self.affine @ axes.inv_ornt_aff(turn, values.shape)
        return axes.apply_orientation(values, turn), Placement(affine)


def read(path: Path) -> tuple[list[Floats], Placement]:
    """One volume, or one for each step along a fourth axis."""
    nibabel = library()
    with refused_as("it is damaged, or not a NIfTI file"):
        image = nibabel.load(path, mmap=False)
        check_size(math.prod(image.shape))
        if image.get_data_dtype().kind not in "biuf" or math.prod(image.shape[4:]) > 1:
            raise ValueError("its voxels are not single real numbers")
        values, affine = image.get_fdata(), np.array(image.affine, dtype=np.float64)
        affine[:3] *= MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    if not (np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) == 3):
        raise ValueError("its header gives its voxels no size")
    volumes = values.reshape(*(*values.shape, 1, 1)[:3], -1)
    return list(np.moveaxis(volumes, 3, 0)), Placement(affine)


def encoded(values: Floats, placement: Placement | None, compress: bool) -> bytes:
    image = library().Nifti1Image(values, placement.affine if placement else np.eye(4))
    image.header.set_xyzt_units("mm" if placement else "unknown")
    return gzip.compress(image.to_bytes(), mtime=0) if compress else bytes(image.to_bytes())
