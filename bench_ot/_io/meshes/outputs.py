"""Writes a barycenter, or the frames of an interpolation, on a surface or a graph."""

from pathlib import Path

import numpy as np

from bench_ot._geometry.cost import Cost
from bench_ot._geometry.surfaces.surface import Surface
from bench_ot._io import writers
from bench_ot._io.ground_costs import Labels
from bench_ot._io.meshes import canvas, neuro, polygons
from bench_ot._support.arrays import Floats
from bench_ot._support.files import atomic, suffix_of

SIDE, FRAME_SIDE = 768, 384  # pixels


def suffixes(on_surface: bool, has_frames: bool) -> list[str]:
    found = [".csv", ".npy", ".png", *[".gif"] * has_frames]
    if on_surface:
        found += [*neuro.GIFTI, *neuro.MGH, *[neuro.CURV, ".ply"] * (not has_frames)]
    return found


def check_library(path: Path) -> None:
    """Raises before any work is done if the format's library is missing."""
    if suffix_of(path) == ".ply":
        polygons.library()
    elif suffix_of(path) in (*neuro.GIFTI, *neuro.MGH, neuro.CURV):
        neuro.library()


def _draw(path: Path, frames: Floats, cost: Cost) -> None:
    from PIL import Image

    view = canvas.of(cost, SIDE if len(frames) == 1 else FRAME_SIDE)
    assert view is not None
    pictures = [canvas.coloured(view.painted(frame), view.shading) for frame in frames]
    if suffix_of(path) == ".gif":
        writers.write_animation(path, list(map(Image.fromarray, pictures)))
    else:
        with atomic(path) as file:
            Image.fromarray(np.hstack(pictures)).save(file, "PNG")


def write(path: Path, masses: Floats, cost: Cost, labels: Labels) -> None:
    """`masses` is one measure, or has a row for each frame. A table has a column for each."""
    suffix, frames = suffix_of(path), np.atleast_2d(masses)
    if suffix in (".png", ".gif"):
        _draw(path, frames, cost)
    elif suffix == ".csv":
        writers.write_masses(path, masses.T, writers.Style(names=labels.targets))
    elif suffix == ".npy":
        names = ((),) * (masses.ndim - 1) + labels.targets if labels.targets else ()
        writers.write_masses(path, masses, writers.Style(names=names))
    elif suffix == ".ply":
        assert isinstance(cost, Surface)
        density = masses / canvas.areas_of(cost)
        rgb = canvas.coloured(density / (density.max() or 1.0), np.full(len(masses), 0.8))
        with atomic(path) as file:
            polygons.write_ply(file, cost.vertices, cost.faces, masses, rgb)
    else:
        with atomic(path) as file:
            neuro.write_values(file, suffix, frames, labels.structure)
