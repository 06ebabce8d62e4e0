"""`exact`: the optimum at eta = 0, by whichever method the problem's structure allows."""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from bench_ot._geometry.protocols import OnGrid
from bench_ot._solvers.auto import auto
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.needs import BOTH, PARTIAL, PARTIAL_BARYCENTER, Needs
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import (
    all_pairs,
    assignment,
    barycenter,
    graph_barycenter,
    graph_paths,
    grid_paths,
    integer_costs,
    line_barycenter,
    multiscale,
    on_a_line,
    partial,
    squared_grid,
)
from bench_ot._solvers.exact.transport_lp import PrimalDual, PrimalDuals, TransportLp
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs


def _transport(task: Task, beta: Floats, compiled: bool) -> PrimalDuals:
    geometry, init = task.geometry, task.eta * task.v0[0] if task.is_warm else None
    lp = TransportLp(geometry, task.mu[0], beta, task.meter, task.threads)
    is_partial = task.formulation.kind in PARTIAL
    if graph_paths.applies(geometry):
        return (yield from (graph_paths.solve_partial if is_partial else graph_paths.solve)(lp))
    if is_partial:
        return (yield from partial.solve(lp, init))
    if (curve := geometry.line or geometry.circle) and (optimum := on_a_line.solve(lp, curve)):
        return optimum
    if compiled and init is None and (optimum := all_pairs.optimum(task)):
        return optimum
    if isinstance(geometry, OnGrid) and np.array_equal(lp.a, beta) and geometry.is_symmetric():
        points = np.arange(len(beta))
        return PrimalDual(np.zeros(len(beta)), Pairs(points, points, beta))
    if (step := integer_costs.spacing(geometry)) and isinstance(geometry, OnGrid):
        if geometry.metric.is_squared_euclidean:
            return (yield from squared_grid.solve(task, lp, step**2, init))
        if grid_paths.applies(geometry):
            return (yield from grid_paths.solve(lp, geometry, step, init))
    may_assign = compiled and not multiscale.applies(lp)
    if may_assign and (optimum := (yield from assignment.solve(lp, init))):
        return optimum
    return (yield from multiscale.solve(lp, init))


@dataclass(frozen=True)
class Exact(BuiltIn):
    name = "exact"
    needs = Needs(
        (*BOTH, *PARTIAL, *PARTIAL_BARYCENTER, "free"),
        zero_eta=True,
        iterations=False,
        libraries=["highspy"],
        modules=("highspy", *auto.MODULES),
    )
    compiled: bool = True  # whether small problems and assignments have kernels of their own

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        formulation = task.formulation
        if formulation.has_barycenter and formulation.is_solved_by_sorting:
            yield line_barycenter.optimum(task)
            return
        steps: Generator[PrimalDual | barycenter.Answer, None, PrimalDual | barycenter.Answer]
        if task.beta is not None:
            steps = _transport(task, task.beta, self.compiled)
        elif formulation.has_exact_rows and graph_paths.applies(task.geometry):
            steps = graph_barycenter.solve(task)
        else:
            steps = barycenter.solve(task)
        while True:
            try:
                (g, plans), estimate = next(steps), math.inf
            except StopIteration as end:
                (g, plans), estimate = end.value, 0.0
            plans = [plans] if isinstance(plans, Pairs) else plans
            yield Iterate(potentials=g, plans=plans, estimate=estimate)
            if not estimate:
                return
