"""The dual in both potentials, which the accelerated primal-dual methods minimise.

Its variable is one (m, n + k) array: the row potentials u, then the column potentials v. Gradients
are taken in the inner product that is weighted by the inputs' weights.
"""

import numpy as np

from bench_ot._solvers.core.task import Task, rounding_slack
from bench_ot._support.arrays import Floats, kl_divergence, log_sum_exp


def origin(task: Task) -> Floats:
    u = np.zeros_like(task.mu)
    if task.is_warm:
        u = np.where(task.mu > 0, task.row_potentials(task.sweep(task.v0)), 0.0)
    return np.hstack([u, task.v0])


def inner(task: Task, x: Floats, y: Floats) -> float:
    return float(task.weights @ np.einsum("aj,aj->a", x, y))


class DualPoint:
    """The value and gradient at x, and its normalised plan's marginals. It costs one pass."""

    def __init__(self, task: Task, x: Floats) -> None:
        self._task, self.x = task, x
        u, self.v = x[:, : task.n], x[:, task.n :]
        has_mass = task.mu > 0
        masked = np.where(has_mass, u, -np.inf)
        log_r, log_c = task.marginals(masked, self.v)
        log_mass = log_sum_exp(log_r)
        self.u = masked - log_mass
        log_r, self._log_c = log_r - log_mass, log_c - log_mass
        self._row_excess = np.where(has_mass, log_r, 0.0) - np.where(has_mass, task.log_mu, 0.0)
        columns = np.exp(self._log_c)
        wanted = task.balanced.column_target(columns)
        self.gradient = np.hstack([np.exp(log_r) - task.mu, columns - wanted])
        self.value = float(task.weights @ (log_mass[:, 0] - (u * task.mu).sum(axis=1)))
        self.value -= task.balanced.linear_term(self.v)
        self.slack = rounding_slack(self.value, x)

    def column_step(self) -> tuple[Floats, float]:
        """Returns the step that minimises exactly in v, and by how much it lowers the value."""
        return self._task.balanced.column_step(self._log_c)

    def best_block(self) -> tuple[Floats, float]:
        """Minimises exactly in u or in v, whichever has the larger gradient."""
        task, x = self._task, self.x.copy()
        rows, columns = self.gradient[:, : task.n], self.gradient[:, task.n :]
        if inner(task, rows, rows) >= inner(task, columns, columns):
            x[:, : task.n] -= self._row_excess
            return x, float(task.weights @ kl_divergence(task.mu, self._row_excess))
        step, decrease = self.column_step()
        x[:, task.n :] += step
        return x, max(decrease, 0.0)
