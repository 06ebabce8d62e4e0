"""Scores any contestant in float64, from its iterate alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench_ot._engine.plans import ArrayPlans, GibbsPlans, MeanPlans, Plans
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import Problem
from bench_ot._solvers.core.iterate import GibbsMean, Iterate
from bench_ot._solvers.debiased import task_type
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Reference:
    """What a much more accurate solution says, on the reduced problem's columns."""

    lower_bound: float
    barycenter: Floats | None


def _checked(values: object, shape: tuple[int, ...], name: str, *, is_mass: bool) -> Floats:
    array = np.array(values, dtype=np.float64, order="C")
    if array.shape != shape and (1, *array.shape) != shape:
        raise ValueError(f"the iterate's {name} should have shape {shape}, not {array.shape}")
    if not np.abs(array).max() < 1e280:
        raise FloatingPointError(f"NaN or an infinite value in the iterate's {name}")
    if is_mass and array.min() < 0:
        raise ValueError(f"a negative mass in the iterate's {name}")
    return array.reshape(shape)


class Referee:
    """`eta` is the one at which potentials define plans: the problem's, unless that is 0."""

    def __init__(
        self,
        problem: Problem,
        eta: float,
        threads: int,
        reference: Callable[[], Reference | None] = lambda: None,
    ) -> None:
        self.task = task_type(problem)(problem, eta, Meter(), threads, store=False)
        self.reference = reference
        self._latest_mean: MeanPlans | None = None

    def score(self, iterate: Iterate) -> "Score":
        """Raises if the iterate is malformed or not finite."""
        task = self.task
        if not isinstance(iterate, Iterate):
            raise TypeError(f"a run must yield Iterate objects, not {type(iterate).__name__}")
        g, plans, barycenter = iterate.potentials, iterate.plans, iterate.barycenter
        if g is not None:
            # Uncentred potentials can show a residual of 0 at a wrong barycenter.
            g = task.centre(_checked(g, (task.m, task.k), "potentials", is_mass=False))
        scored: Plans | None = None
        if isinstance(plans, GibbsMean):
            scored = self._latest_mean = MeanPlans(task, plans, self._latest_mean)
        elif plans is not None:
            plans = list(_checked(plans, (task.m, task.n, task.k), "plans", is_mass=True))
            scored = ArrayPlans(task, plans)
        if barycenter is not None and task.beta is None:
            barycenter = _checked(barycenter, (task.k,), "barycenter", is_mass=True)
            if not barycenter.sum() > 0:
                raise FloatingPointError("the iterate's barycenter has no mass")
        elif g is None and plans is None:
            raise ValueError("the iterate holds neither potentials nor plans")
        return Score(self, Iterate(potentials=g, plans=plans, barycenter=barycenter), scored)


class Score:
    """An iterate's measures. One that does not apply is None; the costly ones are lazy."""

    def __init__(self, referee: Referee, iterate: Iterate, plans: Plans | None) -> None:
        task = self.task = referee.task
        self.reference = referee.reference
        self.iterate, self.plans = iterate, plans
        self.has_own_plans = plans is not None
        self.residual = None if plans is None else plans.residual
        self.floor = 1e-16
        self._dual: float | None = None
        g = iterate.potentials
        if g is not None and (plans is None or task.problem.eta > 0):
            point = task.sweep(g / task.eta)
            self._dual = task.eta * point.dual
            self.floor *= 4 + float(np.abs(point.v).max()) + abs(point.dual)
            if plans is None:
                self.plans, self.residual = GibbsPlans(task, point), point.residual
        if not all(math.isfinite(x) for x in (self.residual or 0, self._dual or 0)):
            raise FloatingPointError("the iterate's marginals are not finite")

    @cached_property
    def objective(self) -> float | None:
        """The dual value."""
        task, g = self.task, self.iterate.potentials
        if g is None or task.problem.eta > 0:
            return self._dual
        rows = np.where(task.mu > 0, task.cost._hard_min(g), 0.0)
        columns = 0.0 if task.beta is None else g[0] @ task.beta
        return float(task.weights @ (task.mu * rows).sum(axis=1) + columns)

    @property
    def _lower_bound(self) -> float | None:
        if self.task.problem._kind == "debiased":
            return None
        if self.objective is not None:
            return self.objective
        reference = self.reference()
        return None if reference is None else reference.lower_bound

    @cached_property
    def rounded_value(self) -> float:
        assert self.plans is not None
        return self.plans.rounded_value()

    @property
    def gap(self) -> float | None:
        if self.plans is None or (lower := self._lower_bound) is None:
            return None
        return max(self.rounded_value - lower, 0.0)

    @property
    def barycenter(self) -> Floats | None:
        if self.task.beta is not None:
            return None
        if self.plans is not None:
            return self.plans.target
        assert self.iterate.barycenter is not None
        return self.iterate.barycenter / self.iterate.barycenter.sum()

    @property
    def error(self) -> float | None:
        # An unregularised barycenter need not be unique.
        if (barycenter := self.barycenter) is None or self.task.problem.eta == 0:
            return None
        reference = self.reference()
        if reference is None or reference.barycenter is None:
            return None
        return float(np.abs(barycenter - reference.barycenter).sum())

    def is_nearly_optimal(self, tolerance: float) -> bool:
        """A solver's own plans can be feasible and poor, so their objective is checked too."""
        if not self.has_own_plans:
            return True
        assert self.plans is not None
        lower, scale = self._lower_bound, self.task.cost._typical_spread() + self.task.eta
        return lower is not None and self.plans.value() - lower <= tolerance * scale
