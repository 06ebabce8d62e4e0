"""Races on a free support, from one start to the best objective that POT reaches."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import bench_ot as bo
from bench_ot._problems.problem import formulation_of
from bench_ot._support.arrays import Floats
from benchmarks.clock import Call
from benchmarks.installed import converged
from benchmarks.speed import inputs
from benchmarks.speed.rows import TOL, Row, Run

INNER_ITERATIONS, ITERATIONS, STRIDE, LIMIT = (30, 100, 300, 1000), 100, 5, 15.0


def _objective(problem: Any, support: Floats) -> float:
    pairs = zip(problem.masses, problem.clouds, strict=True)
    transports = (
        bo.Transport(a, None, bo.PointCloud(x, support), eta=problem.eta) for a, x in pairs
    )
    return np.mean([converged(bo.solve(x, tol=TOL, threads=1)).objective for x in transports])


class Race:
    """POT's adapter solves each transport fully. It is faster with few inner iterations."""

    def __init__(self, dimension: int) -> None:
        self._problem = inputs.free_support(dimension)
        self._free = formulation_of(self._problem)
        reached = (point for inner in INNER_ITERATIONS for point in self._descent(inner))
        self._goal, self._inner, self._iterations = min(reached)

    def _moved(self, support: Floats, inner: int, iterations: int) -> Floats:
        from ot.bregman import free_support_sinkhorn_barycenter as find

        options = {"numItermax": iterations, "numInnerItermax": inner, "stopThr": -1}
        with warnings.catch_warnings(action="ignore"):
            return find(
                self._free.centred, self._free.measures, support, self._problem.eta, **options
            )

    def _descent(self, inner: int) -> Iterator[tuple[float, int, int]]:
        support, seconds = self._free.support, 0.0
        for iterations in range(STRIDE, ITERATIONS + 1, STRIDE):
            started, support = time.perf_counter(), self._moved(support, inner, STRIDE)
            seconds += time.perf_counter() - started
            if not np.isfinite(support).all():
                return
            yield _objective(self._problem, support + self._free.mean), inner, iterations
            if seconds > LIMIT:
                return

    def pot(self) -> Call:
        return partial(self._moved, self._free.support, self._inner, self._iterations)

    def ours(self, tol: float = TOL) -> Any:
        return partial(bo.solve, self._problem, tol=tol, threads=1)

    def ours_to_pots_objective(self) -> Call:
        for call in map(self.ours, np.geomspace(1e-2, 1e-6, 13)):
            if _objective(self._problem, call().support) <= self._goal:
                return call
        raise RuntimeError("POT found a better stationary point")


class ExactRace:
    """At eta = 0. POT stops by its own rule, and our answer must be at least as good as its."""

    def __init__(self, size: int, support: int, dimension: int, clustered: bool = False) -> None:
        options = {"size": size, "support": support, "dimension": dimension, "inputs": 5}
        self._problem = bo.make_problem("free-support", eta=0, **options)
        if clustered:
            rng = np.random.default_rng(0)
            centres = rng.normal(size=(5, 8, dimension))[:, rng.integers(0, 8, size)]
            clouds = list(rng.normal(centres, 0.05))
            masses = list(rng.lognormal(size=(5, size)))
            self._problem = bo.FreeBarycenter(clouds, size=support, eta=0, masses=masses)
        free = formulation_of(self._problem)
        from ot.lp import free_support_barycenter

        self._find = partial(free_support_barycenter, free.centred, free.measures, free.support)
        started, support = time.perf_counter(), self._find()
        self._seconds = time.perf_counter() - started
        self._goal = _objective(self._problem, support + free.mean)

    def pot(self) -> Call:
        """A long run is not made again."""
        return self._find if self._seconds < 2 else partial(Run, self._seconds)

    def ours(self, solver: str) -> Call:
        call = partial(bo.solve, self._problem, solver, threads=1)
        if converged(call()).objective > self._goal * (1 + 1e-9):
            raise RuntimeError("POT found a better stationary point")
        return call


def _exact_row(size: int, support: int, dimension: int, clustered: bool = False) -> Row:
    label = f"five of {size:,} in {dimension}-D onto {support}"
    return Row(
        f"free support at eta 0, {label}{', clusters of unequal masses' * clustered}",
        {"": partial(ExactRace, size, support, dimension, clustered)},
        {f"`{name}`": partial(ExactRace.ours, solver=name) for name in ("auto", "fixed-point")},
        {"POT": ExactRace.pot},
    )


EXACT_ROWS = [
    _exact_row(2000, 500, 2),
    _exact_row(2000, 500, 10),
    _exact_row(800, 200, 3, clustered=True),
    _exact_row(100, 20, 2),
]
