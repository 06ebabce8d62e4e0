"""Sinkhorn's iteration (1967)."""

from dataclasses import dataclass

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.needs import PARTIAL, TRANSPORT, UNBALANCED, Needs, balanced_only
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


def sinkhorn_steps(task: Task, state: Sweep | None = None) -> Iterates:
    state = state or task.sweep(task.v0)
    while True:
        yield task.iterate(state)
        state = task.sweep(state.v + state.step)


def _unshifted_steps(task: Task, formulation: UnbalancedFormulation) -> Iterates:
    """The scaling iteration of Chizat et al. (2018), in which v's constant converges slowly."""
    state = task.sweep(task.v0)
    while True:
        yield Iterate(potentials=task.eta * state.v, estimate=formulation.unshifted_residual(state))
        state = task.sweep(state.v + formulation.unshifted_step(state))


def _over_relaxed_step(potential: Floats, excess: Floats, masses: Floats, omega: float) -> Floats:
    """Shrinks omega until the step keeps 1% of the Sinkhorn step's gain (Thibault et al.)."""
    capped = np.clip(excess, -300.0, 300.0)
    removed = np.expm1(capped)
    sinkhorn_gain = np.vdot(masses, removed - capped)
    for _ in range(10):
        gain = np.vdot(masses, removed - np.expm1((1 - omega) * capped) - omega * capped)
        if gain >= 0.01 * sinkhorn_gain:
            return potential - omega * excess
        omega = (1 + omega) / 2
    return potential - excess


@dataclass(frozen=True)
class Sinkhorn(BuiltIn):
    name = "sinkhorn"
    omega: float = 1.0

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        over_relaxed = balanced_only("its over-relaxation is safeguarded for exact marginals only")
        return Needs(TRANSPORT + UNBALANCED + PARTIAL, [over_relaxed] * (self.omega != 1))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.omega >= 2:
            raise ValueError(f"{self.name}'s option omega must be below 2, not {self.omega}")

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        if isinstance(task.formulation, UnbalancedFormulation):
            return _unshifted_steps(task, task.formulation)
        return sinkhorn_steps(task) if self.omega == 1 else self._over_relaxed(task)

    def _over_relaxed(self, task: Task) -> Iterates:
        assert task.beta is not None and task.log_beta is not None
        v = task.v0
        u = task.log_mu - task.row_lse(v)
        while True:
            v = _over_relaxed_step(v, v + task.column_lse(u) - task.log_beta, task.beta, self.omega)
            yield task.iterate(v)
            u = _over_relaxed_step(u, u + task.row_lse(v) - task.log_mu, task.mu, self.omega)
