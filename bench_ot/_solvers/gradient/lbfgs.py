"""SciPy's L-BFGS on the semi-dual, in variables scaled by the square root of each column's mass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unequal_mass import UnequalMass
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import BOTH, UNEQUAL_MASS, Needs
from bench_ot._solvers.core.options import tunable
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats
from bench_ot._support.deadline import BudgetSpent


class _EnoughSweeps(Exception):
    pass


class _Objective:
    """Gives SciPy -dual and its gradient, and keeps the best iterate seen."""

    def __init__(self, task: Task, sweeps: int) -> None:
        self._task, self._left = task, sweeps - 1
        self.best = task.sweep(task.v0)

    def recentre(self) -> None:
        """Moves the origin of the variables and of the value to the best iterate."""
        self._origin = self._latest = self.best
        self._value = 0.0
        wanted = self.best.target
        self._scale = 1 / np.sqrt(np.outer(self._task.weights, wanted + 1e-3 / len(wanted)))

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        task, state = self._task, self._origin
        if x.any():
            if self._left <= 0:
                raise _EnoughSweeps
            self._left -= 1
            state = task.sweep(task.centre(state.v + self._scale * x.reshape(state.v.shape)))
        change = self._latest.dual - state.dual
        if abs(change) < 1e-11 * (1 + abs(state.dual)):
            # Near the optimum the difference is only rounding, so the trapezoid rule replaces it.
            gradient = (self._gradient(state) + self._gradient(self._latest)) / 2
            change = float(np.vdot(gradient, state.v - self._latest.v))
        self._latest, self._value = state, self._value + change
        if state.residual < self.best.residual or state.dual > self.best.dual + 1e-6:
            self.best = state
        return self._value, (self._scale * self._gradient(state)).ravel()

    def stop_if_rescaling_is_due(self, _: Floats) -> None:
        """A barycenter's column masses are not known in advance, so its scaling goes stale."""
        now, then = (state.target + 1e-3 / self._task.k for state in (self.best, self._origin))
        if np.abs(np.log(now / then)).max() > 2:
            raise StopIteration

    def _gradient(self, state: Sweep) -> Floats:
        if isinstance(self._task.formulation, UnequalMass):
            return self._task.gradient(state)
        return self._task.weights[:, None] * (state.q - state.target)

    def bounds(self) -> Any:
        from scipy.optimize import Bounds

        if (highest := self._task.formulation.highest_potential) == np.inf:
            return None
        return Bounds(ub=((highest - self._origin.v) / self._scale).ravel())


@dataclass(frozen=True)
class Lbfgs(Restarted):
    name = "lbfgs"
    needs = Needs(BOTH + UNEQUAL_MASS, blas_threads=False, libraries=["scipy"])
    memory: int = tunable(5, [3, 5, 10, 20, 40])
    imports = ("scipy.optimize",)

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        from scipy.optimize import minimize

        def call() -> Iterate:
            objective, previous = _Objective(task, iterations), None
            unlimited = {"ftol": 0, "gtol": 0, "maxiter": iterations, "maxfun": iterations}
            options = {"maxcor": self.memory, **unlimited}
            try:
                while objective.best is not previous:  # a failed line search is worth a restart
                    previous = objective.best
                    objective.recentre()
                    start = np.zeros(task.v0.size)
                    check = objective.stop_if_rescaling_is_due
                    minimize(
                        objective,
                        start,
                        jac=True,
                        bounds=objective.bounds(),
                        method="L-BFGS-B",
                        callback=check,
                        options=options,
                    )
            except (_EnoughSweeps, BudgetSpent):
                pass
            return task.iterate(objective.best)

        return call
