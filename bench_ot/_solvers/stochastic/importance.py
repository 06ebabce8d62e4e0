"""Importance sampling of rows by their curvature, which is low if a row has one destination."""

import numpy as np

from bench_ot._kernels.steps.discrete_sampler import DiscreteSampler
from bench_ot._kernels.steps.row_sums import curvatures
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task, drawn
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices

BLUR = 3.0  # curvature is taken at this multiple of eta, to catch rows near a cell boundary
BY_MASS = 0.1  # the share of draws that ignore the curvature, which bounds the weights
LIGHTEST = 0.5  # in rows' masses; a lighter column is treated as if it had this mass
DEPTH = 20.0


class Importance:
    """It costs a pass to build. Curvature is divided by column mass, so light columns get draws."""

    def __init__(self, task: Task, state: Sweep) -> None:
        task.meter.charge(1)
        self.rows = task.semi_dual.linearised(state).rows
        masses = (task.weights[:, None] * self.rows).ravel()
        heaviest = (task.weights[:, None] * state.q).max(axis=0)
        preconditioner = 1 / (heaviest + LIGHTEST * (masses @ masses))
        blurred = task.rows, state.v / BLUR, task.mu, preconditioner, BLUR * task.eta
        scores = curvatures(*blurred, DEPTH, task.threads, deadline.poll).ravel()
        scores += max(BY_MASS * float(masses @ scores), 1e-3)
        total, rows = masses @ scores, np.flatnonzero(masses)
        self.column_steps = preconditioner / total  # the step that a single row may take
        self._sampler, self._threads = DiscreteSampler(rows, (masses * scores)[rows]), task.threads
        self._scales = total / scores

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Indices, Floats]:
        """Returns the draws, and the importance weights that make them unbiased."""
        draws = drawn(self._sampler, rng, count, self._threads)
        return draws, self._scales[draws]
