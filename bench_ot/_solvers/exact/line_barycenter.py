"""Exact barycenters on a line, where every input's plan is monotone."""

import math

import numpy as np

from bench_ot._geometry.line import Line
from bench_ot._kernels.exact import monotone, quantiles, staircase
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.task import Task
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, shaved
from bench_ot._support.pairs import Pairs


def _with_mass(line: Line, masses: Floats) -> tuple[Indices, Floats, Floats]:
    """An input's rows that have mass, in ascending order, with their places and masses."""
    deadline.poll()
    masses = line.x.arranged(masses)
    ranks = masses.nonzero()[0]
    return line.x.origins(ranks), line.x.places[ranks], masses[ranks]


def _on_a_fixed_support(task: Task, lines: list[Line]) -> Iterate:
    rows, places, masses = zip(*map(_with_mass, lines, task.mu), strict=True)
    _, y, unit, power = lines[0]
    inputs = np.cumsum([0, *map(len, rows)]), np.concatenate(places), np.concatenate(masses)
    merge = quantiles.Merge(*inputs, task.weights, y.places, power)
    q = merge.barycenter(deadline.poll)
    g, ranks = unit * merge.potentials(int(q.argmax())).T, q.nonzero()[0]
    columns, q, plans = y.origins(ranks), q[ranks] / q.sum(), []
    for own_rows, own_masses in zip(rows, masses, strict=True):
        deadline.poll()
        i, j, moved = staircase.merge(own_masses, q)
        plans.append(Pairs(own_rows[i], columns[j], moved))
    return Iterate(potentials=y.restored(g), plans=plans, estimate=0.0)


def _on_a_free_support(task: Task, lines: list[Line], shares: Floats) -> Iterate:
    """The problem's own support is the best, and is sorted. Only the transports are left."""
    y, potentials, plans = lines[0].y.places, [], []
    for rows, x, masses in map(_with_mass, lines, task.mu):
        i, j, moved, g = monotone.optimum(x, masses, y, shares, 2.0, math.inf, deadline.poll)
        potentials.append(shaved(g, shares))
        plans.append(Pairs(rows[i], j, moved))
    return Iterate(potentials=np.array(potentials), plans=plans, support=y[:, None], estimate=0.0)


def optimum(task: Task) -> Iterate:
    task.meter.charge(1 / task.n + 1 / task.k)
    lines = task.formulation.reduced.lines()
    if task.beta is None:
        return _on_a_fixed_support(task, lines)
    return _on_a_free_support(task, lines, task.beta)
