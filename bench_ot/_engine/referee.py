"""Scores any contestant in float64, from its iterate alone."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bench_ot._engine.score import Reference, Score
from bench_ot._geometry.meter import Meter
from bench_ot._plans.base import Plans
from bench_ot._plans.dense import DensePlans
from bench_ot._plans.mean import GibbsMean, MeanPlans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support.arrays import ROUNDING, Floats


def _checked(values: object, shape: tuple[int, ...], name: str, *, is_mass: bool) -> Floats:
    array = np.array(values, dtype=np.float64, order="C")
    if array.shape != shape and (1, *array.shape) != shape:
        raise ValueError(f"the iterate's {name} should have shape {shape}, not {array.shape}")
    if not np.abs(array).max() < 1e280:
        raise FloatingPointError(f"NaN or an infinite value in the iterate's {name}")
    if is_mass and array.min() < 0:
        raise ValueError(f"a negative mass in the iterate's {name}")
    return array.reshape(shape)


def _hidden_mass(point: Sweep, weights: Floats) -> float:
    """What columns could hold that seem light only because their exponents have no digits left."""
    errors = 2 * ROUNDING * np.abs(point.v)
    if errors.max() < 0.01:
        return 0.0
    most = np.exp(np.minimum(point.log_q + errors, 0.0))
    return float(weights @ (most * (errors >= 0.01)).sum(axis=1))


class Referee:
    """`eta` is the one at which potentials define plans: the problem's, unless that is 0."""

    def __init__(
        self,
        formulation: Formulation,
        eta: float,
        threads: int,
        reference: Callable[[], Reference | None] = lambda: None,
    ) -> None:
        self._formulation, self._eta, self._reference = formulation, eta, reference
        self._operator = formulation.reduced.geometry.operator(Meter(), threads, store=False)
        self._latest_mean: MeanPlans | None = None

    def _own_copy(self, iterate: Iterate) -> Iterate:
        formulation, reduced = self._formulation, self._formulation.reduced
        if not isinstance(iterate, Iterate):
            raise TypeError(f"a run must yield Iterate objects, not {type(iterate).__name__}")
        g, plans, barycenter = iterate.potentials, iterate.plans, iterate.barycenter
        if g is not None:
            # Uncentred potentials can show a residual of 0 at a wrong answer.
            g = formulation.centre(_checked(g, (reduced.m, reduced.k), "potentials", is_mass=False))
        if plans is not None and not isinstance(plans, GibbsMean):
            plans = list(_checked(plans, (reduced.m, reduced.n, reduced.k), "plans", is_mass=True))
        if barycenter is not None and formulation.has_barycenter:
            barycenter = _checked(barycenter, (reduced.k,), "barycenter", is_mass=True)
            if not barycenter.sum() > 0:
                raise FloatingPointError("the iterate's barycenter has no mass")
        elif g is None and plans is None:
            raise ValueError("the iterate holds neither potentials nor plans")
        return Iterate(potentials=g, plans=plans, barycenter=barycenter)

    def _plans(self, given: Sequence[Floats] | GibbsMean) -> Plans:
        if not isinstance(given, GibbsMean):
            return DensePlans(self._operator.geometry, given)
        realise, eta = self._formulation.plans_of_term, self._formulation.eta
        self._latest_mean = MeanPlans(self._operator, given, realise, eta, self._latest_mean)
        return self._latest_mean

    def score(self, iterate: Iterate) -> Score:
        """Raises if the iterate is malformed or not finite."""
        formulation, eta, iterate = self._formulation, self._eta, self._own_copy(iterate)
        plans = None if iterate.plans is None else self._plans(iterate.plans)
        reduced, g = formulation.reduced, iterate.potentials
        residual, floor = None, 0.0
        if plans is not None:
            residual, floor = formulation.residual(plans), plans.noise(reduced.weights)
        dual, dual_error = None, 0.0
        if g is not None and (plans is None or not formulation.is_exact):
            point = formulation.sweep(self._operator, reduced.checked(g / eta, reduced.k), eta)
            gibbs = formulation.plans_at(self._operator, point, eta)
            noise = gibbs.noise(reduced.weights) + _hidden_mass(point, reduced.weights)
            dual, dual_error = eta * point.dual, eta * noise
            if plans is None:
                plans, residual, floor = gibbs, point.residual, noise
        elif g is not None:
            dual_error = 2 * ROUNDING * float(np.abs(g).max())
        if not all(math.isfinite(x) for x in (residual or 0, dual or 0)):
            raise FloatingPointError("the iterate's marginals are not finite")
        measures = residual, dual, floor, dual_error
        return Score(formulation, eta, iterate, plans, *measures, self._reference)
