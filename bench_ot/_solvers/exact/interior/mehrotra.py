"""One predictor-corrector step (Mehrotra 1992), with correctors of centrality (Gondzio 1996)."""

from typing import NamedTuple, Protocol

import numpy as np

from bench_ot._solvers.exact.interior.normal_equations import Projection
from bench_ot._support.arrays import Floats

CORRECTORS, BAND = 2, 10.0  # they aim to keep each product x s within this factor of its target
LEAST_CENTRING, MOST_CENTRING = 1e-4, 0.9
LONG_STEP = 0.9  # such a step needs no corrector
TO_BOUNDARY = 0.95  # a step goes at least this share of the way


class Equations(Protocol):
    def factorise(self, scalings: Floats, damping: Floats) -> None: ...

    def project(self, masses: Floats, mu: Floats) -> Projection: ...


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


class Point(NamedTuple):
    """An iterate, with the weights that steer its step. Each array runs over the pairs."""

    x: Floats
    s: Floats
    residual: Floats  # the part of the reduced cost that s lacks
    barrier: Floats  # on the central path, x s is in proportion to it
    proximal: Floats  # the weight of dx^2 / 2, which bounds the scalings (Friedlander, Orban 2012)


def step(equations: Equations, mu: Floats, point: Point, damping: Floats) -> Changes:
    x, s, residual, barrier, proximal = point
    gap, scalings = x @ s, x / (s + proximal * x)
    equations.factorise(scalings, damping)
    fixed = x - scalings * (s + residual)

    def towards(aim: Floats) -> _Direction:
        """Newton's direction, in which x s + x ds + s dx = aim."""
        feasible, rises, f, g = equations.project(fixed + scalings * aim / x, mu)
        dx = feasible - x
        ds = residual - rises + proximal * dx
        return _Direction(Changes(dx, ds, f, g), _longest_step(x, dx), _longest_step(s, ds))

    def products(changes: Changes, primal: float, dual: float) -> Floats:
        return (x + primal * changes.x) * (s + dual * changes.s)

    best = towards(0 * x)
    predicted = products(best.changes, *best.lengths()).sum()
    centring = np.clip((predicted / gap) ** 2, LEAST_CENTRING, MOST_CENTRING)
    target = centring * gap / barrier.sum() * barrier
    best = towards(aim := target - best.changes.x * best.changes.s)
    for _ in range(CORRECTORS):
        if min(best.lengths()) > LONG_STEP:
            break
        further = products(best.changes, *best.lengths(1.5, 0.1))
        change = np.clip(further, target / BAND, BAND * target) - further
        corrected = towards(aim := aim + np.maximum(change, -BAND * target))
        if sum(corrected.lengths()) < 1.01 * sum(best.lengths()):
            break
        best = corrected
    primal, dual = best.lengths(max(TO_BOUNDARY, 1 - 10 * centring))
    dx, ds, df, dg = best.changes
    return Changes(primal * dx, dual * ds, dual * df, dual * dg)
