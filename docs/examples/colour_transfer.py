"""Gives one photograph the colours of another: `python colour_transfer.py OUT.jpg`.

The photographs ship with scikit-image: NASA's (public domain) and Rachel Michetti's (CC0).
"""

import sys

import numpy as np
from PIL import Image
from skimage import data

import bench_ot as bo

LEVELS = 32


def colour_cells(photograph):
    return np.ravel_multi_index((photograph // (256 // LEVELS)).reshape(-1, 3).T, (LEVELS,) * 3)


def transfer(source, palette):
    cells = [colour_cells(photograph) for photograph in (source, palette)]
    a, b = (np.bincount(cell, minlength=LEVELS**3) / len(cell) for cell in cells)
    # A plan between two colour cubes would have a billion entries; it is never built.
    result = bo.solve(bo.Transport(a, b, bo.Grid((LEVELS,) * 3), eta=2e-3), tol=1e-4)
    positions = np.indices((LEVELS,) * 3).reshape(3, -1).T / (LEVELS - 1)
    shifts = (result.barycentric_map() - positions) * (256 - 256 // LEVELS)
    return (source + shifts[cells[0]].reshape(source.shape)).clip(0, 255).astype(np.uint8)


if __name__ == "__main__":
    source, palette = data.astronaut()[:400], data.coffee()
    strip = Image.fromarray(np.hstack([source, palette, transfer(source, palette)]))
    strip.reduce(2).save(sys.argv[1])
