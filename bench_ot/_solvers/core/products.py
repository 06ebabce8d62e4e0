"""Products with a sweep's plans, made of log-sum-exps, so that every geometry has them."""

import numpy as np

from bench_ot._geometry.base import GibbsOperator
from bench_ot._problems.sweep import Sweep
from bench_ot._support.arrays import Floats, Mask


class _Positive:
    """Signed values as shift + scale * (numbers from 1 to 2), whose logarithms move no kernel."""

    def __init__(self, values: Floats) -> None:
        if not np.isfinite(values).all():
            raise FloatingPointError("the vector of a product is not finite")
        lowest, span = values.min(axis=1, keepdims=True), np.ptp(values, axis=1, keepdims=True)
        self.scale, self.shift = span, lowest - span
        self.logs = np.log1p((values - lowest) / np.where(span > 0, span, 1.0))


def row_means(
    operator: GibbsOperator, point: Sweep, eta: float, has_mass: Mask, x: Floats
) -> Floats:
    """The mean of x under each row's softmax; 0 for a row without mass."""
    positive = _Positive(x)
    lse = operator.row_lse(point.v + positive.logs, eta)
    ratios = np.exp(np.subtract(lse, point.row_lse, out=np.zeros_like(lse), where=has_mass))
    return np.where(has_mass, positive.shift + positive.scale * ratios, 0.0)


def column_sums(operator: GibbsOperator, point: Sweep, eta: float, u: Floats, y: Floats) -> Floats:
    """The transposed plan times y."""
    positive = _Positive(y)
    _, log_columns = operator.marginals(u + positive.logs, point.v, eta)
    return positive.shift * point.q + positive.scale * np.exp(log_columns)


def column_means(
    operator: GibbsOperator, u: Floats, v: Floats, log_columns: Floats, eta: float, y: Floats
) -> Floats:
    """The mean of y in each column of the plan of (u, v), whose log sums are given; 0 if empty."""
    positive, has_mass = _Positive(y), log_columns > -np.inf
    _, lse = operator.marginals(u + positive.logs, v, eta)
    ratios = np.exp(np.subtract(lse, log_columns, out=np.zeros_like(lse), where=has_mass))
    return np.where(has_mass, positive.shift + positive.scale * ratios, 0.0)
