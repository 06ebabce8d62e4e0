"""Writes masses as a picture, a table or an array: atomically, and never over an input."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bench_ot._data import images
from bench_ot._support.arrays import Floats
from bench_ot._support.files import PathLike, atomic

MOST_AXES = {".png": 2, ".csv": 2, ".npy": 64}
FRAME_MILLISECONDS = 120


def check_target(path: Path, inputs: Sequence[PathLike], suffixes: Sequence[str]) -> None:
    """Finds out before the work is done that its result could not be kept."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the output must end in {', '.join(suffixes)}")
    if path.is_dir():
        raise ValueError(f"{path}: it is a folder; name a file")
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise ValueError(f"{path}: it is one of the inputs, which are never overwritten")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{path}: {folder} is not a folder that can be written to")


def check_axes(path: Path, axes: int) -> None:
    if axes > MOST_AXES[path.suffix.lower()]:
        raise ValueError(f"{path}: a result with {axes} axes can only be written as .npy")


def write_masses(path: Path, masses: Floats, invert: bool = False) -> None:
    with atomic(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, masses)
        elif path.suffix.lower() == ".csv":
            np.savetxt(file, masses, fmt="%.17g", delimiter=",")
        else:
            images.picture(np.atleast_2d(masses), invert).save(file, "PNG")


def write_frames(path: Path, frames: Sequence[Floats], invert: bool) -> None:
    """An animated GIF, a PNG strip, or the frames stacked in a .npy file."""
    if path.suffix.lower() == ".gif":
        first, *rest = (images.picture(frame, invert) for frame in frames)
        with atomic(path) as file:
            first.save(
                file, "GIF", save_all=True, append_images=rest, duration=FRAME_MILLISECONDS, loop=0
            )
    elif path.suffix.lower() == ".png":
        write_masses(path, np.hstack([frame / frame.max() for frame in frames]), invert)
    else:
        write_masses(path, np.array(frames))
