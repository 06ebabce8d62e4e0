"""The objective of a free support and its gradient, from one transport for each input."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.clouds.cloud import CloudGeometry
from bench_ot._geometry.cost import cost_of
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._problems.free import FreeFormulation
from bench_ot._problems.transport import TransportFormulation
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.progress import silently_solved
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

LEAST_TOL = 1e-13
STORED_CHANNELS = 6  # this many products with a stored kernel take as long as recomputing it


def rise_of_costs(old: Floats, new: Floats, means: Floats) -> Floats:
    """How each point's mean cost changes as it moves. Its potential changes by about as much."""
    step = new - old
    return np.einsum("jd,jd->j", step, 2 * (old - means) + step)


class Placement(NamedTuple):
    support: Floats
    potentials: Floats  # (m, k), in the cost's units
    means: Floats  # (m, k, d), of what each input sends to each point
    moves: Floats  # to the weighted mean of those: the gradient, times -k / 2
    objective: float
    marginal_error: float
    support_residual: float

    @property
    def tol(self) -> float:
        """The next transports need be no more accurate than the support is."""
        wanted = policy.TRANSPORT_TOL_SHARE * self.support_residual
        return max(min(wanted, policy.TRANSPORT_FIRST_TOL), LEAST_TOL)

    def iterate(self) -> Iterate:
        estimate = self.marginal_error + self.support_residual
        return Iterate(potentials=self.potentials, support=self.support, estimate=estimate)


class Transports:
    def __init__(self, task: Task, solve: Callable[[Task], Iterates]) -> None:
        assert isinstance(task.formulation, FreeFormulation)
        self._task, self._solve, self._formulation = task, solve, task.formulation

    def _solved(
        self, index: int, support: Floats, start: Floats | None, tol: float
    ) -> tuple[Floats, Floats, float, float]:
        task, free = self._task, self._formulation
        x, masses = free.centred[index], free.measures[index]
        cost = cost_of(CloudGeometry(x, support, SQEUCLIDEAN))
        formulation = TransportFormulation(masses, None, cost, task.eta)
        reduced = formulation.reduced
        init = None if start is None else reduced.warm_start(start)
        part = task.for_subproblem(formulation, reduced.n / task.components, init)
        g = silently_solved(self._solve(part), tol, policy.TRANSPORT_STEPS)
        state = part.sweep(g / task.eta)
        x, means = x[reduced.rows], np.empty_like(support)
        if x.shape[1] <= STORED_CHANNELS and state.q.min() > 0:
            sums = [part.plan_product(state, axis[None], transpose=True)[0] for axis in x.T]
            means[reduced.columns] = (sums / state.q).T
        else:
            u = part.row_potentials(state)[0]
            means[reduced.columns] = part.operator.transposed.row_means(u, x, task.eta)[1]
        value = task.eta * state.dual + formulation.offsets_value(reduced.offsets)
        return formulation.full_potentials(g), means, value, state.residual

    def at(self, support: Floats, near: Placement | None, tol: float) -> Placement:
        """Its transports start from those of a placement nearby, if there is one."""
        task, free, weights, found = self._task, self._formulation, self._task.weights, []
        for a, index in enumerate(free.reduced.inputs.tolist()):
            start = task.eta * task.v0[a] if task.is_warm else None
            if near:
                start = near.potentials[a] + rise_of_costs(near.support, support, near.means[a])
            found.append(self._solved(index, support.copy(), start, tol))
        potentials, means, values, errors = map(np.array, zip(*found, strict=True))
        moves = np.tensordot(weights, means, 1) - support
        metrics = float(weights @ values), float(weights @ errors), free.outer.residual(moves)
        return Placement(support, potentials, means, moves, *metrics)

    def first(self) -> Placement:
        assert self._task.support is not None
        return self.at(self._task.support, None, policy.TRANSPORT_FIRST_TOL)
