"""A loss's gradient from its terms, which are solved again where it could be off."""

from typing import NamedTuple

import numpy as np

from bench_ot._batch.pairs import AT_FLOOR, Collection, Statuses
from bench_ot._batch.stack import Stack
from bench_ot._engine import gradients
from bench_ot._engine.accuracy import Accuracy
from bench_ot._geometry.protocols import Embedded
from bench_ot._support.arrays import Floats, Indices, Mask

ROUNDS = 2  # the first finds the gradient's range, and the second is right to a share of it
MARGIN = 4.0
LEAST_RANGE = 1e-9  # of a row's usual costs: gradients that vary by less count as constant


class Part(NamedTuple):
    """One term of each member: the cross term, or the self term that is subtracted."""

    stack: Stack
    places: Indices
    is_self: bool = False

    def gradient(self, name: str) -> Floats:
        stack, is_mass = self.stack, name in gradients.MASSES
        if not self.is_self:
            return stack.mass_gradient(int(name == "b")) if is_mass else stack.plan_gradient(name)
        # Its plan is symmetric, so the gradient in its sources is half of that in its points.
        return (stack.self_mass_gradient() if is_mass else stack.plan_gradient("x"))[self.places]

    def errors(self, name: str, collection: Collection) -> Floats:
        if name in gradients.MASSES:
            return self.stack.potential_errors(of_mean=self.is_self)[self.places]
        assert isinstance(collection.geometry, Embedded)
        scale = gradients.gradient_scale(collection.geometry, int(name == "y"))
        return (scale * self.stack.plan_masses * self.stack.reports.marginal_error)[self.places]

    def again(self, name: str, members: Indices, excess: Floats) -> "Part":
        """Solves these members' terms again, to remove errors that are `excess` times too large."""
        places, reports = self.places[members], self.stack.reports
        marginal_error = float((reports.marginal_error[places] / (MARGIN * excess)).min())
        step = float((reports.step[places] / (MARGIN * excess)).min())
        if name in gradients.MASSES:
            wanted, aims = [], {"step": step, "potentials": not self.is_self}
        else:
            wanted, aims = ["x" if self.is_self else name], {}
        distinct, inverse = np.unique(places, return_inverse=True)
        stack = self.stack.again(
            distinct, wanted, None, objective=False, marginal_error=marginal_error, **aims
        )
        return Part(stack, inverse, self.is_self)


def _combined(name: str, parts: list[Part]) -> Floats:
    result = parts[0].gradient(name)
    for part in parts[1:]:
        result -= part.gradient(name)
    return result


def _excess(
    name: str, result: Floats, collection: Collection, parts: list[Part], share: float
) -> Floats:
    """How many times too large each member's error may be."""
    errors = np.sum([part.errors(name, collection) for part in parts], axis=0)
    if name not in gradients.MASSES:
        return errors / (share * np.maximum(result.max(axis=(1, 2)), -result.min(axis=(1, 2))))
    has_mass = parts[0].stack.masses[name == "b"] > 0
    ranges = result.max(axis=1, where=has_mass, initial=-np.inf)
    ranges -= result.min(axis=1, where=has_mass, initial=np.inf)
    errors[has_mass.sum(axis=1) == 1] = 0.0
    if (errors > share * ranges).any():
        ranges = np.maximum(ranges, LEAST_RANGE * collection.geometry.typical_spread)
    return errors / (share * ranges)


def refined(
    name: str,
    collection: Collection,
    parts: list[Part],
    is_promised: Mask,
    accuracy: Accuracy | None,
) -> tuple[Floats, Statuses]:
    """The gradient in the points or masses as the terms have them, and each member's status.

    Only the members in `is_promised` are held to the accuracy.
    """
    result = latest = _combined(name, parts)
    members, statuses = np.arange(len(result)), np.zeros(len(result), np.uint8)
    for rounds in range(ROUNDS + 1 if accuracy and name != "cost" else 0):
        assert accuracy is not None
        excess = _excess(name, latest, collection, parts, accuracy.point_share)
        off = np.flatnonzero((excess > 1) & is_promised[members] & (statuses[members] == 0))
        if not len(members := members[off]) or rounds == ROUNDS:
            statuses[members] = AT_FLOOR
            break
        parts = [part.again(name, off, excess[off]) for part in parts]
        ended = np.max([part.stack.terms.statuses[part.places] for part in parts], axis=0)
        if not all(np.isfinite(part.stack.terms.values).all() for part in parts):
            statuses[members] = ended.max()
            break
        statuses[members], latest = ended, _combined(name, parts)
        result[members] = latest
    return result, statuses
