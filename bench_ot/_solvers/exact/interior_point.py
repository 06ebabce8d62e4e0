"""Primal-dual interior-point steps for transport, on short lists of pairs that pricing renews.

Slacks are measured in each point's own scale, which is the range of reduced costs in its list. So
dense clusters and sparse tails converge together. The steps only have to come near the optimum,
since the simplex finishes. They are therefore longer than the usual ratio test allows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import Shortlists
from bench_ot._kernels.exact.barrier import Barrier
from bench_ot._solvers.exact.transport_lp import PrimalDual, TransportLp, typical_slack
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs

# The pairs that each row and each column lists at first, and that a row adds in a step.
ROW_PAIRS, COLUMN_PAIRS, PRICED_PAIRS = 8, 4, 5
# Slacks, in scales: a row's least at first, the most that pricing lists, the least for which a pair
# of the start's plan is kept, and the least for which a pair is never dropped.
LIFT, LISTED, INHERITED, LONG = 0.3, 2.0, 1.5, 3.0
LIGHTEST = 1e-6  # of the mean mass; a lighter point gets so much, or it would shorten every step
FIRST_MU, SWEEPS, REDUCTION = 0.15, 3, 0.2
# A step may overrun this share of the flows and of the slacks, which then keep so much of their
# values. But it overruns no slack by more than LEEWAY mu^(1/4) scales, since a few pairs may be all
# that joins two clusters.
OVERRUN, KEPT, LEEWAY = 0.01, 0.1, 1.8
STIFFENINGS, SHORT = 2, 0.6  # a step of which the leeway leaves less than this share is found again
MOST_MISSED = 0.02  # the share of the rows that a step may take past a pair that was not listed
GROUND = 3.0  # a proximal term, far below the least eigenvalue that an evenly spread cloud has
TOL, MOST_PRODUCTS = 0.05, 40  # of conjugate gradients
SAMPLED_PAIRS = 20_000


class Accuracy(NamedTuple):
    mu: float
    error: float  # of the marginals, in l1
    missed: float  # the share of the rows for which pricing may still find a better pair
    patience: float  # the most steps, for each doubling of the number of rows


def _scales(lists: Shortlists) -> Floats:
    """Returns the range of each row's list, averaged over a few neighbours."""
    ranges = lists.reduced[:, -1] - lists.reduced[:, 0]
    starts = np.arange(0, len(ranges), 4)
    means = np.add.reduceat(ranges, starts) / np.diff(starts, append=len(ranges))
    typical = typical_slack(means, lists.reduced[starts, 0]) or 1.0
    return np.maximum(means, 1e-3 * typical).repeat(4)[: len(ranges)]


def _floored(masses: Floats) -> Floats:
    floored = np.maximum(masses, LIGHTEST / len(masses))
    return floored / floored.sum()


