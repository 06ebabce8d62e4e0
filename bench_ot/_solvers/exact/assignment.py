"""Transport between equal numbers of equal masses, for which some optimal plan is a permutation."""

from collections.abc import Generator

import numpy as np

from bench_ot._geometry.protocols import HasRows, HasSparseRows
from bench_ot._kernels.core import matrices
from bench_ot._kernels.core.rows import Rows
from bench_ot._kernels.core.simd import aligned
from bench_ot._kernels.exact.assignment import Assignment, Margin, Stage
from bench_ot._solvers.exact.transport_lp import SHARP, PrimalDual, TransportLp
from bench_ot._support import memory
from bench_ot._support.arrays import ROUNDING, Floats, extremes
from bench_ot._support.deadline import BudgetSpent
from bench_ot._support.pairs import Pairs

EFFORT = 2**23  # entries that are visited between two checks of the deadline
MOST_BUILT = 2**22  # entries of a matrix that is built for a cost that has none
MOST_PASSES = 1000  # costs that need more are left to the simplex
RESERVE = Margin.OVERSHOOT + 2  # passes: for the last search, and for the check of the answer


def _applies(lp: TransportLp) -> bool:
    n, k = lp.geometry.shape
    return n == k and all(np.equal(*extremes(masses)) for masses in (lp.a, lp.b))


def _stored_rows(lp: TransportLp) -> Rows | None:
    geometry, n = lp.geometry, len(lp.a)
    if not isinstance(geometry, HasRows) or isinstance(geometry, HasSparseRows):
        return None
    if matrices.is_stored(geometry.rows):
        return geometry.rows
    if n * n > MOST_BUILT or not memory.fits(8.0 * n * n):
        return None
    lp.meter.charge(1)
    matrix = aligned(n, n)
    memory.hold(matrix, matrix.nbytes)
    for part in geometry.chunks():
        matrices.compute_rows(geometry.rows, part.start, part.stop, matrix)
    return Rows.of_matrices(matrix[None], n)


def _read(lp: TransportLp, method: Assignment) -> tuple[PrimalDual, Floats]:
    """The solution so far, and the costs of its pairs."""
    g, rows, columns, costs = method.solution()
    return PrimalDual(g - g.mean(), Pairs(rows, columns, lp.a[rows])), costs


def solve(lp: TransportLp, g: Floats | None) -> Generator[PrimalDual, None, PrimalDual | None]:
    """Returns None if it is another kind of problem, or if the simplex must take over."""
    meter, entries = lp.meter, len(lp.a) * len(lp.b)
    if meter.max_passes - meter.passes <= RESERVE + 2 or not _applies(lp):
        return None
    if (rows := _stored_rows(lp)) is None:
        return None
    meter.charge(1)
    method = Assignment(rows, g)
    while method.stage < Stage.MATCHED and method.passes < MOST_PASSES:
        before, left = method.passes, meter.max_passes - meter.passes - RESERVE
        if left <= 0:
            raise BudgetSpent("max_passes")
        method.advance(min(EFFORT, left * entries))
        meter.charge(method.passes - before)
        if method.stage < Stage.MATCHED:
            yield _read(lp, method)[0]
    if method.stage != Stage.MATCHED:
        return None
    (solution, costs), before = _read(lp, method), method.passes
    gap = abs(method.excess()) + 32 * ROUNDING * np.abs(solution.g).mean()
    meter.charge(method.passes - before)
    if not costs.any() and not lp.geometry.may_be_negative:
        return PrimalDual(np.zeros(len(costs)), solution.plan)
    return solution if gap <= SHARP * np.abs(costs).mean() else None
