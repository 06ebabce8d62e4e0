"""Problem families on triangle meshes. A docstring's first line is shown to users."""

import math

import numpy as np

from bench_ot._geometry.surfaces.surface import Surface
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.problem import Problem
from bench_ot._support.arrays import Floats, Indices, integer


def sphere_mesh(size: int) -> tuple[Floats, Indices]:
    """Returns the vertices and faces of a Fibonacci lattice on the unit sphere."""
    from scipy.spatial import ConvexHull

    turns = np.arange(integer(size, "a sphere's size", minimum=4))
    heights, angles = 1 - (2 * turns + 1) / size, turns * math.pi * (3 - math.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    vertices = np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], axis=1)
    return vertices, ConvexHull(vertices).simplices


def sphere_bumps(size: int = 2500, eta: float = 2e-2, seed: int = 0, inputs: int = 4) -> Problem:
    """Barycenter of bumps in one half of a sphere's mesh, under the squared geodesic distance."""
    rng, surface = np.random.default_rng(seed), Surface(*sphere_mesh(size))
    centres = rng.normal(size=(inputs, 3))
    centres[:, 2] = 0.5 + np.abs(centres[:, 2])
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    widths = rng.uniform(0.1, 0.25, (inputs, 1))
    densities = np.exp((centres @ surface.vertices.T - 1) / widths**2)
    return Barycenter(densities * surface.areas, surface, eta=eta)
