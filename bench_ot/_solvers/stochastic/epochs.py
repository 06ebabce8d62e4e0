"""PDASGD's epochs on one task, a row or a mini-batch at a time."""

import math
from dataclasses import dataclass

import numpy as np

from bench_ot._kernels.steps.batch_epoch import BatchEpoch
from bench_ot._kernels.steps.discrete_sampler import DiscreteSampler
from bench_ot._kernels.steps.epoch import Epoch
from bench_ot._problems.capped_rows import CappedRows
from bench_ot._problems.penalised import Penalised
from bench_ot._problems.semi_dual import Linearisation
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unequal_mass import UnequalMass
from bench_ot._solvers.core.task import RunningMean, Task, drawn, rounding_slack
from bench_ot._solvers.stochastic.importance import Importance
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices


@dataclass(frozen=True)
class Steps:
    """One epoch's settings. With the defaults, it is an epoch of Algorithm 1."""

    rows: int
    tau1: float
    z: float
    y: float
    batch: int = 1
    tau2: float = 0.5
    unaveraged: float = 0.0  # the share of the epoch that the new snapshot leaves out
    longest: float = math.inf  # the most that a potential may move in one step

    @property
    def is_algorithm_one(self) -> bool:
        return self == Steps(self.rows, self.tau1, self.z, self.y)


def is_worse(trial: Sweep, state: Sweep) -> bool:
    return not trial.dual >= state.dual - 10 * rounding_slack(state.dual, state.v)


def row_chances(task: Task, rows: Floats) -> Floats:
    """How often each input's rows are drawn, if they have these masses.

    A row far below its cap is drawn more often than by its mass, so that its columns move.
    """
    if isinstance(task.formulation, CappedRows):
        return (rows + task.mu / task.mu.sum(axis=1, keepdims=True)) / 2
    return rows


class Epochs:
    """Runs a kernel's epochs from a snapshot, and adds their samples to the averaged output."""

    def __init__(self, task: Task, rng: np.random.Generator, mean: RunningMean | None) -> None:
        self._task, self._rng, self._mean = task, rng, mean
        self._kernel: Epoch | BatchEpoch | None = None
        self._start: Floats | None = None
        self.is_averaging = mean is not None
        self.importance: Importance | None = None

    def restart(self, v: Floats) -> None:
        """The next epoch starts from here, without momentum."""
        self._start = v

    def _kernel_for(self, steps: Steps, at: Sweep, linear: Linearisation) -> Epoch | BatchEpoch:
        task, is_unbalanced = self._task, isinstance(self._task.formulation, UnequalMass)
        is_lazy = steps.is_algorithm_one and self.importance is None and not is_unbalanced
        if self._kernel is None or isinstance(self._kernel, Epoch) != is_lazy:
            self._kernel = (
                Epoch(task.rows, task.balanced.constraint, at.v, task.eta)
                if is_lazy
                else BatchEpoch(task.rows, at.v, task.eta, task.threads)
            )
        if isinstance(self._kernel, BatchEpoch):
            if linear.constraint is not None:
                self._kernel.constrain(linear.constraint)
            if isinstance(task.formulation, Penalised):
                self._kernel.soften(linear.row_power, linear.softness, task.formulation.wanted(at))
            if isinstance(task.formulation, CappedRows):  # an epoch keeps the snapshot's levels
                self._kernel.cap(task.formulation.fills(at))
        if self._start is not None:
            self._kernel.restart(self._start)
            self._start = None
        return self._kernel

    def _drawn(self, count: int, linear: Linearisation) -> tuple[Indices, Floats | None]:
        task, rng = self._task, self._rng
        have_changed = bool(linear.row_power) or linear.pooled is not None
        if self.importance:
            draws, scales = self.importance.draw(rng, count)
            if have_changed:  # the rows' masses, since the sampler was made
                scales *= linear.rows.flat[draws] / self.importance.rows.flat[draws]
            return draws, scales
        if not have_changed:
            return task.draw(rng, count), None
        chances = row_chances(task, linear.rows)
        masses = (task.weights[:, None] * chances).ravel()
        rows = np.flatnonzero(masses)
        draws = drawn(DiscreteSampler(rows, masses[rows]), rng, count, task.threads)
        is_by_mass = chances is linear.rows
        return draws, None if is_by_mass else linear.rows.flat[draws] / chances.flat[draws]

    def run(self, at: Sweep, columns: Floats, steps: Steps) -> Sweep:
        """Runs one epoch from the snapshot `at`. `columns` scales each column's step."""
        task, rng, linear = self._task, self._rng, self._task.semi_dual.linearised(at)
        kernel, columns = self._kernel_for(steps, at, linear), columns / (1 + linear.softness)
        task.meter.charge(steps.rows / task.components)
        draws, scales = self._drawn(steps.rows, linear)
        sample_at, gradient = int(rng.integers(steps.rows)) if self._mean else -1, task.gradient(at)
        if isinstance(task.formulation, Penalised) and (normal := linear.constraint) is not None:
            # The constraint is curved, so an epoch moves in its tangent plane at the snapshot.
            gradient -= normal * ((normal * gradient).sum(axis=0) / np.square(normal).sum(axis=0))
        if isinstance(kernel, Epoch):
            sizes = steps.tau1, steps.z, steps.y
            snapshot, sample = kernel.run(
                at.v, at.row_lse, gradient, columns, sizes, draws, sample_at, deadline.poll
            )
        else:
            snapshot, sample = kernel.run(
                at.v, gradient, columns, steps, draws, scales, sample_at, deadline.poll
            )
        if self._mean and sample is not None:
            self._mean.add(1 / steps.tau1, sample)
        task.semi_dual.set_constants(at, snapshot)  # the steps would take epochs to find them
        return task.sweep(task.centre(snapshot) if isinstance(kernel, BatchEpoch) else snapshot)
