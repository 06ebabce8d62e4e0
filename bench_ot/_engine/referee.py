"""The referee, which scores any solver in float64 from its iterate alone."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bench_ot._engine.score import Reference, Score, Swept
from bench_ot._geometry.base import USUAL_ERROR, Geometry
from bench_ot._geometry.choose import CpuOperators
from bench_ot._plans.base import Plans
from bench_ot._plans.dense import DensePlans
from bench_ot._plans.mean import GibbsMean, MeanPlans
from bench_ot._plans.sparse import SparsePlans
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.iterate import Iterate, outer_member
from bench_ot._support.arrays import Floats, is_sparse
from bench_ot._support.pairs import Pairs


def _checked(values: object, shape: tuple[int, ...], name: str, *, is_mass: bool) -> Floats:
    array = np.array(values, dtype=np.float64, order="C")
    if array.shape != shape and (1, *array.shape) != shape:
        raise ValueError(f"the iterate's {name} should have shape {shape}, not {array.shape}")
    if not -1e280 < array.min() <= array.max() < 1e280:
        raise FloatingPointError(f"NaN or an infinite value in the iterate's {name}")
    if is_mass and array.min() < 0:
        raise ValueError(f"a negative mass in the iterate's {name}")
    return array.reshape(shape)


def _checked_entries(plan: Any, shape: tuple[int, int]) -> Pairs:
    if not isinstance(plan, Pairs):  # a SciPy matrix is copied, since the solver may change it
        if plan.shape != shape:
            raise ValueError(f"the iterate's plans should have shape {shape}, not {plan.shape}")
        listed = plan.tocoo()
        places = listed.row.astype(np.intp), listed.col.astype(np.intp)
        plan = Pairs(*places, listed.data.astype(np.float64)).summed()
    for places, size in zip(plan[:2], shape, strict=True):
        if len(places) != len(plan.values) or places.view(np.uintp).max(initial=0) >= size:
            raise ValueError(f"the iterate's plans have entries outside of shape {shape}")
    lowest = plan.values.min(initial=1.0)
    if not plan.values.max(initial=0.0) < 1e280:
        raise FloatingPointError("NaN or an infinite value in the iterate's plans")
    if lowest < 0:
        raise ValueError("a negative mass in the iterate's plans")
    return plan if lowest else plan.where(plan.values > 0)


def _checked_plans(plans: Any, m: int, n: int, k: int) -> list[Any]:
    plans = [plans] if is_sparse(plans) else plans
    is_list = isinstance(plans, list | tuple) and len(plans) == m
    if is_list and all(isinstance(plan, Pairs) or is_sparse(plan) for plan in plans):
        return [_checked_entries(plan, (n, k)) for plan in plans]
    return list(_checked(plans, (m, n, k), "plans", is_mass=True))


class Referee:
    """Potentials define plans at `eta`, which is the problem's eta unless that is 0."""

    def __init__(
        self,
        formulation: Formulation,
        eta: float,
        threads: int,
        reference: Callable[[], Reference | None] = lambda: None,
        allowed_error: float = USUAL_ERROR,
    ) -> None:
        self._formulation, self._eta, self._reference = formulation, eta, reference
        self._operator = CpuOperators(threads, allowed_error)(formulation.reduced.geometry)
        self._latest_mean: MeanPlans | None = None

    def _checked_copy(self, iterate: Iterate) -> Iterate:
        formulation, reduced = self._formulation, self._formulation.reduced
        if not isinstance(iterate, Iterate):
            raise TypeError(f"a run must yield Iterate objects, not {type(iterate).__name__}")
        g, plans, barycenter = iterate.potentials, iterate.plans, iterate.barycenter
        if g is not None:
            # Uncentred potentials can show a residual of 0 at a wrong answer.
            g = formulation.centre(_checked(g, (reduced.m, reduced.k), "potentials", is_mass=False))
        if plans is not None and not isinstance(plans, GibbsMean):
            plans = _checked_plans(plans, reduced.m, reduced.n, reduced.k)
        if barycenter is not None and formulation.has_barycenter:
            barycenter = _checked(barycenter, (reduced.k,), "barycenter", is_mass=True)
            if not barycenter.sum() > 0:
                raise FloatingPointError("the iterate's barycenter has no mass")
        elif g is None and plans is None:
            raise ValueError("the iterate holds neither potentials nor plans")
        outer = outer_member(formulation, self._checked_outer(iterate))
        return Iterate(potentials=g, plans=plans, barycenter=barycenter, **outer)

    def _checked_outer(self, iterate: Iterate) -> Floats | None:
        if (outer := self._formulation.outer) is None:
            return None
        value = getattr(iterate, outer.name)
        has_stray_plans = iterate.plans is not None and not self._formulation.is_exact
        if value is None or iterate.potentials is None or has_stray_plans:
            raise ValueError(f"the iterate must hold a {outer.name} and potentials, and no plans")
        return _checked(value, outer.value.shape, outer.name, is_mass=False)

    def _plans(self, given: Sequence[Any] | GibbsMean, geometry: Geometry) -> Plans:
        if not isinstance(given, GibbsMean):
            kind = SparsePlans if isinstance(given[0], Pairs) else DensePlans
            return kind(geometry, given)
        plans_of_term, eta = self._formulation.plans_of_term, self._formulation.eta
        if given.count == 1 and given.terms[0].u is None:  # this needs no n x k array
            return plans_of_term(self._operator, given.terms[0])
        self._latest_mean = MeanPlans(self._operator, given, plans_of_term, eta, self._latest_mean)
        return self._latest_mean

    def score(self, iterate: Iterate) -> Score:
        """Raises if the iterate is malformed or not finite."""
        formulation, eta, iterate = self._formulation, self._eta, self._checked_copy(iterate)
        operator = self._operator
        if formulation.outer:
            formulation = formulation.with_outer(getattr(iterate, formulation.outer.name))
            operator = operator.factory(formulation.reduced.geometry)
        plans = None if iterate.plans is None else self._plans(iterate.plans, operator.geometry)
        reduced, g = formulation.reduced, iterate.potentials
        residual, swept = None if plans is None else formulation.residual(plans), None
        if g is not None and (plans is None or not formulation.is_exact):
            state = formulation.sweep(operator, reduced.checked(g / eta, reduced.k), eta)
            swept = Swept(state, formulation.plans_at(operator, state, eta))
            if plans is None:
                plans, residual = swept.plans, formulation.unshifted_residual(state)
        if not math.isfinite((residual or 0) + (swept.state.dual if swept else 0)):
            raise FloatingPointError("the iterate's marginals are not finite")
        return Score(formulation, eta, iterate, plans, residual, swept, self._reference)
