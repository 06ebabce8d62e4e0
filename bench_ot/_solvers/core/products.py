"""Products with a sweep's plans. They use only log-sum-exps, so every geometry has them."""

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._problems.sweep import Sweep
from bench_ot._support.arrays import Floats, Mask


class _Positive:
    """Writes signed values as shift + scale * y, with y in [1, 2] so that ln y stays small."""

    def __init__(self, values: Floats) -> None:
        if not np.isfinite(values).all():
            raise FloatingPointError("the vector of a product is not finite")
        lowest, span = values.min(axis=1, keepdims=True), np.ptp(values, axis=1, keepdims=True)
        self.scale, self.shift = span, lowest - span
        self.logs = np.log1p((values - lowest) / np.where(span > 0, span, 1.0))

    def means(self, weighted_lse: Floats, lse: Floats, has_mass: Mask) -> Floats:
        ratios = np.exp(np.subtract(weighted_lse, lse, out=np.zeros_like(lse), where=has_mass))
        return np.where(has_mass, self.shift + self.scale * ratios, 0.0)


def row_means(
    operator: GibbsOperator, state: Sweep, eta: float, has_mass: Mask, x: Floats
) -> Floats:
    """The mean of x under each row's softmax; 0 for a row without mass."""
    positive = _Positive(x)
    return positive.means(operator.row_lse(state.v + positive.logs, eta), state.row_lse, has_mass)


def column_sums(operator: GibbsOperator, state: Sweep, eta: float, u: Floats, y: Floats) -> Floats:
    """The transposed plan times y."""
    positive = _Positive(y)
    _, log_columns = operator.sweep(state.v, PowerRule.of_potentials(u + positive.logs), eta)
    return positive.shift * state.q + positive.scale * np.exp(log_columns)


def column_means(
    operator: GibbsOperator, u: Floats, v: Floats, log_columns: Floats, eta: float, y: Floats
) -> Floats:
    """The mean of y in each column of the plan of (u, v), whose log sums are given; 0 if empty."""
    positive, has_mass = _Positive(y), log_columns > -np.inf
    _, lse = operator.sweep(v, PowerRule.of_potentials(u + positive.logs), eta)
    return positive.means(lse, log_columns, has_mass)
