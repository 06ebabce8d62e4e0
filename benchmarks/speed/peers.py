"""Other libraries, each at its best.

Where one has an adapter, it is timed as in any comparison: the engine finds its fastest setting and
its least number of iterations, and the referee checks the answer.
"""

import bisect
import importlib
import itertools
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

import bench_ot as bo
from bench_ot._engine import driver
from bench_ot._engine.goal import Goal
from bench_ot._engine.run import Settings
from bench_ot._solvers import registry
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.needs import TRANSPORT, Needs
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats
from benchmarks.clock import Call
from benchmarks.speed import differentiation
from benchmarks.speed.inputs import Digits, Divergence, ImagePair, Stack
from benchmarks.speed.rows import TOL, Contestant, Run, Unavailable

KEOPS = Path(sys.prefix) / "keops"  # see the Makefile
REGOT = [
    f"regot:method={x}" for x in ["splr", "ssns", "sparse_newton", "lbfgs_dual", "newton", "bcd"]
]
SAMPLED_PAIRS = 150


def _runs(problem: Any, solver: Any, limit: float, tol: float) -> Iterator[Run]:
    """Its contest's last call, and then replays of that. None at all if it breaks down."""
    solver = registry.resolve(solver)
    if (package := registry.needs_of(solver).package) is not None:
        importlib.import_module(package.module)  # to be absent is not to fail
    entry = problem, solver, Goal.of(problem, tol, max_seconds=limit), Settings(comparing=True)
    outcome = driver.run(*entry)
    if (facts := outcome.info).status == "max_seconds":
        yield from itertools.repeat(Run(facts.seconds, is_cut_short=True))
    if facts.status != "converged":
        print(f"{facts.solver} on {problem}: {facts.status}. {facts.message}", file=sys.stderr)
        return
    yield Run(facts.seconds)
    while True:
        timing = driver.replay(*entry, outcome.recording)
        yield Run(timing.marks[-1] if timing else facts.seconds)


def library(*solvers: Any, limit: float, tol: float = TOL) -> Contestant:
    """The fastest of these. Each may take as long as the best before it, or `limit`."""

    def enter(problem: Any) -> Call | dict[str, Call]:
        best, least = {}, math.inf
        for solver in solvers:
            runs = _runs(problem, solver, min(least, limit), tol)
            if (first := next(runs, None)) is None:
                continue
            # A call is not interrupted, so one may converge after its limit.
            seconds = math.inf if first.is_cut_short else first.seconds
            if seconds < least or not best:
                best, least = itertools.chain([first], runs).__next__, seconds
        return best

    return enter


@dataclass(frozen=True)
class PotOnClouds(Restarted):
    """Two settings that the adapter lacks: float32, and levelled costs, which underflow less."""

    name, needs = "pot-on-clouds", Needs(TRANSPORT)
    dtype: Literal["float32", "float64"] = "float32"
    costs: Literal["plain", "levelled"] = "plain"

    def variants(self, task: Task) -> Sequence[Self]:
        return [self, replace(self, costs="levelled")]

    def prepare(self, task: Task, iterations: int) -> Callable[[], bo.Iterate]:
        import ot

        arrays = task.mu[0], task.beta, task.geometry.sources, task.geometry.targets, task.eta
        a, b, x, y, eta = map(getattr(np, self.dtype), arrays)
        options = {"numItermax": iterations, "stopThr": -1, "log": True, "warn": False}

        def call() -> bo.Iterate:
            cost, minima = ot.dist(x, y), 0.0
            if self.costs == "levelled":
                cost -= cost.min(axis=1, keepdims=True)
                cost -= (minima := cost.min(axis=0))
            log = ot.sinkhorn(a, b, cost, eta, **options)[1]
            if log["niter"] < iterations - 1:
                raise FloatingPointError("POT broke down, and gave its last finite values")
            return bo.Iterate(potentials=task.eta * np.log(log["v"], dtype=float) + minima)

        return call


# Not the adapter, which is handed a small cloud's matrix, while we are charged for ours.
POT_ON_CLOUDS = PotOnClouds(), PotOnClouds("float64")


def emd2(problem: Any) -> Call:
    """It is charged for `ot.dist` on clouds, and is given any other matrix."""
    import ot

    a, b, cost = problem.a.ravel(), problem.b.ravel(), problem.cost
    if not isinstance(cost, bo.PointCloud):
        matrix = cost.block(0, a.size)
        return lambda: Run(optimum=ot.emd2(a, b, matrix, numItermax=2**40, check_marginals=False))
    if cost.x.shape[1] == 1:
        return lambda: Run(optimum=ot.emd2_1d(cost.x, cost.y, a, b))
    return lambda: Run(optimum=ot.emd2(a, b, ot.dist(cost.x, cost.y), numItermax=2**40))


