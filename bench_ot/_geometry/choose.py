"""The one place that chooses a geometry's operator."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

from bench_ot._geometry.base import Geometry, GibbsOperator, OperatorFactory
from bench_ot._geometry.clouds import cloud
from bench_ot._geometry.clouds.cloud import FEW_AXES, CloudGeometry
from bench_ot._geometry.clouds.cloud_list import CloudsGeometry
from bench_ot._geometry.gauss_transform.parameters import convolution_work
from bench_ot._geometry.grids.separable_grids import SquaredGrid
from bench_ot._geometry.matrices.dense import DenseGeometry
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._geometry.operators.by_entries import EntryOperator
from bench_ot._geometry.operators.by_least_work import Candidates, LeastWorkOperator
from bench_ot._geometry.operators.by_rows import RowOperator
from bench_ot._geometry.operators.convolution import ConvolutionOperator
from bench_ot._geometry.operators.log_sums import BlockOperator
from bench_ot._geometry.operators.permuted import PermutedOperator
from bench_ot._geometry.protocols import HasRows, HasSparseRows, Separable
from bench_ot._support import machine
from bench_ot._support.arrays import Floats


class CpuOperators(OperatorFactory):
    def __call__(
        self, geometry: Geometry, meter: Meter | None = None, *, store: bool = False
    ) -> GibbsOperator:
        meter = meter or Meter()
        match geometry:
            case DenseGeometry():
                return RowOperator(geometry, meter, self, _storable_for_matrix(geometry) * store)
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
        """Computes the rows from points. With `store`, it keeps as many as fit in memory."""
        entries = _storable_for_points(geometry, dimension) if store else 0
        return RowOperator(geometry, meter, self, entries, tiled=dimension > FEW_AXES)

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

        return Candidates(points, direct, cloud.STORED_ENTRIES * store, self._for_block)

    def _for_long_grid(self, grid: SquaredGrid, meter: Meter, store: bool) -> GibbsOperator:
        flat = cache(grid.as_flat_cloud)

        def work(eta: float) -> float:
            return 2 * convolution_work(grid.sides, [unit / eta for unit in grid.unit_costs])

        candidates = self._candidates(
            lambda: [flat()], lambda: self.direct(flat(), meter, store), store
        )._replace(convolution=ConvolutionOperator(grid, meter, self), convolution_work=work)
        return LeastWorkOperator(grid, meter, self, candidates)


def _storable_for_matrix(matrices: DenseGeometry) -> int:
    """Returns how many entries of the Gibbs kernel may be stored beside a dense cost."""
    is_small = matrices.nbytes < machine.ALWAYS_FITS // 4
    return 2**25 if is_small else machine.available_memory() // 32


def _storable_for_points(geometry: Geometry, dimension: int) -> int:
    """Returns the same for computed rows. In many dimensions they are slow, so more are stored."""
    entries = 2 * geometry.matrices * math.prod(geometry.shape)
    if dimension <= FEW_AXES:
        entries = min(entries, cloud.STORED_ENTRIES)
    if 8 * entries > machine.ALWAYS_FITS:
        entries = min(entries, machine.available_memory() // 32)
    return max(entries, min(cloud.STORED_ENTRIES, machine.ALWAYS_FITS // 16))
