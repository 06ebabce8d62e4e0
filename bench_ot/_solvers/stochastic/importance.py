"""Draws rows by their curvature, so that none is wasted on a row whose destination is settled."""

import numpy as np

from bench_ot._kernels.steps.discrete_sampler import DiscreteSampler
from bench_ot._kernels.steps.row_sums import curvatures
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task, drawn
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices

BLUR = 3.0  # times eta: rows that are near a boundary now may be on it soon
BY_MASS = 0.1  # the share of draws that ignore the curvature, which bounds their scales
LIGHTEST = 0.5  # rows' worth of mass; a lighter column gets no more attention
DEPTH = 20.0


class Importance:
    """Costs a pass. A column's curvature counts over its mass, so light columns get draws."""

    def __init__(self, task: Task, point: Sweep) -> None:
        task.meter.charge(1)
        self.rows = task.row_wise.response(point).rows
        masses = (task.weights[:, None] * self.rows).ravel()
        heaviest = (task.weights[:, None] * point.q).max(axis=0)
        metric = 1 / (heaviest + LIGHTEST * (masses @ masses))
        blurred = task.rows, point.v / BLUR, task.mu, metric, BLUR * task.eta
        scores = curvatures(*blurred, DEPTH, task.threads, deadline.poll).ravel()
        scores += max(BY_MASS * float(masses @ scores), 1e-3)
        total, rows = masses @ scores, np.flatnonzero(masses)
        self.column_steps = metric / total  # that a single row may take
        self._urn, self._threads = DiscreteSampler(rows, (masses * scores)[rows]), task.threads
        self._scales = total / scores

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Indices, Floats]:
        """With the scales that make each draw unbiased."""
        draws = drawn(self._urn, rng, count, self._threads)
        return draws, self._scales[draws]
