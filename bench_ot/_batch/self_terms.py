"""What a divergence asks of its cost, and how its terms are put together."""

from collections.abc import Callable, Sequence

import numpy as np

from bench_ot._batch.pairs import AT_FLOOR, CONVERGED, Collection, Terms
from bench_ot._problems.penalties import Penalties
from bench_ot._support.arrays import Floats, Indices

SYMMETRIC_WITHIN = 1e-5  # a cost that was computed in float32 is off by nearly that
SELF_SHARE = 0.25  # of a divergence's error, that its self terms may take up

Again = Callable[[int, Indices, Floats], Terms]
"""Solves the self terms of some measures of one side again, with these baselines."""


def require_symmetry(asymmetry: float) -> None:
    if not asymmetry <= SYMMETRIC_WITHIN:
        raise ValueError(
            "a divergence needs the cost from each measure to itself: "
            "give a symmetric cost on one support, or the points of each measure; "
            "a graph must be undirected"
        )


def require_one_rho(rho: Penalties | None) -> None:
    if rho and rho.rows != rho.columns:
        raise ValueError(f"a divergence needs the same rho on both sides, not {rho}")


class Halves:
    """Half the sum of each pair's self terms. `places` give the pair's measure on each side."""

    def __init__(self, self_terms: Sequence[Terms], places: Sequence[Indices]) -> None:
        self._self_terms, self._places = self_terms, places
        rows, columns = (terms.at(chosen) for terms, chosen in zip(self_terms, places, strict=True))
        self.values = (rows.values + columns.values) / 2
        self.errors = (rows.errors + columns.errors) / 2

    def sharpen(self, members: Indices, sizes: Floats, again: Again) -> None:
        """Solves them again, until they are right to a share of these pairs' divergences."""
        self.values[members] = self.errors[members] = 0.0
        for axis, (terms, chosen) in enumerate(zip(self._self_terms, self._places, strict=True)):
            measures, inverse = np.unique(chosen[members], return_inverse=True)
            least = np.full(len(measures), np.inf)
            np.minimum.at(least, inverse, SELF_SHARE * sizes)
            found = again(axis, measures, terms.values[measures] - least)
            # A run that has no time or passes left may have nothing to show.
            is_better = (found.errors < terms.errors[measures])[inverse]
            found, before = found.at(inverse), terms.at(chosen[members])
            self.values[members] += np.where(is_better, found.values, before.values) / 2
            self.errors[members] += np.where(is_better, found.errors, before.errors) / 2


def _less(cross: Terms, halves: Halves) -> tuple[Floats, Floats]:
    values = np.where(cross.values == np.inf, np.inf, cross.values - halves.values)
    return values, cross.errors + halves.errors


def divergences(
    collection: Collection,
    pairs: tuple[Indices, Indices],
    cross: Terms,
    halves: Halves,
    share: float,
    again: Again,
) -> tuple[Terms, Indices]:
    """The divergences, and the pairs whose measures are equal. `share` is 0 at eta = 0."""
    values, errors = _less(cross, halves)
    statuses, is_doubtful = cross.statuses.copy(), errors > share * np.abs(values)
    doubtful = equal = np.flatnonzero(is_doubtful & (statuses == CONVERGED) & bool(share))
    if len(doubtful):
        is_equal = collection.are_equal(pairs[0][doubtful], pairs[1][doubtful])
        equal, doubtful, sizes = doubtful[is_equal], doubtful[~is_equal], np.abs(values)
        rough = doubtful[halves.errors[doubtful] > SELF_SHARE * share * sizes[doubtful]]
        if len(rough):
            halves.sharpen(rough, sizes[rough], again)
            values, errors = _less(cross, halves)
        statuses[doubtful[errors[doubtful] > share * np.abs(values[doubtful])]] = AT_FLOOR
        values[equal] = 0.0
    if not values.min() >= 0:
        values[(values < 0) & (-values <= errors + 1e-13 * np.abs(halves.values))] = 0.0
    return Terms(values, errors, statuses), equal
