"""Prices all pairs of a barycenter, whatever method solves it on a list of them.

Row potentials f give each input the c-transform g = min_i C_ij - f_i. Where the weighted sum of the
g is negative, the dual is infeasible, and that column needs its best pairs. A method's own column
potentials would not do: they are arbitrary where there is no mass.
"""

import numpy as np

from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, Indices, Mask, weighted_sum
from bench_ot._support.pairs import Pairs


class Pricing:
    """It sees only the rows in `has_mass`. The values of its pairs are their costs."""

    def __init__(self, task: Task, has_mass: Mask) -> None:
        self._task, self.has_mass, self._transposed = task, has_mass, task.geometry.transposed()

    def with_mass(self, lists: list[Pairs]) -> list[Pairs]:
        return [pairs.where(self.has_mass[a, pairs.rows]) for a, pairs in enumerate(lists)]

    def by_rows(self, g: Floats, count: int) -> tuple[Floats, list[Pairs]]:
        """Returns the c-transform of g, and each row's best pairs."""
        task = self._task
        task.meter.charge(1)
        found = [task.geometry.cheapest(a, g[a], count, task.threads) for a in range(task.m)]
        f = np.where(self.has_mass, [each.minima for each in found], 0.0)
        return f, self.with_mass([each.pairs for each in found])

    def by_columns(
        self, f: Floats, count: int, columns: Indices | None = None
    ) -> tuple[Floats, list[Pairs]]:
        """Returns the c-transform of f and the best pairs, at these columns or else at all."""
        task, f, part = self._task, np.where(self.has_mass, f, -np.inf), self._transposed
        if columns is None:
            columns = np.arange(task.k)
        else:
            part = part.select(np.arange(task.m), columns, None)
        task.meter.charge(len(columns) / task.k)
        minima, lists = zip(
            *(part.cheapest(a, f[a], count, task.threads) for a in range(task.m)), strict=True
        )
        return np.array(minima), self.with_mass([Pairs(i, columns[j], c) for j, i, c in lists])

    def c_transform(self, f: Floats) -> Floats:
        self._task.meter.charge(1)
        return self._transposed.c_transform(np.where(self.has_mass, f, -np.inf))


def lower_bound(f: Floats, g: Floats, mu: Floats, weights: Floats) -> float:
    """Bounds the optimum, given that g is the c-transform of f."""
    return float(weights @ weighted_sum(mu, f) + (weights @ g).min())


def tidied(g: Floats, weights: Floats, barycenter: Floats) -> Floats:
    """Returns g without its free constants, and with large values capped."""
    means = g @ barycenter
    g = g - (means - weights @ means)[:, None]
    return np.minimum(g, -(weights @ np.minimum(g, 0.0)) / weights[:, None])
