"""Partial transport, balanced by a dummy row and column (Caffarelli and McCann, 2010)."""

from collections.abc import Callable

import numpy as np

from bench_ot._geometry.matrices.bordered import Bordered
from bench_ot._plans.rerouted import Infeasible
from bench_ot._problems.caps import marginal_price
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import any_cost
from bench_ot._solvers.exact.transport_lp import PrimalDual, PrimalDuals, TransportLp, mapped
from bench_ot._support.arrays import Floats


def as_balanced(task: Task, caps: Floats) -> tuple[TransportLp, Callable[[PrimalDual], PrimalDual]]:
    """Returns the balanced problem, and a function that maps its solutions back."""
    # Mass between the two dummies would let more real mass move. This cost makes that a loss.
    low, spread = task.geometry.loose_range[0], task.geometry.typical_spread
    corner = max(-2 * low, 0.0) + (spread or abs(low) or 1.0)
    geometry, a, b = Bordered.around(task.geometry, task.mu[0], caps, corner)
    total = a.sum()

    def read(solution: PrimalDual) -> PrimalDual:
        g, plan = solution.g[: task.k], geometry.within(solution.plan)
        return PrimalDual(g - g.max(), plan.holding(total * plan.values))

    return TransportLp(geometry, a / total, b / total, task.meter, task.threads), read


def solve(task: Task, caps: Floats) -> PrimalDuals:
    (lp, read), start = as_balanced(task, caps), None
    if task.is_warm:
        g = task.eta * task.v0[0]
        level = marginal_price(task.mu[0], task.geometry.c_transform(g[None])[0])
        start = np.append(g, -level)[: len(lp.b)]
    try:
        return (yield from mapped(any_cost.solve(lp, start), read))
    except Infeasible as error:
        raise Infeasible(error.stranded * (task.mu.sum() + caps.sum() - 1)) from None
