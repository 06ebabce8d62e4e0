"""The interface that plans of every form share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from bench_ot._geometry.base import Geometry
from bench_ot._support import machine
from bench_ot._support.arrays import ROUNDING, Floats
from bench_ot._support.pairs import Pairs

DROPPED = 1e-9  # making a plan sparse drops at most this share of each row's mass


def x_ln_x(x: float) -> float:
    return x * math.log(x) if x > 0 else 0.0


def summing_noise(geometry: Geometry) -> float:
    """Bounds the rounding error in marginals that are summed from explicit entries."""
    return ROUNDING * (4 + math.log2(math.prod(geometry.shape)))


class Plans(ABC):
    """One plan for each input, with row sums `rows` and column sums `columns`.

    Plans keep no operator. A method that needs one makes a new one, so any thread may read them.
    """

    bound_is_loose = False
    sweep_error = 0.0  # bounds the marginals' l1 error from inexact sweeps, apart from rounding

    def __init__(self, geometry: Geometry, rows: Floats, columns: Floats) -> None:
        self.geometry, self.rows, self.columns = geometry, rows, columns

    @abstractmethod
    def costs(self) -> Floats:
        """Returns <C, X> for each input."""

    @abstractmethod
    def objectives(self, eta: float) -> Floats:
        """Returns an upper bound on <C, X> + eta <X, ln X> for each input."""

    @abstractmethod
    def dense(self, index: int) -> Floats: ...

    def sparse(self, index: int) -> Pairs:
        """Returns the entries, without those too small to add up to `DROPPED` of their row."""
        n, k = self.geometry.shape
        machine.require_memory(24.0 * n * k, f"a {n} x {k} plan", "apply() needs no such array")
        plan = self.dense(index)
        return Pairs.of_array(plan, plan > DROPPED / k * self.rows[index, :, None])

    def sparse_chunks(self, index: int) -> Iterator[Pairs]:
        """Yields a plan's entries in chunks that fit in memory."""
        yield self.sparse(index)

    def at(self, index: int, costs: Pairs) -> Floats:
        """Returns the entries at some pairs. The values of `costs` are those pairs' costs."""
        return self.dense(index)[costs.rows, costs.columns]

    @abstractmethod
    def apply(self, index: int, values: Floats, *, transpose: bool = False) -> Floats:
        """Multiplies the plan, or its transpose, by values of shape (points, channels)."""

    @abstractmethod
    def noise(self, weights: Floats) -> float:
        """Bounds float64's rounding error in the plans and their marginals, in weighted l1."""

    def rounded_bound(self, rows: Floats, columns: Floats, eta: float) -> Floats | None:
        """Returns `objectives` after rounding onto these marginals, if that needs no array.

        At eta = 0 the bound is exact, unless `bound_is_loose`.
        """
        return None
