"""What a geometry may offer beyond the basics. It says so by inheriting."""

from abc import ABC, abstractmethod

import numpy as np

from bench_ot._geometry.base import Cheapest, Geometry, OperatorFactory
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.metrics import Metric, Norm
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.exact.pricing import Pricing
from bench_ot._kernels.sweeps.row_means import RowMeans
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, SparseRows
from bench_ot._support.pairs import Pairs


class HasRows(Geometry):
    """Gives the compiled kernels any row on demand. So do its parts and its transpose."""

    @property
    @abstractmethod
    def rows(self) -> Rows: ...

    @abstractmethod
    def transposed(self) -> "HasRows": ...

    @abstractmethod
    def select(
        self, inputs: Indices, rows: Indices | None, columns: Indices | None
    ) -> "HasRows": ...

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        return self.rows.block(index, start, stop)

    def mean_costs(self, index: int, v: Floats, eta: float, operators: OperatorFactory) -> Floats:
        means = RowMeans(self.rows, index, v, eta, None, operators.threads)
        return means.run(deadline.poll).means[:, 0]

    def pair_costs(self, index: int, rows: Indices, columns: Indices) -> Floats:
        return self.rows.pair_costs(index, rows, columns)

    def c_transform(self, g: Floats) -> Floats:
        if self.line:
            return self.line.c_transform(g)
        passes = (Pricing(self.rows, index, own, 0, 1) for index, own in enumerate(g))
        return np.array([pricing.run(deadline.poll).minima for pricing in passes])

    def cheapest(self, index: int, g: Floats, count: int, threads: int) -> Cheapest:
        pricing = Pricing(self.rows, index, g, count, threads).run(deadline.poll)
        return Cheapest(pricing.minima, Pairs(*pricing.pairs()))


class HasSparseRows(HasRows):
    """It holds its allowed pairs alone, and no n x k array may be made of it."""

    @abstractmethod
    def compressed(self, index: int) -> SparseRows:
        """`allowed`, as compressed rows."""

    @abstractmethod
    def transposed(self) -> "HasSparseRows": ...


class Embedded(Geometry):
    """Its rows and columns are points of one space, and its cost is `metric` between them."""

    metric: Metric
    may_be_negative = False

    @property
    @abstractmethod
    def sources(self) -> Floats:
        """The rows' points, (n, d)."""

    @property
    @abstractmethod
    def targets(self) -> Floats:
        """The columns' points, (k, d)."""

    def asymmetry(self) -> float:
        return 0.0 if self.is_symmetric() else np.inf

    @abstractmethod
    def from_points(self, points: Floats) -> "Embedded":
        """The cost from other points of that space to the same columns."""

    @abstractmethod
    def onto_sources(self, points: Floats) -> "Embedded":
        """The cost from such points to the rows' points."""


class OnGrid(Embedded):
    """Its points are some of those of a regular grid."""

    metric: Norm
    sides: tuple[int, ...]
    spacing: tuple[float, ...]
    row_points: Selection
    column_points: Selection

    @property
    def long_sides(self) -> list[int]:
        """Without the axes that have a single point."""
        return [side for side in self.sides if side > 1]

    def check_masses(self, masses: Floats, name: str, axis: int, index: int = 0) -> None:
        if masses.shape not in (self.sides, (self.shape[axis],)):
            raise ValueError(f"{name} has shape {masses.shape} but the grid has {self.sides}")


class Separable(OnGrid):
    """Its cost is a sum over the axes.

    A sweep visits the whole grid, whichever points are selected, in far less than n x k.
    """

    unit_costs: list[float]  # of one step along each axis


class CoarseSpace(ABC):
    """A few smooth functions on the columns, with the Hessian among them."""

    @abstractmethod
    def restrict(self, values: Floats) -> Floats:
        """Each function's product with each row of values."""

    @abstractmethod
    def prolong(self, coefficients: Floats) -> Floats: ...

    @abstractmethod
    def factorise(self, masses: Floats, ground: Floats | None = None) -> bool:
        """Prepares `solve` for a column marginal; False if that Hessian is not definite.

        `ground` is added to its diagonal on the columns.
        """

    @abstractmethod
    def solve(self, values: Floats) -> None:
        """Applies the Hessian's inverse in place."""


class Coarsenable(Geometry):
    """The errors that plain steps are slow to damp are smooth, and it has a space for those."""

    coarsens = True  # at some eta

    @abstractmethod
    def gains_from_coarsening(self, eta: float) -> bool: ...

    @abstractmethod
    def coarse_space(self, eta: float, inputs: int, threads: int = 1) -> CoarseSpace: ...

    def islands(self, eta: float, most: int) -> Indices | None:
        """A label for each column, if gaps may keep groups of them apart."""
        return None
