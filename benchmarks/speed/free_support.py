"""A race on a free support, from one start to the best objective that POT reaches."""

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
from benchmarks.speed.rows import TOL

INNER_ITERATIONS, ITERATIONS, STRIDE, LIMIT = (30, 100, 300, 1000), 100, 5, 15.0


class Race:
    """POT's adapter solves each transport fully. It is faster with few inner iterations."""

    def __init__(self, dimension: int) -> None:
        self._problem = inputs.free_support(dimension)
        self._free = formulation_of(self._problem)
        reached = (point for inner in INNER_ITERATIONS for point in self._descent(inner))
        self._goal, self._inner, self._iterations = min(reached)

    def _objective(self, support: Floats) -> float:
        costs = (bo.PointCloud(x, support) for x in self._problem.clouds)
        transports = (bo.Transport(None, None, cost, eta=self._problem.eta) for cost in costs)
        return np.mean([converged(bo.solve(x, tol=TOL, threads=1)).objective for x in transports])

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
            yield self._objective(support + self._free.mean), inner, iterations
            if seconds > LIMIT:
                return

    def pot(self) -> Call:
        return partial(self._moved, self._free.support, self._inner, self._iterations)

    def ours(self, tol: float = TOL) -> Any:
        return partial(bo.solve, self._problem, tol=tol, threads=1)

    def ours_to_pots_objective(self) -> Call:
        for call in map(self.ours, np.geomspace(1e-2, 1e-6, 13)):
            if self._objective(call().support) <= self._goal:
                return call
        raise RuntimeError("POT found a better stationary point")
