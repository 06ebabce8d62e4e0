"""Pairs of one shape, with the derivatives of their optima as arrays along a first axis."""

import dataclasses
from collections.abc import Collection as Names
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bench_ot._batch.pairs import Collection, Solved, Terms
from bench_ot._engine import duals, gradients, links
from bench_ot._engine.goal import Goal
from bench_ot._engine.point_errors import smooth_error
from bench_ot._engine.score import Score
from bench_ot._geometry.clouds import point_gradients
from bench_ot._geometry.protocols import Embedded
from bench_ot._geometry.transforms import transforms
from bench_ot._kernels.small.batch import Keep
from bench_ot._kernels.small.packed import is_small
from bench_ot._problems.reduction import unless_all
from bench_ot._solvers.core import small
from bench_ot._support.arrays import ROUNDING, Floats, Indices, Mask, safe_log
from bench_ot._support.pairs import Pairs

PLAN_ENTRIES = 2**19  # that are held at a time
PAIRS_A_THREAD = 8
FAINT = 1e-14  # a lighter point's share of a kernel may be lost in part


class Effort(NamedTuple):
    goal: Goal
    threads: int


class Stack:
    """`wanted` names the derivatives among "x", "y" and "cost" that are sure to be asked for.

    Those are taken from the kernel's plans while it has them; any other needs more passes.
    """

    def __init__(
        self,
        collection: Collection,
        left: Indices,
        right: Indices,
        effort: Effort,
        wanted: Names[str],
        starts: Floats | None,
        baselines: Floats | None = None,
    ) -> None:
        self._posed = collection, left, right, effort
        self._geometry, self._eta, count = collection.geometry, collection.eta, len(left)
        sides = (collection.sources, left), (collection.targets, right)
        self.masses = [side.masses.reshape(len(side), -1)[chosen] for side, chosen in sides]
        self._points = [side.points.reshape(len(side), -1)[chosen] for side, chosen in sides]
        n, k = self._shape = self.masses[0].shape[1], self.masses[1].shape[1]
        self._potentials = [np.zeros((count, n)), np.zeros((count, k))]
        self._derivatives = {name: self._zeros(name) for name in wanted}
        self._has_plans = not self._eta or (bool(wanted) and is_small(n, k))
        keep = Keep.PLANS if self._eta and self._has_plans else Keep.POTENTIALS
        self._size = count
        if keep == Keep.PLANS:
            self._size = max(PLAN_ENTRIES // (n * k), PAIRS_A_THREAD * effort.threads)
        starts = starts if starts is not None and starts.shape == (count, k) else None
        self._parts: list[Solved] = []
        for first in range(0, count, self._size):
            part = slice(first, first + self._size)
            own = None if starts is None else starts[part]
            less = None if baselines is None else baselines[part]
            solved = Solved(collection, left[part], right[part], *effort, keep, own, less)
            self._take_in(first, solved)
            self._parts.append(solved)
        self.verdicts = np.concatenate([part.verdicts for part in self._parts])
        self.terms = Terms(
            *map(np.concatenate, zip(*map(Solved.objectives, self._parts), strict=True))
        )
        self._is_whole = self.verdicts[:, small.IS_MET] > 0

    def again(
        self, members: Indices, wanted: Names[str], baselines: Floats | None = None, **accuracy: Any
    ) -> Self:
        """Some of its pairs, from where they are and with the passes that are left."""
        collection, left, right, (goal, threads) = self._posed
        passes = goal.max_passes - self.verdicts[members, small.PASSES].max()
        goal = dataclasses.replace(goal.reading(**accuracy), max_passes=max(passes, 0.0))
        chosen = left[members], right[members], Effort(goal, threads)
        return type(self)(collection, *chosen, wanted, self.starts[members], baselines)

    @property
    def plan_masses(self) -> Floats:
        return np.concatenate([part.masses for part in self._parts])

    @property
    def underflows(self) -> NDArray[np.uint8]:
        """The statuses, for a reader of the plans."""
        return np.concatenate([part.with_underflows(part.statuses) for part in self._parts])

    def potential_errors(self, *, of_mean: bool) -> Floats:
        """At any point. The mean of a self term's two is as good as the plain step is short."""
        collection, eta, own = self._posed[0], self._eta, self.verdicts
        step, errors = own[:, small.STEP], own[:, small.POTENTIAL_ERROR]
        floor = 16 * ROUNDING * (eta + np.abs(self.starts).max(axis=1))
        if of_mean:
            return 2 * eta * step + floor
        if collection.rho and (coupling := collection.rho.coupling(eta)) < 1:
            errors = np.minimum(errors, eta * step / (1 - coupling) + floor)
        if collection.has_sure_links:
            cuts = (links.narrowest_cut(self._geometry, masses) for masses in self.masses)
            passing = own[:, small.RESIDUAL] / np.minimum(*cuts)
            errors = np.fmin(errors, smooth_error(eta, self._geometry.span, step, passing) + floor)
        return errors

    def _zeros(self, name: str) -> Floats:
        if name == "cost":
            return np.zeros((len(self._points[0]), *self._shape))
        assert isinstance(self._geometry, Embedded)
        return np.zeros((*self._points[name == "y"].shape, self._geometry.sources.shape[1]))

    def _take_in(self, first: int, solved: Solved) -> None:
        for index, score in solved.scores.items():
            assert score.iterate.potentials is not None
            own, masses = first + index, self.masses[1][first + index]
            whole = score.formulation.whole_potentials(score.iterate.potentials)
            self._potentials[1][own] = whole - self._eta * safe_log(np.where(masses, masses, 1.0))
        if solved.batch is None or not solved.is_whole.any():
            return
        kept = solved.batch.details[:-1].reshape(len(solved.is_whole), -1)
        kept = kept if solved.is_whole.all() else kept[solved.is_whole]
        details, places = (
            small.Details.of(kept, *self._shape),
            first + np.flatnonzero(solved.is_whole),
        )
        self._potentials[0][places], self._potentials[1][places] = details.f, details.g
        for name, derivative in self._derivatives.items() if self._has_plans else []:
            derivative[places] = self._from_plans(name, details, places)
        if self._eta and self._has_plans:
            solved.batch = None

    def _from_plans(self, name: str, details: small.Details, places: Indices) -> Floats:
        (n, k), axis, count = self._shape, int(name == "y"), len(places)
        if name == "cost":
            if self._eta:
                return details.plan.reshape(count, n, k)
            plans, (rows, columns, masses) = np.zeros((count * n, k)), details.vertex()
            plans[rows, columns] = masses
            return plans.reshape(count, n, k)
        geometry = self._geometry
        assert isinstance(geometry, Embedded)
        x, y = geometry.sources[self._points[0][places]], geometry.targets[self._points[1][places]]
        if not self._eta:
            entries = details.vertex()
        elif geometry.metric.norm.is_squared_euclidean:
            plans = details.plan.reshape(count, n, k)
            own, other, plans = (y, x, plans.transpose(0, 2, 1)) if axis else (x, y, plans)
            heaviest = self.masses[1 - axis][places].argmax(axis=1)
            centre = other[np.arange(count), heaviest, None]  # so that far points keep their digits
            return point_gradients.by_moments(
                own - centre, plans @ np.ones(other.shape[1]), plans @ (other - centre)
            )
        else:
            plans = details.plan.reshape(count * n, k)
            entries = Pairs.of_array(plans, plans > 0)
        entries = Pairs(entries.rows, entries.columns + entries.rows // n * k, entries.values)
        flat = x.reshape(count * n, -1), y.reshape(count * k, -1)
        return point_gradients.by_pairs(geometry.metric.norm, *flat, [entries])[axis].reshape(
            (x, y)[axis].shape
        )

    def _scores(self, chosen: Indices) -> Iterator[tuple[int, Score]]:
        for index in chosen.tolist():
            yield index, self._parts[index // self._size].score(index % self._size)

    def derivative(self, name: str) -> Floats:
        """In "x", "y" or "cost"."""
        is_ready = self._is_whole & self._has_plans & (name in self._derivatives)
        found = self._derivatives[name].copy() if name in self._derivatives else self._zeros(name)
        for index, score in self._scores(np.flatnonzero(~is_ready)):
            if name == "cost":
                own = np.ix_(score.formulation.reduced.rows, score.formulation.reduced.columns)
                found[index][own] = gradients.plans_of(score).dense(0)
            else:
                found[index] = gradients.in_points(score, int(name == "y"))
        return found

    @property
    def starts(self) -> Floats:
        """For problems near to these."""
        g = self._potentials[1]
        return np.where(
            g > -np.inf, g, g.min(axis=1, keepdims=True, where=g > -np.inf, initial=np.inf)
        )

    def _on_masses(self) -> list[Floats]:
        """Both sides' potentials, less eta ln of the masses."""
        f, g = (each.copy() for each in self._potentials)
        for index, score in self._scores(np.flatnonzero(~self._is_whole)):
            f[index], g[index] = duals.of_input(score, 0)
        return [f, g]

    def _transforms(
        self, is_faint: Mask, other: Floats, axis: int, alone: float = 0.0
    ) -> Iterator[tuple[list[int], Floats]]:
        """The best potentials at all of a side's points, for groups of pairs with a faint one."""
        groups: dict[tuple[int, int], list[int]] = {}
        for index in np.flatnonzero(is_faint.any(axis=1)).tolist():
            firsts = self._points[0][index, 0], self._points[1][index, 0]
            groups.setdefault(firsts, []).append(index)
        for group in groups.values():
            points = (each[group[0]] for each in self._points)
            part = self._geometry.select(
                np.array([0]), *map(unless_all, points, self._geometry.shape)
            )
            masses = self.masses[1 - axis][group]
            given = np.where(masses, other[group] + self._eta * safe_log(masses), -np.inf)
            yield group, transforms(part.transposed() if axis else part, given, self._eta, alone)

    def _extended(self, own: Floats, other: Floats, axis: int) -> Floats:
        """With the best potential at each point that has no mass, or next to none."""
        has_mass = self.masses[axis] > FAINT
        for group, best in self._transforms(~has_mass, other, axis):
            own[group] = np.where(has_mass[group], own[group], best)
        return own

    def potentials(self, axis: int) -> Floats:
        """The slopes in one side's masses, were the entropy taken relative to a x b."""
        both = self._on_masses()
        return self._extended(both[axis], both[1 - axis], axis)

    def symmetric_potentials(self) -> Floats:
        """For measures with themselves: half the slope in the masses of both sides at once."""
        mean = np.mean(self._on_masses(), axis=0)
        mean = self._extended(mean, mean, 0)
        if self._eta or self.masses[0].all():
            return mean
        points = self._points[0].ravel()  # new mass may also stay where it is
        return np.minimum(
            mean, self._geometry.pair_costs(0, points, points).reshape(mean.shape) / 2
        )
