"""The one place that chooses a geometry's operator."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

from bench_ot._geometry.base import Geometry, GibbsOperator, OperatorFactory
from bench_ot._geometry.clouds import cloud
from bench_ot._geometry.clouds.cloud import FEW_AXES, CloudGeometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.clouds.function import FunctionsGeometry
from bench_ot._geometry.computed import Computed, Stored
from bench_ot._geometry.gauss_transform.parameters import convolution_work
from bench_ot._geometry.grids.separable_grids import SquaredGrid
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._geometry.operators.by_blocks import OneReadOperator
from bench_ot._geometry.operators.by_cells import CellOperator
from bench_ot._geometry.operators.by_cells_or_rows import CellsOrRowsOperator
from bench_ot._geometry.operators.by_entries import EntryOperator
from bench_ot._geometry.operators.by_heat import HeatOperator
from bench_ot._geometry.operators.by_least_work import Candidates, LeastWorkOperator
from bench_ot._geometry.operators.by_rows import RowOperator
from bench_ot._geometry.operators.convolution import ConvolutionOperator
from bench_ot._geometry.operators.log_sums import BlockOperator
from bench_ot._geometry.operators.modelling import Forecast, ModellingOperator
from bench_ot._geometry.operators.permuted import PermutedOperator
from bench_ot._geometry.protocols import HasCells, HasRows, HasSparseRows, Separable
from bench_ot._geometry.surfaces.geometries import HeatSurface
from bench_ot._kernels.core.simd import padded
from bench_ot._support import memory
from bench_ot._support.arrays import Floats

CELLS_FROM = 400  # with fewer points on a side, cutting them into cells costs more than it saves
ENTRY_BYTES = 8.5  # a stored entry, with its share of its block's index
LEFT_BY_KERNELS = 0.15  # of a run's memory: histories and Hessians save more time for their size


@dataclass(frozen=True)
class CpuOperators(OperatorFactory):
    inputs: int = 1  # how many are swept at once, each of which may need a kernel of its own

    def __call__(
        self, geometry: Geometry, meter: Meter | None = None, *, store: bool = False
    ) -> GibbsOperator:
        meter = meter or Meter()
        match geometry:
            case DenseGeometry() | Stored():
                return self._storing(geometry, meter, math.inf if store else 0)
            case Computed() | FunctionsGeometry():
                by_blocks = partial(OneReadOperator, geometry, meter, self)
                return self._by_cells(geometry, meter, by_blocks, 0)
            case HeatSurface():
                return HeatOperator(geometry, meter, self)
            case HasSparseRows():
                return EntryOperator(geometry, meter, self)
            case SquaredGrid() if geometry.is_long:
                return self._for_long_grid(geometry, meter, store)
            case Separable():
                return ConvolutionOperator(geometry, meter, self)
            case CloudGeometry() if geometry.suits_gauss_transform:
                direct = partial(self.direct, geometry, meter, store)
                return self._by_least_work(geometry, meter, lambda: [geometry], direct, store)
            case CloudsGeometry() if geometry.suits_gauss_transform:
                by_rows = partial(self._by_rows, geometry, meter, geometry.dimension, store)
                return self._by_least_work(geometry, meter, cache(geometry.parts), by_rows, store)
            case CloudGeometry() if geometry.keeps_matrix:
                memory.hold(geometry, 8.0 * math.prod(geometry.shape) * store)
                return self._by_rows(geometry, meter, geometry.dimension, store)
            case CloudGeometry() | CloudsGeometry():
                by_rows = partial(self._by_rows, geometry, meter, geometry.dimension, store)
                most = _most_stored(geometry.dimension) * store
                return self._by_cells(geometry, meter, by_rows, most)
            case HasRows():
                return self._by_rows(geometry, meter, 1, store)
        return BlockOperator(geometry, meter, self)

    def _by_cells(
        self, geometry: HasCells, meter: Meter, by_rows: Callable[[], GibbsOperator], most: float
    ) -> GibbsOperator:
        """Leaves small clouds to `by_rows`, and those of which it can store `most` entries."""
        if not _suits_cells(geometry):
            return by_rows()
        storable = _storable(min(most, self.inputs * math.prod(geometry.shape)))
        return CellsOrRowsOperator(geometry, meter, self, by_rows, storable)

    def _by_rows(self, geometry: HasRows, meter: Meter, dimension: int, store: bool) -> RowOperator:
        most = _most_stored(dimension) * store
        return self._storing(geometry, meter, most, tiled=dimension > FEW_AXES)

    def _storing(
        self, geometry: HasRows, meter: Meter, most: float, *, tiled: bool = False
    ) -> RowOperator:
        """Stores up to `most` entries of the kernel, as far as the run's memory has room."""
        n, k = geometry.shape
        spare = (n // 4 + 48 * self.threads) * (self.threads > 1)  # their shares are uneven
        entries = _storable(min(most, self.inputs * (n + spare) * padded(k)))
        operator = RowOperator(geometry, meter, self, entries, tiled=tiled)
        memory.hold(operator, ENTRY_BYTES * entries)
        return operator

    def direct(self, geometry: CloudGeometry, meter: Meter, store: bool) -> GibbsOperator:
        """Sums pair by pair. A large cloud in few dimensions is reordered for a k-d tree."""
        if not geometry.suits_gauss_transform:
            return self._by_rows(geometry, meter, geometry.dimension, store)
        ordered, rows, columns = geometry.in_tree_order
        inner = self._by_rows(ordered, meter, geometry.dimension, store)
        return PermutedOperator(geometry, inner, rows, columns)

    def _for_block(self, x: Floats, y: Floats) -> GibbsOperator:
        """Sums one block of a Gauss transform directly. The transform charges the work."""
        return self.direct(CloudGeometry(x, y, SQEUCLIDEAN), Meter(), store=False)

    def _candidates(
        self,
        clouds: Callable[[], Sequence[CloudGeometry]],
        direct: Callable[[], GibbsOperator],
        store: bool,
    ) -> Candidates:
        def points() -> list[tuple[Floats, Floats]]:
            return [each.embedded_points for each in clouds()]

        return Candidates(points, direct, _storable(cloud.STORED_ENTRIES * store), self._for_block)

    def _by_least_work(
        self,
        geometry: HasCells,
        meter: Meter,
        clouds: Callable[[], Sequence[CloudGeometry]],
        direct: Callable[[], GibbsOperator],
        store: bool,
    ) -> GibbsOperator:
        by_cells = self._by_cells(geometry, meter, direct, 0) if _suits_cells(geometry) else None
        candidates = self._candidates(clouds, direct, store)._replace(by_cells=by_cells)
        return LeastWorkOperator(geometry, meter, self, candidates)

    def _for_long_grid(self, grid: SquaredGrid, meter: Meter, store: bool) -> GibbsOperator:
        flat = cache(grid.as_flat_cloud)

        def work(eta: float) -> float:
            return 2 * convolution_work(grid.sides, [unit / eta for unit in grid.unit_costs])

        candidates = self._candidates(
            lambda: [flat()], lambda: self.direct(flat(), meter, store), store
        )._replace(convolution=ConvolutionOperator(grid, meter, self), convolution_work=work)
        return LeastWorkOperator(grid, meter, self, candidates)


def modelling_operator(operator: GibbsOperator, forecast: Forecast) -> ModellingOperator:
    """Returns one on the same cost, whose sweeps leave models of the kernel behind."""
    cells = CellOperator(operator.geometry, operator.meter, operator.factory)
    return ModellingOperator(cells, forecast)


def _suits_cells(geometry: HasCells) -> bool:
    return min(geometry.shape) >= CELLS_FROM and math.prod(geometry.shape) >= cloud.LARGE


def _most_stored(dimension: int) -> int:
    """Computing the rows is slow in many dimensions, so more are stored."""
    return cloud.STORED_ENTRIES if dimension <= FEW_AXES else sys.maxsize


def _storable(entries: float) -> int:
    return int(memory.room(ENTRY_BYTES * entries, leaving=LEFT_BY_KERNELS) / ENTRY_BYTES)
