"""Which score a reading comes from: the run's, or one that is refined for it when it is made."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from bench_ot._engine import light_inputs, refinement
from bench_ot._engine.accuracy import times
from bench_ot._engine.errors import Errors, can_refine
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.score import Score
from bench_ot._geometry.meter import Meter, note_bypass
from bench_ot._support import host
from bench_ot._support.deadline import BudgetSpent

PASSES = 30_000
USUAL_VARIATION = 0.25
LEAST_RANGE = 1e-9  # of a row's usual costs: potentials that vary by less count as constant


class Reading(ABC):
    @property
    def rougher(self) -> "Reading | None":
        """One whose score it starts from."""
        return None

    @abstractmethod
    def excess(self, errors: Errors, share: float) -> float: ...

    @abstractmethod
    def complaint(self, errors: Errors, share: float) -> str | None:
        """For a score at float64's floor."""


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

    def excess(self, errors: Errors, share: float) -> float:
        allowed = share * min(self.variation, errors.span / errors.score.eta)
        return times(max(errors.plan_error(allowed), errors.step * self.columns), allowed)

    def complaint(self, errors: Errors, share: float) -> str | None:
        if errors.faintest_digits <= share:
            return None
        return "some light points lie so far out, for this eta, that float64 cannot hold their plan"


@dataclass(frozen=True)
class OfGradient(OfPlans):
    """In the points, where each counts by its mass. `variation` is in units of mass."""

    rougher = None

    def excess(self, errors: Errors, share: float) -> float:
        return times(errors.misfit, share * self.variation)

    def complaint(self, errors: Errors, share: float) -> None:
        return None


@dataclass(frozen=True)
class OfPotentials(Reading):
    @staticmethod
    def _allowed(errors: Errors, share: float, size: float) -> float:
        geometry = errors.score.formulation.reduced.geometry
        return share * max(size, LEAST_RANGE * (geometry.typical_spread or errors.score.eta))

    def excess(self, errors: Errors, share: float) -> float:
        allowed = self._allowed(errors, share, errors.potential_ranges.min())
        return times(errors.potential_error(allowed), allowed)

    def complaint(self, errors: Errors, share: float) -> str | None:
        allowed = self._allowed(errors, share, errors.potential_ranges[:2].max())
        if errors.potential_error(allowed) <= allowed:
            return None
        return (
            "float64 cannot pin these potentials down: masses that differ only in their last "
            "digits have others. They are one choice among those, as at a kink"
        )


class Readings:
    """The same reading always gets the same score, whatever was read before."""

    def __init__(self, outcome: Outcome, warn: Callable[[str], None]) -> None:
        self._outcome, self._warn = outcome, warn
        self._scores: dict[Reading, tuple[Score, str | None]] = {}
        self._inputs: dict[tuple[int, int], Readings | None] = {}

    @cached_property
    def _errors(self) -> Errors | None:
        """None where nothing is promised beyond the target."""
        outcome, score = self._outcome, self._outcome.score
        return Errors.of(score) if outcome.accuracy and outcome.converged and score else None

    def _excess(self, reading: Reading, score: Score) -> float:
        if self._errors is None or (accuracy := self._outcome.accuracy) is None:
            return 0.0
        errors = self._errors if score is self._errors.score else Errors(score)
        return reading.excess(errors, accuracy.point_share)

    def _refined(self, score: Score, reading: Reading) -> tuple[Score, str | None]:
        assert self._outcome.accuracy is not None
        share, facts = self._outcome.accuracy.point_share, self._outcome.facts
        errors, limits = (
            Errors(score),
            (Meter(PASSES), facts.threads, facts.target.allowed_error(score.eta)),
        )
        if errors.is_at_floor:
            return score, reading.complaint(errors, share)
        note_bypass()
        try:
            with host.blas_threads(1):
                found = refinement.refined(score, lambda x: reading.excess(x, share), *limits)
        except BudgetSpent as spent:
            if spent.status != "max_passes":
                raise
            found = None
        if found is None:
            return score, "this is right where the mass is, but it may be off at light points"
        errors = Errors(found)
        return found, reading.complaint(errors, share) if errors.is_at_floor else None

    def score(self, reading: Reading | None) -> Score:
        """With None, the run's own."""
        score = self._outcome.score
        assert score is not None
        if reading is None or not can_refine(score):
            return score
        if reading not in self._scores:
            score = self.score(reading.rougher)
            is_right = self._excess(reading, score) <= 1
            self._scores[reading] = (score, None) if is_right else self._refined(score, reading)
        score, complaint = self._scores[reading]
        if complaint:
            self._warn(complaint)
        return score

    def of_input(self, index: int, reading: Reading | None) -> tuple[Score, bool]:
        """Also whether that is the input's own transport, since the whole's plan is not as good."""
        score = self.score(reading)
        if (key := (index, id(score))) not in self._inputs and score.plans is not None:
            is_off = not can_refine(score) and self._excess(OfPlans(), score) > 1
            own = light_inputs.own_outcome(self._outcome, score, index, is_off)
            self._inputs[key] = Readings(own, self._warn) if own else None
        own_readings = self._inputs.get(key)
        return (own_readings.score(reading), True) if own_readings else (score, False)
