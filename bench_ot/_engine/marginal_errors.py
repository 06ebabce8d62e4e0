"""The errors of a score's column marginals, from which all its other errors are bounded."""

import math
from functools import cached_property
from typing import Self

import numpy as np

from bench_ot._engine import connectivity
from bench_ot._engine.score import Score
from bench_ot._kernels.core import errors
from bench_ot._problems.semi_dual import SemiDual
from bench_ot._solvers.auto import policy, symmetric
from bench_ot._support.arrays import Floats

ITERATIVE_FLOOR = 1e-11  # a smaller relative error takes a large problem hundreds of passes


def can_refine(score: Score) -> bool:
    formulation = score.formulation
    return isinstance(formulation, SemiDual) and formulation.has_concave_dual


class MarginalErrors:
    """What exceeds rounding in the marginals of a score's Gibbs plans, at a positive eta.

    `total` is the l1 error, `marginal_error` the largest in one column, and `step` the longest
    Sinkhorn step. `_priced` weights each column's error by its potential's distance from the mean.
    """

    def __init__(self, score: Score) -> None:
        assert score.swept is not None and score.plans is not None
        self.score, self._swept, self._plans = score, score.swept, score.plans
        self._formulation, self._eta = score.formulation, score.eta
        self._reduced, state = score.formulation.reduced, score.swept.state
        self._rounding = score.floor - score.sweep_error
        self._rows = score.formulation.row_marginals(state)
        self.total, self._priced, self._priced_rounding, self.marginal_error, self.step = (
            errors.marginal_errors(
                state.q, state.wanted_q, state.v, state.step, self._reduced.weights, 4 * score.floor
            )
        )
        if score.is_at_floor or (
            self.step < ITERATIVE_FLOOR and not policy.eliminates(self._reduced)
        ):
            self.marginal_error = self.step = 0.0
        self.is_at_floor = not (self.marginal_error or self.step)

    @classmethod
    def of(cls, score: Score) -> Self | None:
        """None at eta = 0, and for plans that a solver gave explicitly."""
        if not score.swept or score.plans is not score.swept.plans or score.formulation.is_exact:
            return None
        return cls(score)

    @cached_property
    def span(self) -> float:
        """The most that a unit of mass may pay. Forbidden pairs can force it along a long path."""
        geometry = self._reduced.geometry
        return geometry.span * (min(geometry.shape) if geometry.forbids else 1)

    @property
    def mass(self) -> float:
        return self._formulation.scale * self._formulation.mass_of(self._plans)

    @cached_property
    def _symmetric_error(self) -> float:
        """Bounds the error of the potentials in a symmetric problem; inf in any other."""
        formulation = self._formulation
        rows = symmetric.rows_of_columns(formulation, self._eta)
        if rows is None or formulation.geometry.asymmetry() > 1e-5:
            return math.inf
        state = self._swept.state
        return float(np.ptp(formulation.row_potentials(state, self._eta)[0, rows] - state.v[0]))

    @property
    def _is_symmetric(self) -> bool:
        return self._symmetric_error < math.inf

    @cached_property
    def _has_no_gaps(self) -> bool:
        return bool(self._reduced.mu.all()) and connectivity.is_well_connected(
            self._reduced.geometry, self._eta
        )

    @cached_property
    def _masses(self) -> tuple[Floats, ...]:
        """The masses of the points on each side whose marginal is given."""
        if not self._formulation.has_barycenter:
            return self._reduced.both_sides
        rows = self._reduced.weights[:, None] * self._rows
        return (rows[self._reduced.mu > 0],)

    @cached_property
    def _narrowest_cut(self) -> float:
        if self._formulation.has_barycenter:
            return self._lightest
        return float(
            min(connectivity.narrowest_cut(self._reduced.geometry, x) for x in self._masses)
        )

    @cached_property
    def _lightest(self) -> float:
        return float(min(masses.min() for masses in self._masses))
