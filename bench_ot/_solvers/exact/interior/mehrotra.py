"""One predictor-corrector step (Mehrotra 1992), with correctors of centrality (Gondzio 1996)."""

from typing import NamedTuple

import numpy as np

from bench_ot._solvers.exact.interior.normal_equations import NormalEquations
from bench_ot._support.arrays import Floats

CORRECTORS, BAND = 2, 10.0  # they aim to keep each product x s within this factor of its target
LEAST_CENTRING, MOST_CENTRING = 1e-4, 0.9
LONG_STEP = 0.9  # such a step needs no corrector
TO_BOUNDARY = 0.95  # a step goes at least this share of the way


class Changes(NamedTuple):
    """Of the masses, the slacks, and the row and column potentials."""

    x: Floats
    s: Floats
    f: Floats
    g: Floats


class _Direction(NamedTuple):
    changes: Changes
    primal: float  # the longest steps that keep x and s positive
    dual: float

    def lengths(self, factor: float = 1.0, extra: float = 0.0) -> tuple[float, float]:
        return min(factor * self.primal + extra, 1.0), min(factor * self.dual + extra, 1.0)


def _longest_step(values: Floats, changes: Floats) -> float:
    return 1 / max(-float((changes / values).min()), 1e-9)


def step(
    equations: NormalEquations, mu: Floats, x: Floats, s: Floats, residual: Floats, barrier: Floats
) -> Changes:
    """On the central path x s is in proportion to `barrier`. `equations` are factorised at x / s.

    `residual` is the part of each reduced cost that s lacks.
    """
    gap, drift = x @ s, x / s * residual

    def towards(aim: Floats) -> _Direction:
        """Newton's direction, in which x + dx = aim - ds x / s."""
        feasible, rises, f, g = equations.project(aim - drift, mu)
        dx, ds = feasible - x, residual - rises
        return _Direction(Changes(dx, ds, f, g), _longest_step(x, dx), _longest_step(s, ds))

    def products(changes: Changes, primal: float, dual: float) -> Floats:
        return (x + primal * changes.x) * (s + dual * changes.s)

    best = towards(0 * x)
    predicted = products(best.changes, *best.lengths()).sum()
    centring = np.clip((predicted / gap) ** 2, LEAST_CENTRING, MOST_CENTRING)
    target = centring * gap / barrier.sum() * barrier
    best = towards(aim := (target - best.changes.x * best.changes.s) / s)
    for _ in range(CORRECTORS):
        if min(best.lengths()) > LONG_STEP:
            break
        further = products(best.changes, *best.lengths(1.5, 0.1))
        change = np.clip(further, target / BAND, BAND * target) - further
        corrected = towards(aim := aim + np.maximum(change, -BAND * target) / s)
        if sum(corrected.lengths()) < 1.01 * sum(best.lengths()):
            break
        best = corrected
    primal, dual = best.lengths(max(TO_BOUNDARY, 1 - 10 * centring))
    dx, ds, df, dg = best.changes
    return Changes(primal * dx, dual * ds, dual * df, dual * dg)
