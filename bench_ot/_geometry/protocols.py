"""The optional capabilities of a geometry. It declares each by inheriting from its class."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bench_ot._geometry.base import Cheapest, Geometry, OperatorFactory, Shortlists
from bench_ot._geometry.chosen_metric import AnyMetric
from bench_ot._geometry.clouds.cells import MOST_CELLS, CellPair, Cells
from bench_ot._geometry.grids.selection import Selection
from bench_ot._geometry.metrics import NamedNorm, Norm
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.exact.pricing import Pricing
from bench_ot._kernels.sweeps.row_means import RowMeans
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats, Indices, SparseRows
from bench_ot._support.pairs import Pairs, Routed


class HasRows(Geometry):
    """The compiled kernels can read any of its rows, and those of its parts and its transpose."""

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
        if curve := self.line or self.circle:
            return curve.c_transform(g)
        passes = (Pricing(self.rows, index, potential, 0, 1) for index, potential in enumerate(g))
        return np.array([pricing.run(deadline.poll).minima for pricing in passes])

    def cheapest(self, index: int, g: Floats, count: int, threads: int) -> Cheapest:
        pricing = Pricing(self.rows, index, g, count, threads).run(deadline.poll)
        return Cheapest(pricing.minima, Pairs(*pricing.pairs()))

    def shortlists(self, g: Floats, count: int, threads: int) -> Shortlists:
        """Finds each row's `count` best columns. It must be a single cost that forbids nothing."""
        count = min(count, len(g))
        columns = Pricing(self.rows, 0, g, count, threads).run(deadline.poll).shortlists()
        is_listed, reduced = columns >= 0, np.full(columns.shape, np.inf)
        i = np.arange(len(columns)).repeat(is_listed.sum(axis=1))
        j = columns[is_listed].astype(np.intp)
        reduced[is_listed] = self.pair_costs(0, i, j) - g[j]
        best = np.argsort(reduced)[:, :count]
        return Shortlists(
            np.take_along_axis(reduced, best, 1), np.take_along_axis(columns, best, 1)
        )


class HasSparseRows(HasRows):
    """It stores only its allowed pairs, and must never be expanded to an n x k array."""

    @abstractmethod
    def compressed(self, index: int) -> SparseRows:
        """Returns `allowed` in compressed sparse row form."""

    @abstractmethod
    def transposed(self) -> "HasSparseRows": ...


class HasComponents(Geometry):
    """Its points may fall into components, and all pairs between those are forbidden."""

    @abstractmethod
    def components(self) -> tuple[Indices, Indices]:
        """Labels the rows and the columns with their components, by numbers from 0."""


class HasRoutes(Geometry):
    """Its costs are those of shortest paths, which take long to find and little time to follow."""

    @abstractmethod
    def is_flow(self, n: int, k: int) -> bool:
        """Whether exact transport between so many of its points is solved without their costs."""

    @property
    @abstractmethod
    def is_large_flow(self) -> bool:
        """Whether it is solved so, and finding all its costs would take seconds or more."""

    @abstractmethod
    def route_costs(self, plan: Routed) -> Floats:
        """Returns the cost of each pair along its route, which is at least the pair's own."""


