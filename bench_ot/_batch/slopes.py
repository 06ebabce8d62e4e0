"""A loss's gradient from its terms, which are solved again where it could be off."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bench_ot._batch.pairs import AT_FLOOR, Collection
from bench_ot._batch.stack import Stack
from bench_ot._engine import gradients
from bench_ot._engine.accuracy import Accuracy
from bench_ot._geometry.protocols import Embedded
from bench_ot._solvers.core import small
from bench_ot._support.arrays import Floats, Indices, Mask

ROUNDS = 2  # the first finds the gradient's range, and the second is right to a share of it
MARGIN = 4.0
LEAST_RANGE = 1e-9  # of a row's usual costs: slopes that vary by less count as constant


class Part(NamedTuple):
    """One term of each member: the cross term, or the self term that is taken off."""

    stack: Stack
    places: Indices
    is_self: bool = False

    def derivative(self, name: str) -> Floats:
        if not self.is_self:
            is_mass = name in gradients.MASSES
            return (
                self.stack.potentials(int(name == "b")) if is_mass else self.stack.derivative(name)
            )
        if name in gradients.MASSES:
            return self.stack.symmetric_potentials()[self.places]
        # Its plan is symmetric, so the pull on its rows is half of that on its points.
        return self.stack.derivative("x")[self.places]

    def errors(self, name: str, collection: Collection) -> Floats:
        if name in gradients.MASSES:
            return self.stack.potential_errors(of_mean=self.is_self)[self.places]
        assert isinstance(collection.geometry, Embedded)
        slope = gradients.usual_slope(collection.geometry, int(name == "y"))
        return (slope * self.stack.plan_masses * self.stack.verdicts[:, small.MISFIT])[self.places]

    def again(self, name: str, members: Indices, excess: Floats) -> "Part":
        own, inverse = np.unique(self.places[members], return_inverse=True)
        now = self.stack.verdicts[self.places[members], small.MISFIT :]
        misfit, step = (now / (MARGIN * excess[:, None])).min(axis=0).tolist()
        if name in gradients.MASSES:
            wanted, aims = [], {"step": step, "potentials": not self.is_self}
        else:
            wanted, aims = ["x" if self.is_self else name], {}
        stack = self.stack.again(own, wanted, objective=False, misfit=misfit, **aims)
        return Part(stack, inverse, self.is_self)


def _combined(name: str, parts: list[Part]) -> Floats:
    found = parts[0].derivative(name)
    for part in parts[1:]:
        found -= part.derivative(name)
    return found


def _excess(
    name: str, found: Floats, collection: Collection, parts: list[Part], share: float
) -> Floats:
    errors = np.sum([part.errors(name, collection) for part in parts], axis=0)
    if name not in gradients.MASSES:
        return errors / (share * np.maximum(found.max(axis=(1, 2)), -found.min(axis=(1, 2))))
    has_mass = parts[0].stack.masses[name == "b"] > 0
    ranges = found.max(axis=1, where=has_mass, initial=-np.inf)
    ranges -= found.min(axis=1, where=has_mass, initial=np.inf)
    errors[has_mass.sum(axis=1) == 1] = 0.0
    if (errors > share * ranges).any():
        ranges = np.maximum(ranges, LEAST_RANGE * collection.geometry.typical_spread)
    return errors / (share * ranges)


def gradient(
    name: str,
    collection: Collection,
    parts: list[Part],
    is_promised: Mask,
    accuracy: Accuracy | None,
) -> tuple[Floats, NDArray[np.uint8]]:
    """As the terms see their points and masses, with a status for each member."""
    found = latest = _combined(name, parts)
    members, statuses = np.arange(len(found)), np.zeros(len(found), np.uint8)
    for rounds in range(ROUNDS + 1 if accuracy and name != "cost" else 0):
        assert accuracy is not None
        excess = _excess(name, latest, collection, parts, accuracy.point_share)
        off = np.flatnonzero((excess > 1) & is_promised[members] & (statuses[members] == 0))
        if not len(members := members[off]) or rounds == ROUNDS:
            statuses[members] = AT_FLOOR
            break
        parts = [part.again(name, off, excess[off]) for part in parts]
        own = np.max([part.stack.terms.statuses[part.places] for part in parts], axis=0)
        if not all(np.isfinite(part.stack.terms.values).all() for part in parts):
            statuses[members] = own.max()
            break
        statuses[members], latest = own, _combined(name, parts)
        found[members] = latest
    return found, statuses
