"""Reads fixtures/acceptance.txt, so that no test takes a solver's own word for what it solves."""

from pathlib import Path

import numpy as np

import bench_ot as bo
from tests import oracles

_LINES = (Path(__file__).parent / "fixtures/acceptance.txt").read_text().splitlines()
(_, *FORMS), *_ROWS = (line.split() for line in _LINES if not line.startswith("#"))
TABLE = {solver: dict(zip(FORMS, cells, strict=True)) for solver, *cells in _ROWS}
LETTERS = {
    bo.Transport: "T",
    bo.Barycenter: "B",
    bo.DebiasedBarycenter: "D",
    bo.FreeBarycenter: "F",
    bo.UnbalancedTransport: "U",
    bo.UnbalancedBarycenter: "V",
    bo.PartialTransport: "P",
    bo.PartialBarycenter: "Q",
}


def form_of(problem):
    if isinstance(problem, bo.FreeBarycenter):
        return "free"
    is_cloud = "Cloud" in type(problem.cost).__name__
    if isinstance(problem.cost, bo.Grid):
        return "grid" if problem.cost.metric == "sqeuclidean" else "cityblock"
    first, *others = oracles.matrices(problem)
    if not all(np.array_equal(first, other) for other in others):
        return "samples" if is_cloud else "several"
    if np.isinf(first).any():
        return "forbidden"
    if first.shape[0] != first.shape[1]:
        return "clouds" if is_cloud else "rectangle"
    return "cloud" if is_cloud else "matrix"


def accepts(solver, problem):
    letter = LETTERS[type(problem)]
    cell = TABLE[solver.split(":")[0]][form_of(problem)]
    return (letter if problem.eta else letter.lower()) in cell
