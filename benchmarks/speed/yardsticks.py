"""What a tracked kernel's workload takes in plain NumPy, and at the machine's own limits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bench_ot._data.synthetic import as_matrix
from bench_ot._kernels import algebra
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


def numpy_ibp(name: str) -> clock.Call:
    problem, mu, passes = _sizes(name)

    def on_matrix() -> Callable[[Floats], Floats]:
        kernel = np.exp(-problem.cost.block(0, mu.shape[1]) / problem.eta)
        return lambda x: x @ kernel

    def on_grid() -> Callable[[Floats], Floats]:
        side = problem.cost.shape[0]
        axis = np.exp(-as_matrix(type(problem.cost)(side)) / problem.eta)
        return lambda x: (axis @ (x.reshape(-1, side) @ axis).reshape(-1, side, side)).reshape(
            x.shape
        )

    kernel = on_matrix if "dense=true" in KERNELS[name].family else on_grid
    return lambda: numpy_loops.ibp(kernel(), mu, problem.weights, passes)


def numpy_pdasgd(name: str) -> clock.Call:
    """One epoch is timed, which is two passes."""
    problem, mu, passes = _sizes(name)
    costs = np.broadcast_to(as_matrix(problem.cost), (*mu.shape, mu.shape[1]))
    plain = numpy_loops.PlainPdasgd(costs, mu, problem.weights, problem.eta)
    draws = np.random.default_rng(0).choice(mu.size, mu.size, p=mu.ravel() / mu.sum())
    return lambda: Run(clock.seconds(lambda: plain.epoch(4, draws)) * passes / 2)


def _each(call: clock.Call, count: int) -> float:
    return min(clock.seconds(call) for _ in range(3)) / count


def limit(needs: Callable[[int], tuple[float, float, float]]) -> Contestant:
    """`needs` gives the reads, multiply-adds and exps of one input's pass over so many points."""

    def enter(name: str) -> clock.Call:
        _, mu, passes = _sizes(name)
        reads, multiply_adds, exps = needs(mu.shape[1])
        square = np.random.default_rng(0).random((768, 768))
        stored, exponents = np.ones((int(reads) // 768 + 1, 768)), -square[:8].reshape(1, -1)

        def call() -> Run:
            seconds = reads * _each(lambda: stored @ square[0], stored.size)
            seconds += multiply_adds * _each(lambda: square @ square, 768**3)
            seconds += exps * _each(lambda: algebra.exp_rows(exponents, -700), exponents.size)
            return Run(seconds * len(mu) * passes)

        return call

    return enter
