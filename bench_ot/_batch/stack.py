"""Pairs of one shape, with the gradients of their optima as arrays along a first axis."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from bench_ot._batch.pairs import Collection, PairBatch, Statuses, Terms
from bench_ot._engine import connectivity, gradients
from bench_ot._engine.goal import Goal
from bench_ot._engine.point_errors import smooth_error
from bench_ot._engine.score import Score
from bench_ot._geometry.c_transforms import c_transforms
from bench_ot._geometry.protocols import Embedded
from bench_ot._kernels.core import soft_marginals
from bench_ot._problems.mass_gradients import MassGradients
from bench_ot._problems.reduction import unless_all
from bench_ot._solvers.core.small import Details, Keep, Report, keep_for
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, safe_log

PLAN_ENTRIES = 2**19  # that are held at a time
PAIRS_A_THREAD = 8
FAINT = 1e-14  # a lighter point's entries in the Gibbs kernel may have underflowed in part

Columns = TypeVar("Columns", Report[Floats], Terms)


def _joined(parts: list[Columns]) -> Columns:
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


class Stack:
    """`wanted` names the gradients among "x", "y" and "cost" that are sure to be asked for.

    Those are taken from the kernel's plans while it has them; any other needs more passes.
    """

    def __init__(
        self,
        collection: Collection,
        pairs: tuple[Indices, Indices],
        goal: Goal,
        threads: int,
        wanted: Sequence[str],
        starts: Floats | None,
        baselines: Floats | None = None,
    ) -> None:
        self._collection, self._pairs, self._goal, self._threads = collection, pairs, goal, threads
        self._geometry, self._eta, count = collection.geometry, collection.eta, len(pairs[0])
        sides = (collection.sources, pairs[0]), (collection.targets, pairs[1])
        self.masses = [side.masses.reshape(len(side), -1)[chosen] for side, chosen in sides]
        self._points = [side.points.reshape(len(side), -1)[chosen] for side, chosen in sides]
        totals = [side[:, None] for side in collection.totals(*pairs)]
        self.mass_rules = MassGradients(self.masses, totals, self._eta, collection.rho)
        n, k = self._shape = self.masses[0].shape[1], self.masses[1].shape[1]
        self._f, self._g = np.zeros((count, n)), np.zeros((count, k))  # less eta ln of the masses
        keep = keep_for(wanted, self._geometry, self._eta, self._shape, goal.accuracy)
        has_plans, self._keep, self._size = not self._eta or keep != Keep.POTENTIALS, keep, count
        self._ready = {name: self._zeros(name) for name in wanted if has_plans}
        if keep == Keep.PLANS:
            self._size = max(PLAN_ENTRIES // (n * k), PAIRS_A_THREAD * threads)
        starts = starts if starts is not None and starts.shape == (count, k) else None
        self._batches: list[PairBatch] = []
        for first in range(0, count, self._size):
            part = slice(first, first + self._size)
            left, right = pairs[0][part], pairs[1][part]
            optional = (None if given is None else given[part] for given in (starts, baselines))
            batch = PairBatch(collection, left, right, goal, threads, keep, *optional)
            self._take_in(first, batch)
            if keep == Keep.PLANS:
                batch.solutions = None  # frees its plans
            self._batches.append(batch)
        self.reports = _joined([batch.reports for batch in self._batches])
        self.terms = _joined([batch.objectives() for batch in self._batches])
        self._by_kernel = np.concatenate([batch.by_kernel for batch in self._batches])

    def _take_in(self, first: int, batch: PairBatch) -> None:
        for index, score in batch.scores.items():
            assert score.iterate.potentials is not None
            g = score.formulation.full_potentials(score.iterate.potentials)
            masses = self.masses[1][first + index]
            self._g[first + index] = g - self._eta * safe_log(np.where(masses, masses, 1.0))
        if batch.solutions is None or not batch.by_kernel.any():
            return
        details = batch.solutions.stacked_details(*self._shape)
        members = first + np.flatnonzero(batch.by_kernel)
        self._f[members], self._g[members] = details.f, details.g
        for name, gradient in self._ready.items():
            gradient[members] = self._from_plans(name, details, members)
            if self._collection.rho:  # the kernel's plans have mass 1
                gradient[members] *= batch.plan_masses[batch.by_kernel, None, None]

    def again(
        self,
        members: Indices,
        wanted: Sequence[str],
        baselines: Floats | None = None,
        **accuracy: Any,
    ) -> "Stack":
        """Solves some of its pairs again, from their potentials and with the passes left."""
        passes = max(self._goal.max_passes - self.reports.passes[members].max(), 0.0)
        goal = dataclasses.replace(self._goal.adjusted(**accuracy), max_passes=passes)
        pairs, starts = (self._pairs[0][members], self._pairs[1][members]), self.starts[members]
        return Stack(self._collection, pairs, goal, self._threads, wanted, starts, baselines)

    @property
    def starts(self) -> Floats:
        """Warm starts for similar problems. A point without mass starts as low as any other."""
        is_known = self._g > -np.inf
        lowest = self._g.min(axis=1, keepdims=True, where=is_known, initial=np.inf)
        return np.where(is_known, self._g, lowest)

    @property
    def plan_masses(self) -> Floats:
        return np.concatenate([batch.plan_masses for batch in self._batches])

    @property
    def plan_statuses(self) -> Statuses:
        return np.concatenate([batch.plan_statuses() for batch in self._batches])

    def _scores(self, chosen: Mask) -> Iterator[tuple[int, Score]]:
        for index in np.flatnonzero(chosen).tolist():
            yield index, self._batches[index // self._size].score(index % self._size)

    # The gradients that come from the plans.

    def _zeros(self, name: str) -> Floats:
        if name == "cost":
            return np.zeros((len(self._f), *self._shape))
        assert isinstance(self._geometry, Embedded)
        return np.zeros((*self._points[name == "y"].shape, self._geometry.sources.shape[1]))

    def _from_plans(self, name: str, details: Details, members: Indices) -> Floats:
        if self._keep in (Keep.ROW_GRADIENTS, Keep.GRADIENTS):
            return details.gradients(int(name == "y"))
        geometry, (rows, columns), (n, k) = self._geometry, self._points, self._shape
        plans = details.dense_plans() if self._eta else details.exact_plans()
        if name != "cost":
            assert isinstance(geometry, Embedded)
            clouds = geometry.sources[rows[members]], geometry.targets[columns[members]]
            return gradients.in_cloud(geometry.metric, clouds, plans, int(name == "y"))
        if isinstance(plans, np.ndarray):
            return plans
        dense = np.zeros((len(members) * n, k))
        dense[plans.rows, plans.columns % k] = plans.values
        return dense.reshape(-1, n, k)

    def plan_gradient(self, name: str) -> Floats:
        """In "x", "y" or "cost"."""
        gradient = self._ready[name].copy() if name in self._ready else self._zeros(name)
        for index, score in self._scores(~(self._by_kernel & (name in self._ready))):
            if name == "cost":
                gradient[index] = gradients.in_cost(score)
            else:
                gradient[index] = gradients.in_points(score, int(name == "y"))
        return gradient

    # The gradients that come from the potentials.

    def _potentials(self) -> list[Floats]:
        """Both sides', at the points that have mass. With a rho, each is off by a constant."""
        rho = self._collection.rho
        f, g = (1 - rho.powers(self._eta)[0] if rho else 1.0) * self._f, self._g.copy()
        for index, score in self._scores(~self._by_kernel):
            f[index], g[index] = score.formulation.potentials(score.full_potentials())
        return [f, g]

    def _extended(self, potentials: Floats, opposite: Floats, axis: int) -> Floats:
        """Gives each point with next to no mass the c-transform of the other side's potentials."""
        rho, is_faint = self._collection.rho, self.masses[axis] <= FAINT
        factor = 1 - rho.powers(self._eta)[axis] if rho else 1.0
        unreachable = np.inf if rho and rho[axis] < math.inf else 0.0
        groups: dict[tuple[int, int], list[int]] = {}  # pairs on the same points share a pass
        for index in np.flatnonzero(is_faint.any(axis=1)).tolist():
            firsts = self._points[0][index, 0], self._points[1][index, 0]
            groups.setdefault(firsts, []).append(index)
        potentials = potentials.copy()
        for group in groups.values():
            points = map(
                unless_all, (side[group[0]] for side in self._points), self._geometry.shape
            )
            part = self._geometry.select(np.array([0]), *points)
            masses, given = self.masses[1 - axis][group], opposite[group]
            is_used = (masses > 0) & np.isfinite(given)
            given = np.where(is_used, given + self._eta * safe_log(masses), -np.inf)
            best = c_transforms(part.transposed() if axis else part, given, self._eta, unreachable)
            # With a rho the transform has another constant, so it replaces all the potentials.
            is_replaced = is_faint[group] | bool(rho)
            potentials[group] = np.where(is_replaced, factor * best, potentials[group])
        return potentials

    def _in_masses(self, potentials: list[Floats], axis: int) -> Floats:
        extended = self._extended(potentials[axis], potentials[1 - axis], axis)
        if rho := self._collection.rho:  # the plan's mass fixes the constant
            prices = np.concatenate([batch.lifted.prices[axis] for batch in self._batches])
            means = soft_marginals.means(self.masses[axis], -extended, 1 / rho[axis])[0]
            extended += (means + prices)[:, None]
        return self.mass_rules.from_potentials(extended, axis)

    def mass_gradient(self, axis: int) -> Floats:
        """Without the objective's terms in the masses alone."""
        return self._in_masses(self._potentials(), axis)

    def self_mass_gradient(self) -> Floats:
        """For measures with themselves: half the gradient in the masses of both sides at once."""
        f, g = potentials = self._potentials()
        if self._collection.rho:
            return (self._in_masses(potentials, 0) + self._in_masses(potentials, 1)) / 2
        gradient = self._in_masses([(f + g) / 2] * 2, 0)
        if self._eta or self.masses[0].all():
            return gradient
        points = self._points[0].ravel()  # new mass may also stay where it is
        staying = self._geometry.pair_costs(0, points, points).reshape(gradient.shape)
        return np.minimum(gradient, staying / 2)

    def potential_errors(self, *, of_mean: bool) -> Floats:
        """Bounds at any point. The mean of a self term's two is off by about a Sinkhorn step."""
        collection, eta = self._collection, self._eta
        step, errors = self.reports.step, self.reports.potential_error
        floor = 16 * ROUNDING * (eta + np.abs(self.starts).max(axis=1))
        if of_mean:
            return 2 * eta * step + floor
        if collection.rho and (coupling := collection.rho.coupling(eta)) < 1:
            errors = np.minimum(errors, eta * step / (1 - coupling) + floor)
        if collection.is_well_connected:
            cuts = (connectivity.narrowest_cut(self._geometry, masses) for masses in self.masses)
            passing = self.reports.residual / np.minimum(*cuts)
            errors = np.fmin(errors, smooth_error(eta, self._geometry.span, step, passing) + floor)
        return errors