class HasCells(Geometry):
    """Its rows and columns are scattered points, and near points have similar costs."""

    @abstractmethod
    def clouds(self) -> tuple[Sequence[Floats], Sequence[Floats]]:
        """Returns the rows' and the columns' points: on each side one cloud, or one an input."""

    @property
    def compiled_norm(self) -> Norm | None:
        """The cost between those points, if the kernels should compute it and not read it."""
        return None

    @property
    def pass_work(self) -> float:
        """Estimates the nanoseconds of a float32 pass over one input, if it skips nothing."""
        norm, entries, per_axis = self.compiled_norm, math.prod(self.shape), 0.022 * self.dimension
        if norm is None:
            return entries * (6 + 4 * per_axis)
        return entries * (0.6 + per_axis) * (1 if norm.is_squared_euclidean else 2)

    def costs_between(self, index: int, rows: Indices, columns: Indices) -> Floats:
        return self.select(np.array([index]), rows, columns).matrix()

    @cached_property
    def _cells(self) -> dict[int, tuple[list[Cells], list[Cells]]]:
        return {}

    def cells(self, most: int = MOST_CELLS) -> tuple[list[Cells], list[Cells]]:
        """Cuts each of its `clouds` into at most so many cells."""
        if (most := min(most, MOST_CELLS)) not in self._cells:
            x, y = self.clouds()
            self._cells[most] = (
                [Cells.of(points, most, is_padded=False) for points in x],
                [Cells.of(points, most, is_padded=True) for points in y],
            )
        return self._cells[most]

    def cell_pairs(self, most: int) -> list[CellPair]:
        """Returns a pair for each matrix."""
        rows, columns = self.cells(most)
        return [
            CellPair(rows[index % len(rows)], columns[index % len(columns)], self.compiled_norm)
            for index in range(self.matrices)
        ]


class Embedded(Geometry):
    """Its rows and columns are points of one space, and its cost is `metric` between them."""

    metric: AnyMetric

    @property
    def may_be_negative(self) -> bool:
        return False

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
        """Returns the cost from other points of the same space to the columns' points."""

    @abstractmethod
    def onto_sources(self, points: Floats) -> "Embedded":
        """Returns a cost that rises with the distance from other points to the rows' points."""


class OnGrid(Embedded):
    """Its rows and its columns are subsets of the points of a regular grid."""

    metric: NamedNorm
    sides: tuple[int, ...]
    spacing: tuple[float, ...]
    row_points: Selection
    column_points: Selection

    @property
    def long_sides(self) -> list[int]:
        """The sides of the axes that have more than one point."""
        return [side for side in self.sides if side > 1]

    def check_masses(self, masses: Floats, name: str, axis: int, index: int = 0) -> None:
        if masses.shape not in (self.sides, (self.shape[axis],)):
            raise ValueError(f"{name} has shape {masses.shape} but the grid has {self.sides}")


class Separable(OnGrid):
    """Its cost is a sum over the axes.

    A sweep covers the full grid, whichever points are selected, in far fewer than n x k steps.
    """

    unit_costs: list[float]  # the cost of one step along each axis

    def rates(self, eta: float) -> list[float]:
        """The unit costs over eta, as the kernels take them."""
        # Past 1e280 no mass moves anyway, and exponents would near the kernels' value for -inf.
        return [min(max(unit / eta, 1e-280), 1e280) for unit in self.unit_costs]


class CoarseSpace(ABC):
    """The coarse level of a multigrid step: a few smooth basis functions on the columns."""

    @abstractmethod
    def restrict(self, values: Floats) -> Floats:
        """Returns the inner product of each row of values with each basis function."""

    @abstractmethod
    def prolong(self, coefficients: Floats) -> Floats: ...

    @abstractmethod
    def factorise(self, masses: Floats, diagonal: Floats | None = None) -> bool:
        """Factorises the coarse Hessian at a column marginal. Returns False if it is not definite.

        `diagonal` is added to the fine Hessian's diagonal first.
        """

    @abstractmethod
    def solve(self, values: Floats) -> None:
        """Applies the coarse Hessian's inverse in place."""


class BandedSpace(CoarseSpace):
    """Its coarse Hessian is a band matrix, from which a solver may build a larger system."""

    @abstractmethod
    def hessian(self, masses: Floats, diagonal: Floats | None = None) -> Floats:
        """Returns what `factorise` would factorise: each column, from the diagonal down."""

    @abstractmethod
    def coarser(self, share: float) -> "BandedSpace | None":
        """Returns a space with this share of the budget for factorising, if that is enough."""


class Coarsenable(Geometry):
    """Sinkhorn steps damp smooth errors slowly on it, and it has a coarse space for those."""

    coarsens = True  # whether a coarse space can help at any eta at all

    @abstractmethod
    def gains_from_coarsening(self, eta: float) -> bool: ...

    @abstractmethod
    def coarse_space(self, eta: float, inputs: int, threads: int = 1) -> CoarseSpace: ...
