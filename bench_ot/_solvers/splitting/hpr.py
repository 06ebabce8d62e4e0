"""Halpern-Peaceman-Rachford splitting (Zhang, Yuan and Sun, 2022), with HPR-LP's restarts."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.splitting.dense_state import DenseState, Snapshot, SplittingMethod, needs
from bench_ot._support.arrays import Floats

# It restarts when the step has shrunk to SUFFICIENT of its first length, or to NECESSARY of it and
# then grown, or when LONG of all steps so far have passed since the last restart.
SUFFICIENT, NECESSARY, LONG = 0.2, 0.6, 0.2
NEGLIGIBLE = 1e-12


def _norm(*parts: Floats) -> float:
    return math.sqrt(sum(float(np.vdot(part, part)) for part in parts))


class _Halpern:
    """The iterate W consists of the kernels' n x k states and a barycenter's `masses`.

    The primal point is max(W, 0), and the dual one is (u + v, e) / sigma.
    """

    def __init__(self, state: DenseState) -> None:
        self._state, task = state, state.task
        self._is_barycenter = task.beta is None
        task.meter.charge(1)
        size = math.hypot(*(_norm(state.weighted_costs(a)) for a in range(task.m))) or 1.0
        totals = np.ones(1) if task.beta is None else task.beta
        self._sigma = self._first_sigma = _norm(*state.mu, totals) / size
        self._u, self._v = [0 * mu for mu in state.mu], np.zeros((task.m, task.k))
        self._e = np.zeros(task.k)
        self._start_at([np.zeros(part.state.shape) for part in state.parts], np.zeros(task.k), 1.0)

    def _start_at(self, plans: list[Floats], masses: Floats, stretch: float) -> None:
        """Restarts at this primal point and the current dual one, with sigma times `stretch`."""
        state, self._sigma = self._state, self._sigma * stretch
        state.task.meter.charge(1)
        self._u, self._v, self._e = (
            [stretch * u for u in self._u],
            stretch * self._v,
            stretch * self._e,
        )
        self._row_sums, self._column_sums = [], np.empty_like(self._v)
        for a, part in enumerate(state.parts):
            costs = self._sigma * state.weighted_costs(a)
            part.state[:] = plans[a] + self._u[a][:, None] + self._v[a] - costs
            part.set_anchor()
            reflected = np.abs(part.state) - costs
            self._row_sums.append(reflected.sum(axis=1))
            self._column_sums[a] = reflected.sum(axis=0)
        self._masses = self._anchor = masses + self._e
        self._origin, self.age = (plans, masses, self._u, self._v, self._e), 0

    def step(self) -> float:
        """Takes a step, and returns its length before the averaging with the anchor."""
        state, sizes = self._state, np.abs(self._masses)
        state.task.meter.charge(1)
        self._u, self._v, wanted = state.fit(self._row_sums, self._column_sums, sizes)
        self.age += 1
        share, squares = 1 / (self.age + 1), 0.0
        for a, part in enumerate(state.parts):
            scale = self._sigma * state.task.weights[a]
            squares += part.halpern_step(self._u[a], self._v[a], scale, share)
        self._row_sums, self._column_sums = [x.row_sums for x in state.parts], state.column_sums
        if self._is_barycenter:
            self._e = wanted - sizes
            reflected = sizes + 2 * self._e
            squares += _norm(reflected - self._masses) ** 2
            self._masses = reflected + share * (self._anchor - reflected)
        return math.sqrt(squares)

    def primal(self) -> tuple[list[Floats], Floats]:
        return [np.maximum(x.state, 0.0) for x in self._state.parts], np.maximum(self._masses, 0.0)

    def snapshot(self) -> tuple[Floats, list[Floats]]:
        return self._v / (self._sigma * self._state.task.weights[:, None]), self.primal()[0]

    def restart(self, plans: list[Floats], masses: Floats) -> None:
        """Sigma becomes the ratio of how far the primal and the dual point have come."""
        old_plans, old_masses, u, v, e = self._origin
        primal = _norm(*map(np.subtract, plans, old_plans), masses - old_masses)
        moves = zip(map(np.subtract, self._u, u), self._v - v, strict=True)
        dual = _norm(*(du[:, None] + dv for du, dv in moves), self._e - e) / self._sigma
        has_moved = min(primal, self._first_sigma * dual) > NEGLIGIBLE
        self._start_at(
            plans, masses, (primal / dual if has_moved else self._first_sigma) / self._sigma
        )


@dataclass(frozen=True)
class Hpr(SplittingMethod):
    name = "hpr"
    needs = needs(6)
    period: int = tunable(25, [10, 25, 50, 100, 150])

    def steps(self, state: DenseState) -> Iterator[Snapshot]:
        halpern, first, last = _Halpern(state), math.inf, math.inf
        for step in itertools.count(1):
            primal = None if step % self.period else halpern.primal()
            length = halpern.step()
            if halpern.age == 1:
                first, last = length, math.inf
            yield halpern.snapshot
            if primal:
                has_turned = last < length <= NECESSARY * first
                if length <= SUFFICIENT * first or has_turned or halpern.age >= LONG * step:
                    halpern.restart(*primal)
                last = length
