"""The gradient of an optimum in the masses, from its potentials (Danskin's theorem)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bench_ot._problems.masses import LIGHTEST
from bench_ot._problems.penalties import Penalties
from bench_ot._support.arrays import Floats


class MassGradients(NamedTuple):
    """Gradients in the masses of one problem, or of a stack of them along a first axis."""

    shares: Sequence[Floats]  # each side's masses over their total; not read if there is a rho
    totals: Sequence[Floats]  # with a last axis of length 1
    eta: float
    rho: Penalties | None

    def from_potentials(self, potentials: Floats, axis: int) -> Floats:
        """That of an optimum without its terms in the masses alone, which a divergence cancels.

        With a rho, a point that has no allowed pair has the potential inf.
        """
        if self.rho is None:
            return potentials
        if self.rho[axis] == math.inf:
            potentials = np.nan_to_num(potentials, posinf=0.0)
        shift = self.rho.empty_shift(self.eta, self.totals[axis], self.totals[1 - axis], axis)
        return self.rho.mass_gradient(self.eta, potentials + shift, axis)

    def of_objective(self, gradient: Floats, axis: int) -> Floats:
        """Adds those terms: the masses' entropy, or with a rho eta times the totals' product."""
        if self.rho:
            return gradient + self.eta * self.totals[1 - axis]
        # At an empty bin the entropy's derivative is -inf, so the lightest mass stands in for it.
        return gradient + self.eta * np.log(np.maximum(self.shares[axis], LIGHTEST))

    def before_normalising(self, gradient: Floats, axis: int) -> Floats:
        """The chain rule for dividing masses by their total, which is done without a rho."""
        if self.rho:
            return gradient
        mean = (self.shares[axis] * gradient).sum(axis=-1, keepdims=True)
        return (gradient - mean) / self.totals[axis]
