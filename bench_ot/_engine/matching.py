"""Reads a plan in which no point has two partners as pairs of points."""

import numpy as np

from bench_ot._engine.outcome import Outcome
from bench_ot._kernels.exact.one_to_one import one_to_one
from bench_ot._plans.dense import DensePlans
from bench_ot._plans.sparse import SparsePlans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import formulation_of
from bench_ot._support.arrays import Indices
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.pairs import Pairs

NOISE = 1e-9  # an entry below this share of both its points' masses is rounding error


def check_kind(formulation: Formulation) -> None:
    """Raises if no run on this problem could give a matching."""
    if formulation.has_barycenter:
        raise ValueError("a barycenter has a plan for each input and no matching; transport has")
    if not formulation.is_exact:
        raise ValueError(
            f"at eta = {formulation.eta:g} the plan spreads each point's mass over many others, "
            "so there is no matching; use eta = 0"
        )


@ignoring_float_errors
def _entries(outcome: Outcome) -> Pairs:
    """The rounded plan, between the points as they were given."""
    score = outcome.score
    if score is None or score.plans is None:
        reason = outcome.info.message or f"the run ended as {outcome.info.status}"
        raise ValueError(f"this result has no plan: {reason}")
    if not isinstance(score.plans, SparsePlans | DensePlans):
        raise ValueError(
            f"{outcome.info.solver} approached the optimum with an entropic plan, which is no "
            "matching; solve without gap, by the default solver"
        )
    if (feasible := score.feasible) is None:
        raise ValueError("the forbidden pairs leave no feasible plan, so there is no matching")
    reduced, (i, j, masses) = score.formulation.reduced, feasible.sparse(0)
    is_real = masses > NOISE * np.minimum(feasible.rows[0, i], feasible.columns[0, j])
    return Pairs(reduced.rows[i], reduced.columns[j], masses).where(is_real)


def _cause_of_splitting(outcome: Outcome) -> str:
    info, sides = outcome.info, formulation_of(outcome.problem).given_masses
    a, b = (masses[masses > 0] for masses in sides)
    if not outcome.converged:
        return f"the run ended as {info.status}, before it had found the optimum"
    if a.min() < a.max() or b.min() < b.max():
        return "the points' masses are not all equal"
    if a[0] != b[0]:
        return (
            f"each of the {len(a)} sources has the mass {a[0]:.6g}, and each of the {len(b)} "
            f"targets {b[0]:.6g}. To leave some points unmatched, give all a mass of 1 in a "
            f"PartialTransport with mass={min(len(a), len(b))}"
        )
    if info.target.excess is not None:
        return "the run stopped at its gap, before it had found the optimum"
    return "the mass to move is not that of a whole number of points, or the plan is not a vertex"


def pairs_of(outcome: Outcome) -> tuple[Indices, Indices]:
    """This is `Result.matching`."""
    formulation = formulation_of(outcome.problem)
    check_kind(formulation)
    shape, listed = formulation.geometry.shape, outcome.listed_plan
    if listed is not None and (pairs := one_to_one(listed, *shape)):
        return pairs
    entries = _entries(outcome)
    if pairs := one_to_one(np.concatenate(entries), *shape):
        return pairs
    sent, received = np.bincount(entries.rows), np.bincount(entries.columns)
    side, counts = ("source", sent) if sent.max() > 1 else ("target", received)
    raise ValueError(
        f"the plan is no matching, since {side} {counts.argmax()} has {counts.max()} partners: "
        f"{_cause_of_splitting(outcome)}"
    )
