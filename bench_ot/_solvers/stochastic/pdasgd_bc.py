"""PDASGD-BC (Xie, Luo and Huo): accelerated, variance-reduced steps on the semi-dual."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import (
    BARYCENTER,
    PARTIAL_BARYCENTER,
    UNBALANCED_BARYCENTER,
    Needs,
    balanced_only,
    rows_on_demand,
)
from bench_ot._solvers.core.options import Output, tunable
from bench_ot._solvers.core.task import RunningMean, Task
from bench_ot._solvers.stochastic import many_rows, subsampling, tuned_steps
from bench_ot._solvers.stochastic.epochs import Epochs, Steps
from bench_ot._support.arrays import Floats, integer

STEPS = [0.33, 0.5, 0.7, 1, 1.5]


@dataclass(frozen=True)
class PdasgdBc(BuiltIn):
    name = "pdasgd-bc"
    solves: ClassVar[tuple[str, ...]] = BARYCENTER + UNBALANCED_BARYCENTER + PARTIAL_BARYCENTER
    steps: Literal["tuned", "practised", "analysed"] = "tuned"
    output: Output = "last"
    step: float = tunable(1.0, STEPS)
    batch: int | Literal["auto"] = "auto"

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        published = balanced_only("its published steps and averaged plans need exact marginals")
        is_published = self.steps != "tuned" or self.output != "last"
        return Needs(self.solves, [rows_on_demand, *[published] * is_published])

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch != "auto":
            integer(self.batch, f'{self.name}\'s option batch, unless it is "auto",')
        for option in ("step", "batch"):
            if self.steps != "tuned" and getattr(self, option) != getattr(type(self), option):
                raise ValueError(f"{self.name}'s option {option} applies to steps=tuned only")

    def _published_rows(self, task: Task) -> int:
        return task.components

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        run = self._tuned if self.steps == "tuned" else self._published
        return run(task, rng, RunningMean.if_wanted(task, self.output))

    def _published(
        self, task: Task, rng: np.random.Generator, mean: RunningMean | None
    ) -> Iterates:
        z_share = 15.0 if self.steps == "practised" else 0.5
        epochs, rows = Epochs(task, rng, mean), self._published_rows(task)
        state, columns = task.sweep(task.v0), np.ones(task.k)
        for epoch in itertools.count():
            yield task.iterate(state, mean)
            tau1 = 2 / (epoch + 4)
            state = epochs.run(state, columns, Steps(rows, tau1, z_share / (9 * tau1), 1 / 9))

    def snapshots(
        self, task: Task, rng: np.random.Generator, v: Floats, mean: RunningMean | None = None
    ) -> Iterator[Sweep]:
        """Yields the snapshots of the tuned steps, starting from v."""
        batch = None if self.batch == "auto" else self.batch
        is_tall = batch != 1 and subsampling.rows_per_column(task) >= many_rows.TALL
        steps = many_rows if is_tall else tuned_steps
        return steps.sweeps(task, Epochs(task, rng, mean), task.sweep(v), self.step, batch)

    def _tuned(self, task: Task, rng: np.random.Generator, mean: RunningMean | None) -> Iterates:
        v = task.v0
        for sample in () if task.is_warm else subsampling.growing_samples(task, rng):
            v = (yield from subsampling.settled(sample, self.snapshots(sample, rng, v))).v
        for state in self.snapshots(task, rng, v, mean):
            yield task.iterate(state, mean)
