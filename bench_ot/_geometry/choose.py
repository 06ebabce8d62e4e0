"""The one place that chooses a geometry's operator."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

from bench_ot._geometry.base import Geometry, GibbsOperator, OperatorFactory
from bench_ot._geometry.clouds import cloud
from bench_ot._geometry.clouds.cloud import FEW_AXES, CloudGeometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.gauss_transform.layout import convolution_work
from bench_ot._geometry.grids.separable_grids import SquaredGrid
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._geometry.operators.arranged import ArrangedOperator
from bench_ot._geometry.operators.by_entries import EntryOperator
from bench_ot._geometry.operators.by_least_work import Candidates, LeastWorkOperator
from bench_ot._geometry.operators.by_rows import RowOperator
from bench_ot._geometry.operators.convolution import ConvolutionOperator
from bench_ot._geometry.operators.log_sums import BlockOperator
from bench_ot._geometry.protocols import HasRows, HasSparseRows, Separable
from bench_ot._support import machine
from bench_ot._support.arrays import Floats

# From so many dimensions and columns on, a row's large entries are listed one by one. With fewer,
# blocks of neighbours are swept faster, if they fit in memory.
TRUNCATED_FROM, TRUNCATED_COLUMNS = 24, 512


class CpuOperators(OperatorFactory):
    def __call__(
        self, geometry: Geometry, meter: Meter | None = None, *, store: bool = False
    ) -> GibbsOperator:
        meter = meter or Meter()
        match geometry:
            case DenseGeometry():
                return RowOperator(geometry, meter, self, _room_beside(geometry) * store)
            case HasSparseRows():
                return EntryOperator(geometry, meter, self)
            case SquaredGrid() if geometry.is_long:
                return self._for_long_grid(geometry, meter, store)
            case Separable():
                return ConvolutionOperator(geometry, meter, self)
            case CloudGeometry() if geometry.suits_gauss_transform:
                direct = partial(self.direct, geometry, meter, store)
                candidates = self._candidates(lambda: [geometry], direct, store)
                return LeastWorkOperator(geometry, meter, self, candidates)
            case CloudsGeometry() if geometry.suits_gauss_transform:
                by_rows = partial(self._by_rows, geometry, meter, geometry.dimension, store)
                candidates = self._candidates(cache(geometry.parts), by_rows, store)
                return LeastWorkOperator(geometry, meter, self, candidates)
            case CloudGeometry() | CloudsGeometry():
                return self._by_rows(geometry, meter, geometry.dimension, store)
            case HasRows():
                return self._by_rows(geometry, meter, 1, store)
        return BlockOperator(geometry, meter, self)

    def _by_rows(self, geometry: HasRows, meter: Meter, dimension: int, store: bool) -> RowOperator:
        """For rows that are computed from points, of which as many as fit are stored."""
        entries, (n, k) = _room_for(geometry, dimension) if store else 0, geometry.shape
        least = TRUNCATED_FROM if geometry.matrices * n * k <= entries else 2 * FEW_AXES
        truncated = dimension >= least and n * k >= cloud.LARGE and k >= TRUNCATED_COLUMNS
        tiled = dimension > FEW_AXES
        return RowOperator(geometry, meter, self, entries, tiled=tiled, truncated=truncated)

    def direct(self, geometry: CloudGeometry, meter: Meter, store: bool) -> GibbsOperator:
        """Sums pair by pair. A large cloud in few dimensions is ordered so that a tree prunes."""
        if not geometry.suits_gauss_transform:
            return self._by_rows(geometry, meter, geometry.dimension, store)
        arranged, rows, columns = geometry.in_tree_order
        inner = self._by_rows(arranged, meter, geometry.dimension, store)
        return ArrangedOperator(geometry, inner, rows, columns)

    def _for_block(self, x: Floats, y: Floats) -> GibbsOperator:
        """For parts of larger clouds, whose work is charged with theirs."""
        return self.direct(CloudGeometry(x, y, SQEUCLIDEAN), Meter(), store=False)

    def _candidates(
        self,
        clouds: Callable[[], Sequence[CloudGeometry]],
        direct: Callable[[], GibbsOperator],
        store: bool,
    ) -> Candidates:
        def points() -> list[tuple[Floats, Floats]]:
            return [each.embedded_points for each in clouds()]

        return Candidates(points, direct, cloud.STORED_ENTRIES * store, self._for_block)

    def _for_long_grid(self, grid: SquaredGrid, meter: Meter, store: bool) -> GibbsOperator:
        flat = cache(grid.as_flat_cloud)

        def work(eta: float) -> float:
            return 2 * convolution_work(grid.sides, [unit / eta for unit in grid.unit_costs])

        candidates = self._candidates(
            lambda: [flat()], lambda: self.direct(flat(), meter, store), store
        )._replace(convolution=ConvolutionOperator(grid, meter, self), convolution_work=work)
        return LeastWorkOperator(grid, meter, self, candidates)


def _room_beside(matrices: DenseGeometry) -> int:
    """How many entries of a Gibbs kernel may be stored beside a dense cost."""
    is_small = matrices.nbytes < machine.ALWAYS_FITS // 4
    return 2**25 if is_small else machine.available_memory() // 32


def _room_for(geometry: Geometry, dimension: int) -> int:
    """The same for computed rows. In many dimensions they are slow to compute, so they get more."""
    entries = 2 * geometry.matrices * math.prod(geometry.shape)
    if dimension <= FEW_AXES:
        entries = min(entries, cloud.STORED_ENTRIES)
    if 8 * entries > machine.ALWAYS_FITS:
        entries = min(entries, machine.available_memory() // 32)
    return max(entries, min(cloud.STORED_ENTRIES, machine.ALWAYS_FITS // 16))
