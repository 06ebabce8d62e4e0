"""What plans of any form offer."""

import math
from abc import ABC, abstractmethod

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._support.arrays import Floats


def round_plan(plan: Floats, rows: Floats, columns: Floats) -> Floats:
    """A feasible plan (Altschuler et al., 2017), within twice the marginal error."""

    def shrink(sums: Floats, limits: Floats) -> Floats:
        return np.divide(limits, sums, out=np.ones_like(sums), where=sums > limits)

    rounded = plan * shrink(plan.sum(axis=1), rows)[:, None]
    rounded *= shrink(rounded.sum(axis=0), columns)
    missing_rows = np.maximum(rows - rounded.sum(axis=1), 0.0)
    missing_columns = np.maximum(columns - rounded.sum(axis=0), 0.0)
    if missing_rows.sum() > 0:
        rounded += np.outer(missing_rows / missing_rows.sum(), missing_columns)
    return rounded


def x_ln_x(x: float) -> float:
    return x * math.log(x) if x > 0 else 0.0


class Plans(ABC):
    """One plan for each input, with row sums `rows` and column sums `columns`.

    Plans keep no operator: what needs one makes its own, so any thread may read them.
    """

    def __init__(self, geometry: Geometry, rows: Floats, columns: Floats) -> None:
        self.geometry, self.rows, self.columns = geometry, rows, columns

    @abstractmethod
    def costs(self) -> Floats:
        """<C, X> for each input."""

    @abstractmethod
    def objectives(self, eta: float) -> Floats:
        """An upper bound on <C, X> + eta <X, ln X> for each input."""

    @abstractmethod
    def dense(self, index: int) -> Floats: ...

    @abstractmethod
    def apply(self, index: int, values: Floats) -> Floats:
        """plan @ values, for (k, channels) values that are not negative."""

    @abstractmethod
    def rounded_objectives(self, rows: Floats, columns: Floats, eta: float) -> Floats:
        """`objectives` after `round_plan` onto each input's rows and the common columns."""

    def rounded_costs(self, rows: Floats, columns: Floats) -> Floats:
        """`costs` after that rounding: the very value, where the above may be a bound."""
        return self.rounded_objectives(rows, columns, 0.0)
