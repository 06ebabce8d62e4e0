"""Writes masses as a picture, a table or an array: atomically, and never over an input."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._io import array_files, clouds, headings, images
from bench_ot._io.imaging import nifti
from bench_ot._io.imaging.placement import Placement
from bench_ot._io.input_array import Names
from bench_ot._support.arrays import Floats
from bench_ot._support.files import PathLike, atomic, suffix_of

MOST_AXES = {".png": 2, ".csv": 2, ".npy": 64, ".nii": 3, ".nii.gz": 3}
FRAME_MILLISECONDS = 120


def check_output(path: Path, inputs: Sequence[PathLike], suffixes: Sequence[str]) -> None:
    """Checks, before any work is done, that the result can be written to this path."""
    if suffix_of(path) not in suffixes:
        raise ValueError(f"{path}: the output must end in {', '.join(suffixes)}")
    if path.is_dir():
        raise ValueError(f"{path}: it is a folder; name a file")
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise ValueError(f"{path}: it is one of the inputs, which are never overwritten")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{path}: {folder} is not a folder that can be written to")


def check_axes(path: Path, axes: int, placement: Placement | None) -> None:
    if suffix_of(path) in nifti.SUFFIXES:
        nifti.library()
        if placement and placement.crs:
            raise ValueError(f"{path}: a NIfTI file cannot hold a map's coordinates; use .npy")
    if axes > MOST_AXES[suffix_of(path)]:
        raise ValueError(
            f"{path}: a result with {axes} axes cannot be written as {suffix_of(path)}; use .npy"
        )


@dataclass(frozen=True)
class Style:
    """The properties of the inputs that an output keeps."""

    invert: bool = False
    colour: bool = False
    placement: Placement | None = None
    names: tuple[Names, ...] = ()  # along each axis

    def picture(self, masses: Floats) -> Any:
        return images.picture(np.atleast_2d(masses), self.invert, 1.0 if self.colour else None)


def write_masses(path: Path, masses: Floats, style: Style | None = None) -> None:
    style, suffix = style or Style(), suffix_of(path)
    with atomic(path) as file:
        if suffix == ".npy":
            array_files.write_npy(file, masses, style.names)
        elif suffix == ".csv":
            file.write(headings.as_comments(*(*style.names, (), ())[:2]).encode())
            # "%s" is exact, and writes 1 as 1.0, which cannot be mistaken for a header or index.
            np.savetxt(file, masses, fmt="%s", delimiter=",")
        elif suffix in nifti.SUFFIXES:
            file.write(nifti.encoded(masses, style.placement, suffix.endswith(".gz")))
        else:
            style.picture(masses).save(file, "PNG")


def write_cloud(path: Path, points: Floats, masses: Floats, coordinates: Names) -> None:
    """Writes a table in which each row is a point and its mass."""
    header = clouds.heading(coordinates, points.shape[1])
    write_masses(path, np.c_[points, masses], Style(names=((), header)))


def write_animation(path: Path, pictures: Sequence[Any]) -> None:
    first, *rest = pictures
    with atomic(path) as file:
        first.save(
            file, "GIF", save_all=True, append_images=rest, duration=FRAME_MILLISECONDS, loop=0
        )


def write_frames(path: Path, frames: Sequence[Floats], style: Style) -> None:
    """Writes an animated GIF, a PNG strip, or a stack of frames in a .npy file."""
    if suffix_of(path) == ".gif":
        write_animation(path, list(map(style.picture, frames)))
    elif suffix_of(path) == ".png":
        scaled = frames if style.colour else [frame / frame.max() for frame in frames]
        write_masses(path, np.hstack(scaled), style)
    else:
        write_masses(path, np.array(frames), Style(names=((), *style.names)))
