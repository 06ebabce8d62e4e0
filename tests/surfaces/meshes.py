"""Meshes whose geodesic distances are known. The large ones are just too large for a matrix."""

from functools import cache

import numpy as np

import bench_ot as bo
from bench_ot._bench.families.surfaces import sphere_mesh

SIZE, ETA = 2100, 0.04


def sheet(xs, ys):
    vertices = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1).reshape(-1, 2)
    numbers = np.arange(len(vertices)).reshape(len(xs), -1)
    a, b, c, d = (
        x.ravel() for x in (numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:])
    )
    return vertices, np.r_[np.c_[a, b, c], np.c_[a, c, d]]


def rolled(points):
    """Rolls a flat mesh into most of a tube, which keeps its distances but not its chords."""
    angles = 5.5 * points[:, 0] / np.ptp(points[:, 0])
    radius = np.ptp(points[:, 0]) / 5.5
    return np.c_[radius * np.cos(angles), radius * np.sin(angles), points[:, 1]]


@cache
def sphere():
    return bo.Surface(*sphere_mesh(SIZE))


def great_circles(x, y):
    return np.arccos((x @ y.T).clip(-1, 1)) ** 2


def bump(angle, width=0.2, least=0.0):
    """Masses around a point of a great circle, without those below a share of the largest."""
    centre = np.array([np.cos(angle), 0.6 * np.sin(angle), 0.8 * np.sin(angle)])
    masses = np.exp((sphere().vertices @ centre - 1) / width**2)
    masses *= masses >= least
    return masses / masses.sum()
