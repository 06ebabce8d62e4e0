import numpy as np
from numpy.typing import NDArray

from bench_ot._kernels.clouds.cell_points import CellPoints
from bench_ot._support.arrays import Floats, Indices, Ints

CELL_PADDING: int
TILE_HEIGHT: int
GREATEST_DEPTH: float

class CellPass:
    row_lse: Floats
    mean_costs: Floats
    shifts: Floats
    column_sums: Floats
    row_sums: Floats
    entry_values: Floats
    entry_columns: Ints
    spans: Indices
    visited: Indices
    def __init__(
        self,
        starts: tuple[Indices, Indices],
        terms: tuple[Floats, Floats],
        order: Indices,
        v: Floats,
        eta: float,
        depth: float,
        single: bool,
        threads: int,
    ) -> None: ...
    def read_from(self, block: Floats, first_row: int) -> None: ...
    def compute_from(self, points: CellPoints) -> None: ...
    def sum_columns(self, log_weights: Floats, exponent: float, ceiling: float) -> None: ...
    def list_entries(
        self,
        row_masses: Floats,
        column_thresholds: NDArray[np.float32],
        rank: int,
        least_top: float,
        room: int,
    ) -> None: ...
    def visit(self, runs: Indices) -> None: ...
