"""The rows that time a barycenter on a cortex, from the mesh's arrays to the answer."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

import bench_ot as bo
from bench_ot._bench.families.packaged import packaged
from bench_ot._support.arrays import Floats, Indices
from benchmarks.clock import Call
from benchmarks.installed import converged
from benchmarks.speed.rows import TOL, Row, Run, Unavailable

BLUR, WIDTH, INPUTS = 4.0, 8.0, 4  # lengths are in millimetres
ETA = 2 * BLUR**2


class Case(NamedTuple):
    vertices: Floats
    faces: Indices
    measures: Floats


def _edges(faces: Indices) -> tuple[Indices, Indices]:
    """Returns each edge's ends, and the edges of each face."""
    ends = np.sort(np.stack([faces, np.roll(faces, -1, axis=1)], axis=2), axis=2)
    edges, numbers = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    return edges, numbers.reshape(-1, 3)


def _lengths(vertices: Floats, faces: Indices) -> sparse.csr_array:
    i, j = _edges(faces)[0].T
    lengths = np.linalg.norm(vertices[i] - vertices[j], axis=1)
    one_way = sparse.csr_array((lengths, (i, j)), (len(vertices),) * 2)
    return one_way + one_way.T


def _subdivided(vertices: Floats, faces: Indices) -> tuple[Floats, Indices]:
    edges, middles = _edges(faces)
    middles += len(vertices)
    corners = np.stack([faces, middles, np.roll(middles, 1, axis=1)], axis=2).reshape(-1, 3)
    return np.vstack([vertices, vertices[edges].mean(axis=1)]), np.vstack([corners, middles])


def cortex(within: float, seed: int = 0, subdivisions: int = 0) -> Case:
    """Bumps on the left white surface of fsaverage5, centred within some distance of one vertex."""
    import nibabel

    try:
        path = packaged("nilearn", "nilearn", "datasets/data/fsaverage5/white_left.gii.gz")
    except ValueError as absent:
        raise Unavailable(str(absent)) from None
    vertices, faces = nibabel.load(path).agg_data()
    vertices, rng = vertices.astype(np.float64), np.random.default_rng(seed)
    around = dijkstra(_lengths(vertices, faces), indices=rng.integers(len(vertices)))
    centres = rng.choice(np.flatnonzero(around < within), INPUTS, replace=False)
    for _ in range(subdivisions):
        vertices, faces = _subdivided(vertices, faces)
    bumps = np.exp(-((dijkstra(_lengths(vertices, faces), indices=centres) / WIDTH) ** 2) / 2)
    return Case(vertices, faces, bumps / bumps.sum(axis=1, keepdims=True))


def _ours(case: Case) -> Call:
    def call() -> Run:
        problem = bo.Barycenter(case.measures, bo.Surface(case.vertices, case.faces), eta=ETA)
        return Run(passes=converged(bo.solve(problem, tol=TOL, threads=1, max_seconds=600)).passes)

    return call


def _paths_and_pot(case: Case) -> Call:
    """POT's plain method is far quicker than its others. Capping the cost keeps it from NaN."""
    from ot.bregman import barycenter

    def call() -> None:
        cost = dijkstra(_lengths(case.vertices, case.faces))
        np.minimum(np.square(cost, out=cost), 600 * ETA, out=cost)
        with warnings.catch_warnings(action="error", category=UserWarning):
            found = barycenter(case.measures.T, cost, ETA, stopThr=TOL, numItermax=1000)
        if not abs(found.sum() - 1) < 10 * TOL:
            raise RuntimeError("POT found no barycenter")

    return call


ROWS = [
    Row(
        "cortex of 10,242 vertices, four bumps within 30 mm of a point",
        {"": partial(cortex, 30.0)},
        {"": _ours},
        {"shortest paths and POT": _paths_and_pot},
    ),
    Row(
        "cortex of 10,242 vertices, four bumps anywhere",
        {f"seed {seed}": partial(cortex, np.inf, seed) for seed in range(3)},
        {"": _ours},
    ),
    Row(
        "cortex of 163,842 vertices, four bumps within 30 mm of a point",
        {"": partial(cortex, 30.0, subdivisions=2)},
        {"": _ours},
    ),
]
