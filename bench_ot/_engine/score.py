"""An iterate's measures."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench_ot._plans.base import Plans
from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class Reference:
    """What a much more accurate solution says, on the reduced problem's columns."""

    lower_bound: float
    barycenter: Floats | None


@dataclass
class Score:
    """A measure that does not apply is None, and the costly ones are lazy. It holds no operator."""

    formulation: Formulation
    eta: float  # at which the potentials define plans
    iterate: Iterate
    plans: Plans | None
    residual: float | None
    entropic_dual: float | None
    floor: float  # the least residual that float64 can show at these potentials
    reference: Callable[[], Reference | None]

    @cached_property
    def objective(self) -> float | None:
        """The dual value."""
        if self.iterate.potentials is not None and self.formulation.is_exact:
            return self.formulation.exact_dual(self.iterate.potentials)
        return self.entropic_dual

    @property
    def _lower_bound(self) -> float | None:
        if not self.formulation.has_concave_dual:
            return None
        if self.objective is not None:
            return self.objective
        reference = self.reference()
        return None if reference is None else reference.lower_bound

    @cached_property
    def _upper_bound(self) -> float:
        assert self.plans is not None
        return self.formulation.feasible_value(self.plans)

    @property
    def gap(self) -> float | None:
        if self.plans is None or (lower := self._lower_bound) is None:
            return None
        return max(self._upper_bound - lower, 0.0)

    @property
    def barycenter(self) -> Floats | None:
        if self.plans is not None:
            return self.formulation.barycenter(self.plans)
        assert self.iterate.barycenter is not None
        return self.iterate.barycenter / self.iterate.barycenter.sum()

    @property
    def error(self) -> float | None:
        # An unregularised barycenter need not be unique.
        if (barycenter := self.barycenter) is None or self.formulation.is_exact:
            return None
        reference = self.reference()
        if reference is None or reference.barycenter is None:
            return None
        return float(np.abs(barycenter - reference.barycenter).sum())

    def is_nearly_optimal(self, tolerance: float) -> bool:
        """A solver's own plans can be feasible and poor, so their objective is checked too."""
        if self.iterate.plans is None:
            return True
        assert self.plans is not None
        lower, scale = self._lower_bound, self.plans.geometry.typical_spread() + self.eta
        return lower is not None and self.formulation.value(self.plans) - lower <= tolerance * scale
