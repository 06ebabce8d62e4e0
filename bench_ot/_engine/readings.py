"""Chooses the score from which a plan, gradient or potential is read, and refines it if need be."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from bench_ot._engine import light_inputs, refinement
from bench_ot._engine.accuracy import AT_POINTS, excess_of
from bench_ot._engine.marginal_errors import can_refine
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.point_errors import PointErrors
from bench_ot._engine.score import Score
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.meter import Meter, note_bypass
from bench_ot._geometry.protocols import OnGrid
from bench_ot._kernels.small.bottlenecks import StepBound
from bench_ot._support import host, memory
from bench_ot._support.deadline import BudgetSpent

PASSES = 30_000
UNREFINED = "this is right where the mass is, but it may be off at light points"
USUAL_VARIATION = 0.25
DERIVATIVES = 4.0  # the longest step that a barycenter's gradients allow, as a multiple of tol
LEAST_RANGE = 1e-6  # of a row's usual costs: potentials that vary by less count as constant


class Reading(ABC):
    """A kind of quantity that is read from a result."""

    @property
    def rougher(self) -> "Reading | None":
        """The less demanding reading from whose score this one starts."""
        return None

    @abstractmethod
    def excess(self, errors: PointErrors, share: float) -> float: ...

    @abstractmethod
    def warning(self, errors: PointErrors, share: float) -> str | None:
        """The warning to give if float64 limits this reading of a fully refined score."""


@dataclass(frozen=True)
class OfPlans(Reading):
    """`variation` is the quantity's range, over its change if a row were entirely wrong."""

    variation: float = USUAL_VARIATION
    columns: bool = False  # whether every column counts, however light

    @classmethod
    def varying_by(cls, variation: float) -> "OfPlans":
        """Rounds down to a power of 4, so that readings share their refinements."""
        steps = math.floor(math.log(variation, 4)) if 1e-16 < variation < 1 else -math.inf
        return cls(USUAL_VARIATION if variation >= USUAL_VARIATION else 4.0**steps)

    @property
    def rougher(self) -> Reading | None:
        return None if self == OfPlans() else OfPlans()

    def excess(self, errors: PointErrors, share: float) -> float:
        allowed = share * min(self.variation, errors.span / errors.score.eta)
        return excess_of(max(errors.plan_error(allowed), errors.step * self.columns), allowed)

    def warning(self, errors: PointErrors, share: float) -> str | None:
        if not errors.is_at_floor or errors.plan_floor(share) <= share:
            return None
        return (
            "float64 cannot pin down the plan of some light points: rounding elsewhere decides it"
        )


@dataclass(frozen=True)
class OfGradient(OfPlans):
    """A point gradient, in which each point counts by its mass. `variation` is a mass."""

    rougher = None

    def excess(self, errors: PointErrors, share: float) -> float:
        return excess_of(errors.marginal_error, share * self.variation)

    def warning(self, errors: PointErrors, share: float) -> None:
        return None


@dataclass(frozen=True)
class OfPotentials(Reading):
    def excess(self, errors: PointErrors, share: float) -> float:
        if errors.is_at_a_kink:  # once every marginal is right, no step improves the potentials
            return OfPlans(columns=True).excess(errors, share)
        size, geometry = errors.potential_range, errors.score.formulation.reduced.geometry
        if size < LEAST_RANGE * errors.span or not size:
            size = max(size, LEAST_RANGE * (geometry.typical_spread or errors.score.eta))
        return excess_of(errors.potential_error(share * size), share * size)

    def warning(self, errors: PointErrors, share: float) -> str | None:
        if not errors.is_at_a_kink and (not errors.is_at_floor or self.excess(errors, share) <= 1):
            return None
        return (
            "float64 cannot pin these potentials down: masses that differ only in their last "
            "digits have others. They are one choice among those, as at a kink"
        )


