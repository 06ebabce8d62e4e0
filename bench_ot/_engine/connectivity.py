"""The connected components of a plan. No sweep tells what mass would pay to cross between them."""

import math
from typing import NamedTuple

import numpy as np

from bench_ot._engine.score import Score
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.protocols import HasSparseRows, OnGrid
from bench_ot._kernels.core import algebra
from bench_ot._plans.sparse import FEASIBLE
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, Indices, safe_log

MOST_ENTRIES = 2**24
ENTRY_BYTES = 56  # in the list, the graph and its transpose
PAIRS_AT_ONCE, MOST_ROUNDS = 2**18, 200
BALANCED = 4e-15  # a component's row and column masses may differ by this share in rounding
WELL_MIXED = 8.0  # if the costs span no more than this many eta, every pair carries mass


class Components(NamedTuple):
    """A label for each row and each column."""

    number: int
    rows: Indices
    columns: Indices

    def sums(self, labels: Indices, values: Floats) -> Floats:
        return algebra.sums_by(labels, values, self.number)


def _rows(score: Score) -> Floats:
    assert score.swept is not None
    return score.formulation.row_marginals(score.swept.state)


def _components(score: Score, place: int, share: float, mass: float) -> Components | None:
    """Of the entries above both a share of their row and a mass. None if there are too many."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    assert score.swept is not None
    whole, rows = score.formulation.reduced.geometry, _rows(score)[[place]]
    (n, k), is_sparse = whole.shape, isinstance(whole, HasSparseRows)
    if n * k > MOST_ENTRIES and not is_sparse:
        return None
    most = n * k if is_sparse else int(memory.room(ENTRY_BYTES * n * k) / ENTRY_BYTES)
    geometry = whole.select(np.array([place]), None, None)
    operator, v = CpuOperators()(geometry), score.swept.state.v[[place]]
    if (found := operator.large_entries(v, rows, score.eta, share, most)) is None:
        return None
    [(pointers, columns, shares)] = found
    is_heavy = np.repeat(rows[0], np.diff(pointers)) * shares > mass
    pointers = np.pad(np.r_[0, is_heavy.cumsum()][pointers], (0, k), "edge")
    entries = np.ones(pointers[-1]), n + columns[is_heavy], pointers
    count, labels = connected_components(sparse.csr_array(entries, (n + k, n + k)), directed=False)
    return Components(count, *np.split(labels.astype(np.intp), [n]))


def imbalance(score: Score) -> float | None:
    """The marginal error between components, where only entries heavier than it join points."""
    assert score.swept is not None
    state, total = score.swept.state, 0.0
    goals = np.broadcast_to(state.wanted_q, state.q.shape)
    for place, weight in enumerate(score.formulation.reduced.weights):
        deviations, rows = state.q[place] - goals[place], _rows(score)[place]
        mass = float(np.abs(deviations).sum()) + score.floor
        if (parts := _components(score, place, min(mass / rows.max(), 0.5), mass)) is None:
            return None
        masses = parts.sums(parts.columns, goals[place])
        nets = np.abs(parts.sums(parts.columns, deviations)) - FEASIBLE * masses
        nets[np.abs(parts.sums(parts.rows, rows) - masses) <= BALANCED * masses] = 0.0
        nets[masses.argmax()] = 0.0  # the heaviest holds what the others lack
        total += 2 * weight * nets.clip(0.0).sum()
    return total


def is_connected(score: Score, share: float) -> bool:
    """Whether each point is reached from the heaviest, by an entry above a share of its own mass.

    The search spreads from a few points at a time, so it sees few pairs if the answer is yes.
    """
    assert score.swept is not None
    reduced, state, eta = score.formulation.reduced, score.swept.state, score.eta
    potentials = score.formulation.row_potentials(state, eta)[0], state.v[0]
    least = [safe_log(share * masses[0]) for masses in (_rows(score), state.q)]
    geometry, heaviest, only = reduced.geometry, state.q[0].argmax(), np.array([0])
    left = [np.arange(reduced.n), np.delete(np.arange(reduced.k), heaviest)]
    waiting = [np.empty(0, np.intp), np.array([heaviest])]
    for axis in (0, 1) * MOST_ROUNDS:
        if not any(len(waiting[1 - each]) and len(left[each]) for each in (0, 1)):
            return not any(map(len, left))
        if len(others := waiting[1 - axis]) and len(points := left[axis]):
            stride = 1 + len(others) * len(points) // PAIRS_AT_ONCE
            is_chosen = np.arange(len(others)) % stride == 0
            chosen, waiting[1 - axis] = np.sort(others[is_chosen]), others[~is_chosen]
            if axis:  # transposing all of a matrix would copy it
                part = geometry.select(only, chosen, points).transposed()
            else:
                part = geometry.select(only, points, chosen)
            best = -part.heaviest_terms(potentials[1 - axis][chosen], eta)
            is_reached = potentials[axis][points] - best >= least[axis][points]
            waiting[axis] = np.append(waiting[axis], points[is_reached])
            left[axis] = points[~is_reached]
    return True


def are_well_mixed(geometry: Geometry, eta: float) -> bool:
    return not geometry.forbids and geometry.span <= WELL_MIXED * eta


def is_well_connected(geometry: Geometry, eta: float) -> bool:
    """Whether every Gibbs plan connects all its points about as well as their masses allow."""
    return are_well_mixed(geometry, eta) or geometry.is_connected_at(eta)


def narrowest_cut(geometry: Geometry, masses: Floats) -> Floats:
    """The least mass of a set of points that could separate the others, along the last axis."""
    count = 1
    if isinstance(geometry, OnGrid) and masses.shape[-1] == math.prod(geometry.sides):
        count = masses.shape[-1] // max(geometry.sides)
    return np.partition(masses, count - 1, axis=-1)[..., :count].sum(axis=-1)
