"""Which points a plan joins. No sweep tells what mass would pay to cross between its groups."""

import math
from typing import NamedTuple

import numpy as np

from bench_ot._engine.score import Score
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.protocols import HasSparseRows, OnGrid
from bench_ot._kernels.core import algebra
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._support.arrays import Floats, Indices, safe_log

MOST_ENTRIES = 2**24
AT_ONCE, MOST_ROUNDS = 2**18, 200  # pairs, and times
BALANCED = 4e-15  # of a group's mass, by which its rows' and its columns' differ in rounding
WELL_MIXED = 8.0  # a span of so many eta leaves no pair without mass


class Groups(NamedTuple):
    """A label for each row and each column."""

    number: int
    rows: Indices
    columns: Indices

    def sums(self, labels: Indices, values: Floats) -> Floats:
        return algebra.sums_by(labels, values, self.number)


def _rows(score: Score) -> Floats:
    assert score.swept is not None
    return score.formulation.row_shares(score.swept.point)


def groups(score: Score, place: int, share: float, mass: float = 0.0) -> Groups | None:
    """By the entries above a share of their row, and above a mass. None if there are too many."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    assert score.swept is not None
    geometry = score.formulation.reduced.geometry.select(np.array([place]), None, None)
    (n, k), rows = geometry.shape, _rows(score)[[place]]
    if n * k > MOST_ENTRIES and not isinstance(geometry, HasSparseRows):
        return None
    operator, v = CpuOperators()(geometry), score.swept.point.v[[place]]
    if (found := operator.large_entries(v, rows, score.eta, share, n * k)) is None:
        return None
    [(pointers, columns, shares)] = found
    is_heavy = np.repeat(rows[0], np.diff(pointers)) * shares > mass
    pointers = np.pad(np.r_[0, is_heavy.cumsum()][pointers], (0, k), "edge")
    entries = np.ones(pointers[-1]), n + columns[is_heavy], pointers
    count, labels = connected_components(sparse.csr_array(entries, (n + k, n + k)), directed=False)
    return Groups(count, *np.split(labels.astype(np.intp), [n]))


def stranded(score: Score) -> float | None:
    """The misfit that no entry heavier than the whole of it can take away."""
    assert score.swept is not None
    point, total = score.swept.point, 0.0
    goals = np.broadcast_to(point.goals, point.q.shape)
    for place, weight in enumerate(score.formulation.reduced.weights):
        misfits, rows = point.q[place] - goals[place], _rows(score)[place]
        mass = float(np.abs(misfits).sum()) + score.floor
        if (own := groups(score, place, min(mass / rows.max(), 0.5), mass)) is None:
            return None
        masses = own.sums(own.columns, goals[place])
        nets = np.abs(own.sums(own.columns, misfits)) - FEASIBLE * masses
        nets[np.abs(own.sums(own.rows, rows) - masses) <= BALANCED * masses] = 0.0
        nets[masses.argmax()] = 0.0  # it has what the others lack
        total += 2 * weight * nets.clip(0.0).sum()
    return total


def join_all(score: Score, share: float) -> bool:
    """Whether each point is reached from the heaviest, by an entry above a share of its own mass.

    It spreads from a few points at a time, so it looks at few pairs unless some are left out.
    """
    assert score.swept is not None
    own, point, eta, only = score.formulation.reduced, score.swept.point, score.eta, np.array([0])
    potentials = score.formulation.row_potentials(point, eta)[0], point.v[0]
    least = [safe_log(share * masses[0]) for masses in (_rows(score), point.q)]
    sides, heaviest = (own.geometry, own.geometry.transposed()), point.q[0].argmax()
    left = [np.arange(own.n), np.delete(np.arange(own.k), heaviest)]
    waiting = [np.empty(0, np.intp), np.array([heaviest])]
    for axis in (0, 1) * MOST_ROUNDS:
        if not any(len(waiting[1 - each]) and len(left[each]) for each in (0, 1)):
            return not any(map(len, left))
        if len(others := waiting[1 - axis]) and len(points := left[axis]):
            is_chosen = np.arange(len(others)) % (1 + len(others) * len(points) // AT_ONCE) == 0
            chosen, waiting[1 - axis] = np.sort(others[is_chosen]), others[~is_chosen]
            part = sides[axis].select(only, points, chosen)
            best = part.c_transform(eta * potentials[1 - axis][None, chosen])[0] / eta
            is_reached = potentials[axis][points] - best >= least[axis][points]
            waiting[axis], left[axis] = (
                np.append(waiting[axis], points[is_reached]),
                points[~is_reached],
            )
    return True


def are_well_mixed(geometry: Geometry, eta: float) -> bool:
    return not geometry.forbids and geometry.span <= WELL_MIXED * eta


def are_sure(geometry: Geometry, eta: float) -> bool:
    """Whether any plan joins all its points about as well as their masses allow."""
    return are_well_mixed(geometry, eta) or geometry.has_no_gaps(eta)


def narrowest_cut(geometry: Geometry, masses: Floats) -> Floats:
    """The least mass of the points that could part the others, along the last axis."""
    count = 1
    if isinstance(geometry, OnGrid) and masses.shape[-1] == math.prod(geometry.sides):
        count = masses.shape[-1] // max(geometry.sides)
    return np.partition(masses, count - 1, axis=-1)[..., :count].sum(axis=-1)
