"""Row and column offsets of a cost. They change no plan, but they use up float64's digits."""

from dataclasses import dataclass

import numpy as np

from bench_ot._support.arrays import Floats

# Offsets are removed if they are this many times larger than the rest of the cost,
DOMINANT = 32.0
# and than eta. Smaller ones add less than 1e-13 to the residual.
HARMLESS = 1000.0


@dataclass(frozen=True)
class Offsets:
    """Input a's cost is the remaining cost plus rows[a, i] + columns[a, j], to within `error`."""

    rows: Floats
    columns: Floats
    error: float = 0.0


def matter(offset: float, spread: float, eta: float) -> bool:
    return offset > DOMINANT * spread and offset > HARMLESS * eta


def minima(matrix: Floats, axis: int) -> Floats:
    """Returns the minima along an axis, with 0 where every pair is forbidden."""
    return np.nan_to_num(matrix.min(axis=axis), posinf=0.0)


def subtract(matrix: Floats, first: Floats, second: Floats) -> Floats:
    """Returns matrix - first - second, with the first difference compensated by Knuth's two-sum."""
    with np.errstate(invalid="ignore"):
        rounded = matrix - first
        subtracted = matrix - rounded
        error = (matrix - (rounded + subtracted)) + (subtracted - first)
    return (rounded - second) + np.where(rounded < np.inf, error, 0.0)


def _columns_along_a_tree(matrix: Floats) -> Floats:
    """Returns column offsets under which a spanning tree of the allowed pairs has cost 0."""
    offsets = [np.full(size, np.nan) for size in matrix.shape]
    while np.isnan(offsets[0]).any():
        newest, side = np.flatnonzero(np.isnan(offsets[0]))[:1], 0
        offsets[0][newest] = 0.0
        while len(newest):
            lines = (matrix.T if side else matrix)[newest] - offsets[side][newest, None]
            cheapest, side = lines.min(axis=0), 1 - side
            newest = np.flatnonzero(np.isnan(offsets[side]) & (cheapest < np.inf))
            offsets[side][newest] = cheapest[newest]
    return np.nan_to_num(offsets[1])


def _subtract_minima(matrix: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Subtracts row and column minima. Returns new column offsets and the finite costs left."""
    rest = matrix - columns
    rest -= minima(rest, 1)[:, None]
    rest -= (more := minima(rest, 0))
    return columns + more, rest[rest < np.inf]


def columns_and_spread(matrix: Floats, forbids: bool) -> tuple[Floats, float]:
    """Returns a matrix's column offsets, and the typical size of its costs without offsets."""
    columns, rest = _subtract_minima(matrix, np.zeros(matrix.shape[1]))
    if forbids:  # minima miss the offsets if some rows may not use the cheapest column
        by_tree, tree_rest = _subtract_minima(matrix, _columns_along_a_tree(matrix))
        # True offsets show in some point's least cost. A tree through a huge cost invents others.
        shown = max(np.abs(minima(matrix, axis)).max() for axis in (0, 1))
        is_shown = np.ptp(by_tree) <= DOMINANT * sum(matrix.shape) * shown
        if is_shown and DOMINANT * tree_rest.max(initial=0) < rest.max(initial=0):
            columns, rest = by_tree - by_tree.min(), tree_rest
    rest = np.sort(rest[:: 1 + len(rest) // 4096])
    return columns, float(min(rest[-1], 4 * rest[len(rest) // 2])) if len(rest) else 0.0
