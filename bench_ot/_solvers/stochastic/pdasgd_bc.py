"""PDASGD-BC (Xie, Luo and Huo): accelerated, variance-reduced steps on the semi-dual."""

import itertools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bench_ot._kernels.epoch import Epoch
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Run
from bench_ot._solvers.core.needs import BARYCENTER, Needs, rows_on_demand
from bench_ot._solvers.core.options import Output, tunable
from bench_ot._solvers.core.task import RunningMean, Task, rounding_slack
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, log_sum_exp

STEPS = [0.33, 0.5, 0.7, 1, 1.5]
LARGEST_COLUMN_STEP = 1e3
SETTLED_RESIDUAL, REFRESH_EPOCHS = 0.03, 8  # near the solution, the column steps hardly change


class _Epochs:
    """Runs the kernel's epochs from a snapshot, and feeds the averaged output."""

    def __init__(self, task: Task, rng: np.random.Generator, length: int, output: str) -> None:
        self.kernel = Epoch(task.rows, task.balanced.constraint, task.v0, task.eta)
        self.mean = RunningMean.if_wanted(task, output)
        self._task, self._rng, self._length = task, rng, length

    def run(self, at: Sweep, columns: Floats, tau1: float, z_step: float, y_step: float) -> Sweep:
        task = self._task
        draws = task.draw(self._rng, self._length)
        sample_at = int(self._rng.integers(self._length)) if self.mean else -1
        snapshot, sample = self.kernel.run(
            at.v,
            at.row_lse,
            task.gradient(at),
            columns,
            (tau1, z_step, y_step),
            draws,
            sample_at,
            deadline.poll,
        )
        if self.mean and sample is not None:
            self.mean.add(1 / tau1, sample)
        return task.sweep(snapshot)


@dataclass(frozen=True)
class PdasgdBc(BuiltIn):
    name = "pdasgd-bc"
    needs = Needs(BARYCENTER, [rows_on_demand])
    steps: Literal["tuned", "practised", "analysed"] = "tuned"
    output: Output = "last"
    step: float = tunable(1.0, STEPS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps != "tuned" and self.step != type(self).step:
            raise ValueError(f"{self.name}'s option step applies to steps=tuned only")

    def _epoch_length(self, task: Task) -> int:
        return task.components

    def _column_steps(self, task: Task, point: Sweep) -> Floats:
        """Each column's mass over its curvature bound sum_i mu_i p_ij^2: a pass at eta / 2."""
        row_potentials = 2 * task.row_potentials(point) - np.where(task.mu > 0, task.log_mu, 0.0)
        log_squares = 2 * point.v + task.at(task.eta / 2).column_lse(row_potentials)
        log_steps = log_sum_exp(point.log_q.T) - log_sum_exp(log_squares.T)
        return np.exp(np.minimum(log_steps[:, 0], math.log(LARGEST_COLUMN_STEP)))

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        epochs = _Epochs(task, rng, self._epoch_length(task), self.output)
        return self._tuned(task, epochs) if self.steps == "tuned" else self._published(task, epochs)

    def _published(self, task: Task, epochs: _Epochs) -> Run:
        z_share = 15.0 if self.steps == "practised" else 0.5
        point, columns = task.sweep(task.v0), np.ones(task.k)
        for epoch in itertools.count():
            yield task.iterate(point, epochs.mean)
            tau1 = 2 / (epoch + 4)
            point = epochs.run(point, columns, tau1, z_share / (9 * tau1), 1 / 9)

    def _tuned(self, task: Task, epochs: _Epochs) -> Run:
        point, step, age = task.sweep(task.v0), self.step, 0
        for epoch in itertools.count():
            yield task.iterate(point, epochs.mean)
            if epoch % REFRESH_EPOCHS == 0 or (age > 0 and point.residual > SETTLED_RESIDUAL):
                columns = self._column_steps(task, point)
            tau1 = 2 / (age + 4)
            trial = epochs.run(point, columns, tau1, step / tau1, step)
            worse = not trial.dual >= point.dual - 10 * rounding_slack(point.dual, point.v)
            overshot = np.vdot(task.gradient(trial), trial.v - point.v) > 0
            if worse and age == 0:  # without momentum to blame, the step is too long
                step /= 2
            if not worse:
                point = trial
                step = min(self.step, 1.05 * step)
            age += 1
            if worse or (overshot and not epochs.mean):
                epochs.kernel.restart(point.v)
                age = 0