def gridot(side: int | None = None) -> Contestant:
    """A ready program, as docs/speed.md describes it; on the same images at `side`, if given."""

    def enter(pair: ImagePair) -> Call:
        if not (program := os.environ.get("BENCH_OT_GRIDOT")):
            raise Unavailable("BENCH_OT_GRIDOT does not name a program")
        a, b = ImagePair(pair.group, side or pair.side).pixels
        pixels = np.array([a, -b], np.int64).tobytes()

        def call() -> Run:
            answer = subprocess.check_output([program, str(len(a))], input=pixels)
            seconds, total = map(float, answer.split())
            return Run(seconds, optimum=None if side else total / a.sum())

        return call

    return enter


def _pot_on_each(problems: Sequence[Any], weight: float = 1.0) -> Call:
    if problems[0].eta:
        calls = list(map(library("pot", limit=10), problems))
        return lambda: Run(weight * sum(call().seconds for call in calls))
    calls = list(map(emd2, problems))

    def loop() -> Run:
        started, total = time.perf_counter(), sum(call().optimum for call in calls)
        return Run(weight * (time.perf_counter() - started), optimum=total if weight == 1 else None)

    return loop


def pot_in_a_loop(case: Stack | Digits) -> Call:
    if isinstance(case, Digits):
        return _pot_on_each(*case.sample(SAMPLED_PAIRS))
    return _pot_on_each(case.problems())


def least_budgets(stack: Stack, prepare: Callable[[str, int], Call]) -> dict[str, Call]:
    """In each precision, with the fewest iterations, to 3%, that solve every problem."""

    def is_enough(dtype: str, iterations: int) -> bool:
        plans = np.asarray(prepare(dtype, iterations)(), float)
        errors = np.abs(plans.sum(2) - stack.a).sum(1) + np.abs(plans.sum(1) - stack.b).sum(1)
        return errors.max() <= TOL

    budgets, found = np.unique(np.geomspace(1, 5000, 288).round().astype(int)).tolist(), {}
    for dtype in ("float32", "float64"):
        place = bisect.bisect_left(budgets, True, key=partial(is_enough, dtype))
        if place < len(budgets):
            found[dtype] = prepare(dtype, budgets[place])
    return found


def solve_batch(stack: Stack) -> dict[str, Call]:
    import ot
    import torch

    def prepare(dtype: str, iterations: int) -> Call:
        a, b, costs = (torch.tensor(x.astype(dtype)) for x in (stack.a, stack.b, stack.costs))
        options = {"max_iter": iterations, "tol": 0.0, "method": "sinkhorn", "grad": "detach"}
        return lambda: ot.solve_batch(costs, stack.eta, a, b, **options).plan

    return least_budgets(stack, prepare)


def ott_vmap(stack: Stack) -> dict[str, Call]:
    import jax
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    jax.config.update("jax_enable_x64", True)

    def prepare(dtype: str, iterations: int) -> Call:
        arrays = [jax.numpy.asarray(x, dtype) for x in (stack.a, stack.b, stack.costs)]
        counts = dict.fromkeys(["min_iterations", "max_iterations", "inner_iterations"], iterations)

        def plan(a: Any, b: Any, cost: Any) -> Any:
            return solve(Geometry(cost, epsilon=stack.eta), a, b, lse_mode=False, **counts).matrix

        compiled = jax.jit(jax.vmap(plan)).lower(*arrays).compile()
        return lambda: compiled(*arrays).block_until_ready()

    return least_budgets(stack, prepare)


def ott_gradient(case: Divergence) -> dict[str, Call]:
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    def loss(in_logs: bool, x: Floats, y: Floats) -> Any:
        options = {"epsilon": case.eta, "solve_kwargs": {"lse_mode": in_logs}}
        return sinkhorn_divergence(PointCloud, x, y, **options)[0]

    calls = {f"lse_mode={x}": differentiation.in_jax(partial(loss, x), case) for x in (True, False)}
    return {name: call for name, call in calls.items() if call().error < 0.05}


def geomloss(case: Divergence, *, value_only: bool = False) -> dict[str, Call]:
    os.environ["PYTHONPATH"] = str(KEOPS)  # its builds run Python
    sys.path.append(str(KEOPS))
    import pykeops  # noqa: F401
    from geomloss import SamplesLoss

    def enter(backend: str) -> Call:
        half = SamplesLoss("sinkhorn", p=2, blur=(case.eta / 2) ** 0.5, backend=backend)
        return differentiation.in_torch(lambda x, y: 2 * half(x, y), case, value_only=value_only)

    # The other two visit every pair, and take over ten times as long on 10,000 points.
    backends = ["multiscale", *["tensorized", "online"] * (len(case.x) <= 1000)]
    return {backend: enter(backend) for backend in backends}
