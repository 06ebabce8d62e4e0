"""Partial transport, balanced by a dummy row and column (Caffarelli and McCann, 2010)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from bench_ot._geometry.matrices.bordered import Bordered
from bench_ot._plans.rerouted import Infeasible
from bench_ot._problems.caps import marginal_price
from bench_ot._solvers.exact import any_cost
from bench_ot._solvers.exact.transport_lp import (
    PrimalDual,
    PrimalDuals,
    TransportLp,
    completed,
    mapped,
)
from bench_ot._support.arrays import Floats


def as_balanced(capped: TransportLp) -> tuple[TransportLp, Callable[[PrimalDual], PrimalDual]]:
    """Returns the balanced problem, and a function that maps its solutions back.

    The masses of `capped` are the caps of a plan of mass 1.
    """
    # Mass between the two dummies would let more real mass move. This cost makes that a loss.
    low, spread = capped.geometry.loose_range[0], capped.geometry.typical_spread
    corner = max(-2 * low, 0.0) + (spread or abs(low) or 1.0)
    geometry, a, b = Bordered.around(capped.geometry, capped.a, capped.b, corner)
    total = a.sum()

    def read(solution: PrimalDual) -> PrimalDual:
        g, plan = solution.g[: len(capped.b)], geometry.within(solution.plan)
        return PrimalDual(g - g.max(), plan.holding(total * plan.values))

    return capped._replace(geometry=geometry, a=a / total, b=b / total), read


@contextmanager
def in_own_units(capped: TransportLp) -> Iterator[None]:
    """Turns the stranded mass of the balanced problem into that of the partial one."""
    try:
        yield
    except Infeasible as error:
        raise Infeasible(error.stranded * (capped.a.sum() + capped.b.sum() - 1)) from None


def solve(capped: TransportLp, init: Floats | None) -> PrimalDuals:
    lp, read = as_balanced(capped)
    if init is not None:
        level = marginal_price(capped.a, capped.geometry.c_transform(init[None])[0])
        init = np.append(init, -level)[: len(lp.b)]
    with in_own_units(capped):
        return (yield from mapped(any_cost.solve(lp, init), read))


def optimum(capped: TransportLp, init: Floats | None) -> PrimalDual:
    return completed(solve(capped, init))
