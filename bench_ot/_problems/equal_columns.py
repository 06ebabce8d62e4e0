"""Barycenters whose plans have mass 1, and must all have the same column marginal."""

import numpy as np

from bench_ot._plans.base import Plans
from bench_ot._problems.formulation import Formulation
from bench_ot._support.arrays import Floats, kl_divergence, log_sum_exp


class EqualColumns(Formulation):
    """At each column, the dual requires the weighted sum of the inputs' potentials to be 0."""

    has_barycenter = True

    @property
    def constraint(self) -> Floats:
        return self.reduced.weights

    def centre(self, v: Floats) -> Floats:
        return v - self.constraint @ v

    def project(self, direction: Floats) -> Floats:
        weights = self.constraint
        return direction - np.outer(weights / (weights @ weights), weights @ direction)

    def column_target(self, columns: Floats) -> Floats:
        return self.reduced.weights @ columns

    def column_step(self, log_columns: Floats) -> tuple[Floats, float]:
        mean = self.reduced.weights @ log_columns
        step = mean - log_columns
        # This is 1 - sum(exp(mean)), written as a sum of terms that do not cancel.
        deficit = self.reduced.weights @ kl_divergence(np.exp(mean), np.minimum(-step, 600.0))
        return step, float(-np.log1p(-deficit) if 0 < deficit < 1e-3 else -log_sum_exp(mean)[0])

    def _gain(self, progress: float) -> float:
        return -float(np.log(max(progress, 1e-300)))

    def _feasible_columns(self, plans: Plans) -> Floats:
        mean = self.column_target(plans.columns)
        return mean / mean.sum() if mean.any() else np.full(len(mean), 1 / len(mean))

    def barycenter(self, plans: Plans) -> Floats:
        return self._feasible_columns(plans)
