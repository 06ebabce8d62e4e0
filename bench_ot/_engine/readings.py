"""Which score a reading comes from: the run's, or one that is refined for it when it is made."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from bench_ot._engine import light_inputs, refinement
from bench_ot._engine.accuracy import times
from bench_ot._engine.misfit import can_refine
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.point_errors import PointErrors
from bench_ot._engine.score import Score
from bench_ot._geometry.meter import Meter, note_bypass
from bench_ot._support import host
from bench_ot._support.deadline import BudgetSpent

PASSES = 30_000
UNREFINED = "this is right where the mass is, but it may be off at light points"
USUAL_VARIATION = 0.25
LEAST_RANGE = 1e-6  # of a row's usual costs: potentials that vary by less count as constant


class Reading(ABC):
    @property
    def rougher(self) -> "Reading | None":
        """One whose score it starts from."""
        return None

    @abstractmethod
    def excess(self, errors: PointErrors, share: float) -> float: ...

    @abstractmethod
    def complaint(self, errors: PointErrors, share: float) -> str | None:
        """What float64 keeps from a score that is as good as it gets."""


@dataclass(frozen=True)
class OfPlans(Reading):
    """`variation` is the reading's range, over what it would change by if a row were all wrong."""

    variation: float = USUAL_VARIATION
    columns: bool = False  # whether each counts, however light

    @classmethod
    def varying_by(cls, variation: float) -> "OfPlans":
        """In few steps, so that readings share their refinements."""
        steps = math.floor(math.log(variation, 4)) if 1e-16 < variation < 1 else -math.inf
        return cls(USUAL_VARIATION if variation >= USUAL_VARIATION else 4.0**steps)

    @property
    def rougher(self) -> Reading | None:
        return None if self == OfPlans() else OfPlans()

    def excess(self, errors: PointErrors, share: float) -> float:
        allowed = share * min(self.variation, errors.span / errors.score.eta)
        return times(max(errors.plan_error(allowed), errors.step * self.columns), allowed)

    def complaint(self, errors: PointErrors, share: float) -> str | None:
        if not errors.is_at_floor or errors.plan_floor(share) <= share:
            return None
        return (
            "float64 cannot pin down the plan of some light points: rounding elsewhere decides it"
        )


@dataclass(frozen=True)
class OfGradient(OfPlans):
    """In the points, where each counts by its mass. `variation` is in units of mass."""

    rougher = None

    def excess(self, errors: PointErrors, share: float) -> float:
        return times(errors.misfit, share * self.variation)

    def complaint(self, errors: PointErrors, share: float) -> None:
        return None


@dataclass(frozen=True)
class OfPotentials(Reading):
    def excess(self, errors: PointErrors, share: float) -> float:
        if errors.is_at_a_kink:  # no step brings them nearer, once every point has its mass
            return OfPlans(columns=True).excess(errors, share)
        size, geometry = errors.potential_range, errors.score.formulation.reduced.geometry
        if size < LEAST_RANGE * errors.span or not size:
            size = max(size, LEAST_RANGE * (geometry.typical_spread or errors.score.eta))
        return times(errors.potential_error(share * size), share * size)

    def complaint(self, errors: PointErrors, share: float) -> str | None:
        if not errors.is_at_a_kink and (not errors.is_at_floor or self.excess(errors, share) <= 1):
            return None
        return (
            "float64 cannot pin these potentials down: masses that differ only in their last "
            "digits have others. They are one choice among those, as at a kink"
        )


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
        note_bypass()
        try:
            with host.blas_threads(1):
                return refinement.refined(
                    score, lambda x: reading.excess(PointErrors(x), share), *limits
                )
        except BudgetSpent as spent:
            if spent.status != "max_passes":
                raise
            return None

    def _fit_for(self, reading: Reading, own: PointErrors) -> tuple[PointErrors, str | None]:
        """With what the reader must be told."""
        if reading not in self._found:
            errors, complaint = (
                self._fit_for(reading.rougher, own) if reading.rougher else (own, None)
            )
            if not (complaint or errors.is_at_floor) and reading.excess(errors, self._share) > 1:
                score = self._refined(errors.score, reading)
                errors, complaint = (PointErrors(score), None) if score else (errors, UNREFINED)
            if complaint != UNREFINED:
                complaint = reading.complaint(errors, self._share)
            self._found[reading] = errors, complaint
        return self._found[reading]

    def score(self, reading: Reading | None) -> Score:
        """With None, the run's own."""
        score = self._outcome.score
        assert score is not None
        if reading is None or self._errors is None or not can_refine(score):
            return score
        errors, complaint = self._fit_for(reading, self._errors)
        if complaint:
            self._warn(complaint)
        return errors.score

    def of_input(self, index: int, reading: Reading | None) -> tuple[Score, bool]:
        """Also whether that is the input's own transport, since the whole's plan is not as good."""
        score = self.score(reading)
        if (key := (index, id(score))) not in self._inputs and score.plans is not None:
            rough = None if can_refine(score) else self._errors
            is_off = rough is not None and OfPlans().excess(rough, self._share) > 1
            own = light_inputs.own_outcome(self._outcome, score, index, is_off)
            self._inputs[key] = Readings(own, self._warn) if own else None
        own_readings = self._inputs.get(key)
        return (own_readings.score(reading), True) if own_readings else (score, False)
