"""What plans of any form offer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from bench_ot._geometry.base import Geometry
from bench_ot._support import machine
from bench_ot._support.arrays import ROUNDING, Floats
from bench_ot._support.pairs import Pairs

DROPPED = 1e-9  # of each row's mass, at most, when a plan is made sparse


def x_ln_x(x: float) -> float:
    return x * math.log(x) if x > 0 else 0.0


def summing_noise(geometry: Geometry) -> float:
    """The rounding in the marginals of plans whose entries are given."""
    return ROUNDING * (4 + math.log2(math.prod(geometry.shape)))


class Plans(ABC):
    """One plan for each input, with row sums `rows` and column sums `columns`.

    Plans keep no operator: what needs one makes its own, so any thread may read them.
    """

    bound_is_loose = False
    sweep_error = 0.0  # how far, beyond rounding, the sweeps may have put the marginals off in l1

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

    def sparse(self, index: int) -> Pairs:
        """Without the entries that are too small to add up to `DROPPED` of their row."""
        n, k = self.geometry.shape
        machine.require_memory(24.0 * n * k, f"a {n} x {k} plan", "apply() needs no such array")
        plan = self.dense(index)
        return Pairs.of_array(plan, plan > DROPPED / k * self.rows[index, :, None])

    def pieces(self, index: int) -> Iterator[Pairs]:
        """A plan's entries, in parts that fit in memory."""
        yield self.sparse(index)

    def at(self, index: int, costs: Pairs) -> Floats:
        """The entries at some pairs, which come with their costs."""
        return self.dense(index)[costs.rows, costs.columns]

    @abstractmethod
    def apply(self, index: int, values: Floats, *, transpose: bool = False) -> Floats:
        """The plan, or its transpose, times (points, channels) values."""

    @abstractmethod
    def noise(self, weights: Floats) -> float:
        """How far, in weighted l1, float64 may have put the plans and their marginals off."""

    def rounded_bound(self, rows: Floats, columns: Floats, eta: float) -> Floats | None:
        """`objectives` after rounding onto these marginals, if it needs no array. Exact at eta 0,
        unless `bound_is_loose`.
        """
        return None
