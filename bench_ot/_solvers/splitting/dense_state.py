"""The splitting methods' n x k state for each input, and how they report their iterates."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from bench_ot._kernels.steps.splitting import Splitting
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.needs import BOTH, Needs, finite_cost, room_for_arrays, rows_on_demand
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

# A report copies the plans and costs a pass, so reports come at growing intervals.
REPORT_STEPS, REPORT_GROWTH = 10, 1.05

Snapshot = Callable[[], tuple[Floats, list[Floats]]]
"""Gives the column potentials, and each input's plan on its rows with mass."""


def _room(copies: float, formulation: Formulation) -> str | None:
    return room_for_arrays(formulation, (copies + 4) * len(formulation.measures))


def needs(copies: float, kinds: Sequence[str] = BOTH) -> Needs:
    """`copies` counts the method's own n x k arrays, without its reports' and the referee's."""
    finite, room = finite_cost("it needs a finite cost"), partial(_room, copies)
    return Needs(kinds, [rows_on_demand, finite, room], zero_eta=True, cold_start=kinds)


class DenseState:
    """Rows without mass are left out, and negative costs are raised to 0."""

    def __init__(self, task: Task) -> None:
        self.task, self.lowest = task, min(task.geometry.range[0], 0.0)
        self.rows = [np.flatnonzero(mu) for mu in task.mu]
        self.mu = [mu[rows] for mu, rows in zip(task.mu, self.rows, strict=True)]
        self.row_counts = np.array([float(len(rows)) for rows in self.rows])
        self.parts = [
            Splitting(task.rows, a, rows, self.lowest, task.threads)
            for a, rows in enumerate(self.rows)
        ]

    def weighted_costs(self, a: int) -> Floats:
        return self.task.weights[a] * (self.task.geometry.matrix(a)[self.rows[a]] - self.lowest)

    @property
    def column_sums(self) -> Floats:
        return np.array([part.column_sums for part in self.parts])

    def fit(
        self, row_sums: Sequence[Floats], column_sums: Floats, masses: Floats | None = None
    ) -> tuple[list[Floats], Floats, Floats]:
        """Projects plans with these sums, and a barycenter's `masses`, onto the equalities.

        Returns what to add to each row and to each column, and the common column sums.
        """
        k, shares = self.task.k, 1 / self.row_counts
        u = [(mu - sums) / k for mu, sums in zip(self.mu, row_sums, strict=True)]
        columns, wanted = column_sums + np.array([[x.sum()] for x in u]), self.task.beta
        if wanted is None:
            assert masses is not None
            wanted = (masses + (1 - masses.sum()) / k + shares @ columns) / (1 + shares.sum())
        return u, (wanted - columns) * shares[:, None], wanted

    def full(self, a: int, plan: Floats) -> Floats:
        full = np.zeros((self.task.n, self.task.k))
        full[self.rows[a]] = plan
        return full


class SplittingMethod(BuiltIn):
    """The dual value is not monotone, so each report has the best potentials so far."""

    def steps(self, state: DenseState) -> Iterator[Snapshot]:
        """After each step, yields a function that reads the current iterate."""
        raise NotImplementedError

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        state, best, highest, due = DenseState(task), task.v0, -math.inf, REPORT_STEPS
        for step, snapshot in zip(itertools.count(1), self.steps(state)):
            if step < due:
                continue
            due, (g, plans) = max(step + REPORT_STEPS, int(step * REPORT_GROWTH)), snapshot()
            task.meter.charge(1)
            if (value := task.formulation.exact_dual(g := task.centre(g)).value) > highest:
                best, highest = g, value
            yield Iterate(
                potentials=best, plans=list(itertools.starmap(state.full, enumerate(plans)))
            )
