"""How far a score's columns are from their masses, from which its errors are bounded."""

import math
from functools import cached_property
from typing import Self

import numpy as np

from bench_ot._engine import links
from bench_ot._engine.score import Score
from bench_ot._kernels.core import errors
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._solvers.auto import jacobian, symmetric
from bench_ot._support.arrays import Floats

ITERATIVE_FLOOR = 1e-11  # of a column's mass; below it, large problems take hundreds of passes


def can_refine(score: Score) -> bool:
    formulation = score.formulation
    return isinstance(formulation, SemiDual) and formulation.has_concave_dual


class Misfit:
    """For a score at a positive eta whose plans are those of its potentials."""

    def __init__(self, score: Score) -> None:
        assert score.swept is not None and score.plans is not None
        self.score, self._swept, self._plans = score, score.swept, score.plans
        self._formulation, self._eta = score.formulation, score.eta
        self._reduced, point = score.formulation.reduced, score.swept.point
        self._rounding = score.floor - score.sweep_error
        self._rows = score.formulation.row_shares(point)
        self.total, self._priced, self._dust, self.misfit, self.step = errors.misfit_of(
            point.q, point.goals, point.v, point.step, self._reduced.weights, 4 * score.floor
        )
        if score.is_at_floor or (
            self.step < ITERATIVE_FLOOR and not jacobian.is_small(self._reduced)
        ):
            self.misfit = self.step = 0.0
        self.is_at_floor = not (self.misfit or self.step)

    @classmethod
    def of(cls, score: Score) -> Self | None:
        """None for a solver's own plans, and at eta = 0."""
        if not score.swept or score.plans is not score.swept.plans or score.formulation.is_exact:
            return None
        return cls(score)

    @cached_property
    def span(self) -> float:
        """The most that mass may have to pay. Forbidden pairs can force it a long way round."""
        geometry = self._reduced.geometry
        return geometry.span * (min(geometry.shape) if geometry.forbids else 1)

    @property
    def mass(self) -> float:
        return self._formulation.scale * self._formulation.mass_of(self._plans)

    @cached_property
    def _asymmetry(self) -> float:
        """Bounds the error of the potentials in a symmetric problem; inf in any other."""
        formulation = self._formulation
        rows = symmetric.rows_of_columns(formulation, self._eta)
        if rows is None or formulation.geometry.asymmetry() > 1e-5:
            return math.inf
        point = self._swept.point
        return float(np.ptp(formulation.row_potentials(point, self._eta)[0, rows] - point.v[0]))

    @cached_property
    def _has_sure_links(self) -> bool:
        own = self._reduced
        return bool(own.mu.all()) and links.are_sure(own.geometry, self._eta)

    @cached_property
    def _given(self) -> tuple[Floats, ...]:
        """The masses that may have to pass through each point."""
        own = self._reduced
        if not self._formulation.has_barycenter:
            return own.both_sides
        rows = own.weights[:, None] * self._rows
        return (rows[own.mu > 0],)

    @cached_property
    def _cut(self) -> float:
        if self._formulation.has_barycenter:
            return self._lightest
        return float(min(links.narrowest_cut(self._reduced.geometry, x) for x in self._given))

    @cached_property
    def _lightest(self) -> float:
        return float(min(masses.min() for masses in self._given))
