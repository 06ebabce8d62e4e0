"""Row and column offsets of a cost. They change no plan, but they use up float64's digits."""

from dataclasses import dataclass

import numpy as np

from bench_ot._support.arrays import Floats

# Offsets are taken out when they are this many times what remains of the cost,
DOMINANT = 32.0
# and this many times eta. Below that they cost under 1e-13 of the residual.
HARMLESS = 1000.0


@dataclass(frozen=True)
class Offsets:
    """Input a's cost is what remains, plus rows[a, i] + columns[a, j], to within `error`."""

    rows: Floats
    columns: Floats
    error: float = 0.0


def matter(offset: float, spread: float, eta: float) -> bool:
    return offset > DOMINANT * spread and offset > HARMLESS * eta


def minima(matrix: Floats, axis: int) -> Floats:
    """0 for a line that is all forbidden."""
    return np.nan_to_num(matrix.min(axis=axis), posinf=0.0)


def subtract(matrix: Floats, first: Floats, second: Floats) -> Floats:
    """matrix - first - second, with the first difference's rounding put back (Knuth's two-sum)."""
    with np.errstate(invalid="ignore"):
        rough = matrix - first
        taken = matrix - rough
        lost = (matrix - (rough + taken)) + (taken - first)
    return (rough - second) + np.where(rough < np.inf, lost, 0.0)


def _columns_along_a_tree(matrix: Floats) -> Floats:
    """Offsets that make a spanning tree of the allowed pairs cost nothing."""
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


def _level(matrix: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """Better column offsets, and the finite costs that remain."""
    rest = matrix - columns
    rest -= minima(rest, 1)[:, None]
    rest -= (more := minima(rest, 0))
    return columns + more, rest[rest < np.inf]


def columns_and_spread(matrix: Floats, forbids: bool) -> tuple[Floats, float]:
    """A matrix's column offsets, and the usual size of its costs without any offsets."""
    columns, rest = _level(matrix, np.zeros(matrix.shape[1]))
    if forbids:  # rows that cannot see the cheapest column hide the others' offsets
        by_tree, tree_rest = _level(matrix, _columns_along_a_tree(matrix))
        if DOMINANT * tree_rest.max(initial=0) < rest.max(initial=0):
            columns, rest = by_tree - by_tree.min(), tree_rest
    rest = np.sort(rest[:: 1 + len(rest) // 4096])
    return columns, float(min(rest[-1], 4 * rest[len(rest) // 2])) if len(rest) else 0.0