class InteriorPoint:
    """The rows should be the larger side, and both sides in tree order."""

    has_converged = False

    def __init__(self, lp: TransportLp, start: PrimalDual, dimension: int) -> None:
        self._lp, self._g, b = lp, start.g.copy(), _floored(lp.b)
        rows = lp.shortlists(self._g, ROW_PAIRS)
        minima, transposed = rows.minima, lp.transposed()
        columns = transposed.shortlists(minima, COLUMN_PAIRS)
        # Many rows onto few columns fix the potentials more finely than the columns' spacing.
        fineness = min(len(b) / len(lp.a), 1.0) ** (1 / dimension)
        self._scales = fineness * _scales(rows)
        column_scales = self._scales[columns.columns].mean(axis=1)
        self._ground = GROUND * b / column_scales / len(b)
        self._f, self._mu, self._error = minima - LIFT * self._scales, FIRST_MU, 1.0
        self._barrier = Barrier(_floored(lp.a), b, self._scales, column_scales, self._f, self._g)
        self._admit_rows(rows, rows.reduced)
        del rows
        self._admit_columns(columns, minima)
        self._barrier.centre(FIRST_MU, SWEEPS)
        rows = lp.shortlists(self._g, ROW_PAIRS)
        self._admit_rows(rows, rows.reduced)
        self._admit_columns(transposed.shortlists(rows.minima, COLUMN_PAIRS), rows.minima)
        # Lists alone would leave clusters unconnected. The start's plan knows what joins them.
        i, j, flows = start.plan
        slacks = lp.geometry.pair_costs(0, i, j) - self._f[i] - self._g[j]
        is_long = slacks > INHERITED * np.maximum(self._scales[i], column_scales[j])
        self._barrier.admit(*Pairs(i, j, slacks).where(is_long), flows[is_long], FIRST_MU)

    def _admit_rows(self, lists: Shortlists, reduced: Floats) -> None:
        """`reduced` is the lists' C_ij - g_j at the current g. They may come from another g."""
        is_near = lists.reduced <= (lists.minima + LISTED * self._scales)[:, None]
        i, slacks = np.arange(len(reduced)).repeat(is_near.sum(axis=1)), reduced[is_near]
        slacks -= self._f[i]
        self._barrier.admit(i, lists.columns[is_near].astype(np.intp), slacks, None, self._mu)

    def _admit_columns(self, lists: Shortlists, minima: Floats) -> None:
        j, i, reduced = lists.pairs()
        self._barrier.admit(i, j, reduced - self._g[j] + (minima - self._f)[i], None, self._mu)

    def solution(self, least: float) -> PrimalDual:
        """The plan has the pairs with at least this share of their lighter point's mass."""
        return PrimalDual(self._g.copy(), Pairs(*self._barrier.plan(least)))

    def _direction(self, leeway: float) -> tuple[Floats, float, float]:
        """Returns Newton's step for the columns, and how far the flows and the slacks may go."""
        barrier, mu, ground = self._barrier, self._mu, self._mu * self._ground
        for attempt in range(STIFFENINGS + 1):
            right = barrier.linearise(mu)
            if not attempt:
                barrier.precondition(ground, deadline.poll)
            step, products = barrier.solve(right, ground, TOL, MOST_PRODUCTS, deadline.poll)
            self._lp.charge(len(barrier) * (products + 3))
            falls = barrier.falls(step, mu, 1 + len(barrier) // SAMPLED_PAIRS)
            primal, dual = 0.9 / np.maximum(np.quantile(falls, 1 - OVERRUN, axis=1), 0.9)
            longest = barrier.longest(step, dual, leeway, False)
            if longest >= SHORT * dual or attempt == STIFFENINGS:
                break
            barrier.longest(step, dual, leeway, True)
        return step, primal, longest

    def _priced(self, step: Floats, length: float, leeway: float) -> tuple[float, float]:
        """Lists the best pairs at the step's end.

        Returns the share of the step that they allow, and that of the rows that had missed one.
        """
        barrier, margins = self._barrier, self._mu * self._scales
        lists = self._lp.shortlists(self._g + length * step, PRICED_PAIRS)
        reduced = lists.reduced + (length * step)[lists.columns]
        gains = barrier.least_slacks(step, length) - (lists.minima - self._f)
        missed, share = np.flatnonzero(gains > margins), 1.0
        if len(missed):
            slacks = reduced[:, 0] - self._f - barrier.least_slacks(step, 0.0) + margins
            slacks, gains = np.maximum(slacks[missed], 0.0), gains[missed]
            share = min(((slacks + leeway * self._scales[missed]) / (slacks + gains)).min(), 1.0)
            if (allowed := MOST_MISSED * len(margins) / len(missed)) < 1:
                share = min(share, np.quantile(slacks / (slacks + gains), allowed))
        self._admit_rows(lists, reduced)
        return share, len(missed) / len(margins)

    def steps(self, accuracy: Accuracy) -> Iterator[None]:
        """Steps until it has that accuracy, or can go no further."""
        barrier, length, skips_pricing = self._barrier, 1.0, False
        for _ in range(int(accuracy.patience * math.log2(len(self._f)))):
            before = self._mu
            # While the marginals are far off, a smaller mu would only shorten the steps.
            lowest = max(min(before, self._error / 50, 20 * self._error**2), accuracy.mu / 4)
            self._mu = max(before * max(REDUCTION, 1 - length), lowest)
            leeway = LEEWAY * self._mu**0.25
            step, primal, dual = self._direction(leeway)
            if not math.isfinite(primal + dual + step.sum()):
                return
            share, missed = (1.0, 0.0) if skips_pricing else self._priced(step, dual, leeway)
            barrier.move(step, self._mu, share * primal, share * dual, KEPT)
            barrier.prune(min(1e-3, 0.3 * self._mu), LONG)
            length = share * min(primal, dual)
            # A few stragglers between clusters must not hold back mu, but they do delay the end.
            mean, capped, self._error = barrier.progress(4 * before)
            self._mu, is_settled = min(capped, before), length > 0.5 and missed <= accuracy.missed
            yield
            if is_settled and mean < accuracy.mu and self._error < accuracy.error:
                self.has_converged = True
                return
            is_near = self._mu * REDUCTION < accuracy.mu  # the last step is always priced
            skips_pricing = is_settled and not (skips_pricing or is_near)