@dataclass(frozen=True)
class OfDerivatives(Reading):
    """A barycenter's gradients, which depend on the potentials of light points too."""

    tol: float

    def _longest(self, geometry: Geometry, eta: float) -> float:
        """At a large eta the gradients vary little, and an error is relative to their range."""
        return min(DERIVATIVES * self.tol, 0.01) * min(geometry.span / eta, 1.0) ** 2

    def step_bound(self, geometry: Geometry, eta: float) -> StepBound:
        """With exact marginals, a step leaves a smooth error of up to span / 4 eta times it."""
        depth, sides = geometry.span / eta, tuple[int, ...]()
        if isinstance(geometry, OnGrid) and geometry.is_connected_at(eta):
            sides = geometry.sides
        usual = min(min(AT_POINTS * self.tol, 0.1) / (1 + depth / 4), self._longest(geometry, eta))
        return StepBound(usual, math.inf if geometry.forbids else depth, sides)

    def longest_step(self, score: Score) -> float:
        """It also bounds the residual of the gradient's linear system."""
        assert score.swept is not None
        formulation, log_masses = score.formulation, score.swept.state.log_q.max(axis=0)
        geometry, contraction = formulation.reduced.geometry, 1 - formulation.coupling(score.eta)
        if isinstance(geometry, OnGrid):
            log_masses = geometry.column_points.spread(log_masses[None])[0]
        bound = self.step_bound(geometry, score.eta)(log_masses)
        return max(bound, self._longest(geometry, score.eta) * contraction)

    def excess(self, errors: PointErrors, share: float) -> float:
        return excess_of(errors.step, self.longest_step(errors.score))

    def warning(self, errors: PointErrors, share: float) -> None:
        return None


class Readings:
    """The same reading always gets the same score, whatever was read before."""

    def __init__(self, outcome: Outcome, warn: Callable[[str], None]) -> None:
        self._outcome, self._warn = outcome, warn
        self._found: dict[Reading, tuple[PointErrors, str | None]] = {}
        self._inputs: dict[tuple[int, int], Readings | None] = {}

    @cached_property
    def _errors(self) -> PointErrors | None:
        """None where nothing is promised beyond the target."""
        outcome, score = self._outcome, self._outcome.score
        return PointErrors.of(score) if outcome.accuracy and outcome.converged and score else None

    @property
    def _share(self) -> float:
        assert self._outcome.accuracy is not None
        return self._outcome.accuracy.point_share

    def _refined(self, score: Score, reading: Reading) -> Score | None:
        info, share = self._outcome.info, self._share
        limits = Meter(PASSES), info.threads, info.target.allowed_error(score.eta)
        limit, vectors = self._outcome.memory_limit, score.formulation.vector_bytes
        note_bypass()
        try:
            with host.blas_threads(1), memory.within(limit), memory.for_run(vectors):
                return refinement.refined(
                    score, lambda x: reading.excess(PointErrors(x), share), *limits
                )
        except BudgetSpent as spent:
            if spent.status != "max_passes":
                raise
            return None

    def _fit_for(self, reading: Reading, unrefined: PointErrors) -> tuple[PointErrors, str | None]:
        """The errors of a score that suits the reading, and any warning for the reader."""
        if reading not in self._found:
            errors, warning = (
                self._fit_for(reading.rougher, unrefined) if reading.rougher else (unrefined, None)
            )
            if not (warning or errors.is_at_floor) and reading.excess(errors, self._share) > 1:
                score = self._refined(errors.score, reading)
                errors, warning = (PointErrors(score), None) if score else (errors, UNREFINED)
            if warning != UNREFINED:
                warning = reading.warning(errors, self._share)
            self._found[reading] = errors, warning
        return self._found[reading]

    def score(self, reading: Reading | None) -> Score:
        """The score that suits the reading; for None, the run's score."""
        score = self._outcome.score
        assert score is not None
        if reading is None or self._errors is None or not can_refine(score):
            return score
        errors, warning = self._fit_for(reading, self._errors)
        if warning:
            self._warn(warning)
        return errors.score

    def of_input(self, index: int, reading: Reading | None) -> tuple[Score, bool]:
        """One input's score, and whether it is that of a separate, more accurate transport."""
        score = self.score(reading)
        if (key := (index, id(score))) not in self._inputs and score.plans is not None:
            rough = None if can_refine(score) else self._errors
            is_off = rough is not None and OfPlans().excess(rough, self._share) > 1
            outcome = light_inputs.separate_outcome(self._outcome, score, index, is_off)
            self._inputs[key] = Readings(outcome, self._warn) if outcome else None
        separate = self._inputs.get(key)
        return (separate.score(reading), True) if separate else (score, False)
