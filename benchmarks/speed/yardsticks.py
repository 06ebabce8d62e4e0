"""What a tracked kernel's workload takes in plain NumPy, and at the machine's own limits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench_ot._bench.families.synthetic import as_matrix
from bench_ot._kernels.core import algebra
from bench_ot._support.arrays import Floats
from benchmarks import clock
from benchmarks.installed import made
from benchmarks.speed import numpy_loops
from benchmarks.speed.rows import Contestant, Run
from benchmarks.workloads import KERNELS


def _sizes(name: str) -> tuple[Any, Floats, int]:
    """Its problem, its inputs as rows, and its number of passes."""
    problem = made(KERNELS[name].family)
    measures = np.array(getattr(problem, "measures", None) or [problem.a])
    return problem, measures.reshape(len(measures), -1), KERNELS[name].count


def _with_mass(problem: Any, mu: Floats) -> tuple[Floats, Floats]:
    """The cost's rows that an input has mass on, and those masses: we skip the others too."""
    rows = mu.any(axis=0)
    return problem.cost.block(0, mu.shape[1])[rows], mu[:, rows]


def numpy_ibp(name: str) -> clock.Call:
    problem, mu, passes = _sizes(name)
    ibp = partial(numpy_loops.ibp, points=mu.shape[1], weights=problem.weights, iterations=passes)
    if "dense=true" in KERNELS[name].family:
        cost, mu = _with_mass(problem, mu)

        def on_matrix() -> Floats:
            kernel = np.exp(cost / -problem.eta)
            return ibp(lambda x: x @ kernel.T, lambda x: x @ kernel, mu)

        return on_matrix
    side = problem.cost.shape[0]
    axis = np.exp(-as_matrix(type(problem.cost)(side)) / problem.eta)

    def blur(x: Floats) -> Floats:
        return (axis @ (x.reshape(-1, side) @ axis).reshape(-1, side, side)).reshape(x.shape)

    return partial(ibp, blur, blur, mu)


def numpy_pdasgd(name: str) -> clock.Call:
    """One epoch is timed, which is two passes, and has a draw for each row with mass."""
    problem, mu, passes = _sizes(name)
    cost, mu = _with_mass(problem, mu)
    costs = np.broadcast_to(cost, (len(mu), *cost.shape))
    plain = numpy_loops.PlainPdasgd(costs, mu, problem.weights, problem.eta)
    draws = np.random.default_rng(0).choice(mu.size, np.count_nonzero(mu), p=mu.ravel() / mu.sum())
    return lambda: Run(clock.seconds(lambda: plain.epoch(4, draws)) * passes / 2)


def _each(call: clock.Call, count: int) -> float:
    return min(clock.seconds(call) for _ in range(3)) / count


def limit(needs: Callable[[int, int], tuple[float, float, float]]) -> Contestant:
    """`needs` counts a pass's reads, multiply-adds and exps, from the rows with mass and all."""

    def enter(name: str) -> clock.Call:
        _, mu, passes = _sizes(name)
        reads, multiply_adds, exps = needs(mu.any(axis=0).sum(), mu.shape[1])
        square = np.random.default_rng(0).random((768, 768))
        stored, exponents = np.ones((int(reads) // 768 + 1, 768)), -square[:8].reshape(1, -1)

        def call() -> Run:
            seconds = reads * _each(lambda: stored @ square[0], stored.size)
            seconds += multiply_adds * _each(lambda: square @ square, 768**3)
            seconds += exps * _each(lambda: algebra.exp_rows(exponents, -700), exponents.size)
            return Run(seconds * len(mu) * passes)

        return call

    return enter
