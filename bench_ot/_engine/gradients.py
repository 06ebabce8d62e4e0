"""Derivatives of a transport problem's optimum. At the optimum they need only its plan and
potentials (Danskin's theorem), so no iteration is differentiated.
"""

from collections.abc import Sequence

import numpy as np

from bench_ot._engine import duals
from bench_ot._engine.maps import centre_of
from bench_ot._engine.score import Score
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.clouds import point_gradients
from bench_ot._geometry.protocols import Embedded
from bench_ot._plans.base import Plans
from bench_ot._problems.masses import LIGHTEST
from bench_ot._problems.unequal_mass import UnequalMass
from bench_ot._support.arrays import Floats
from bench_ot._support.names import unknown

MASSES, POINTS = ("a", "b"), ("x", "y")


def axis_of(name: str, geometry: Geometry, others: Sequence[str] = ()) -> int:
    """Checks a gradient's name, and says whether it is of the rows (0) or the columns."""
    if not isinstance(name, str) or name not in (*MASSES, *POINTS, *others):
        raise unknown("gradient", name, [*MASSES, *POINTS, *others])
    if name in POINTS and not isinstance(geometry, Embedded):
        raise ValueError(f"a matrix has no points, so no gradient in {name}; give a PointCloud")
    return int(name in ("b", "y"))


def with_entropy(potentials: Floats, masses: Floats, eta: float) -> Floats:
    """At an empty bin the entropy's slope is -inf; that of the lightest mass stands in for it."""
    return potentials + eta * np.log(np.maximum(masses, LIGHTEST))


def centred(slopes: Floats, masses: Floats) -> Floats:
    """As they are once masses are divided by their total, which is 1."""
    return slopes - (masses * slopes).sum(axis=-1, keepdims=True)


def plans_of(score: Score) -> Plans:
    plans = score.feasible if score.formulation.is_exact else score.plans
    if plans is None:
        raise ValueError("there is no feasible plan, and so no gradient")
    return score.formulation.lifted_plans(plans)


def usual_slope(geometry: Embedded, axis: int) -> float:
    """About how far a unit of misplaced mass can put the gradient in a side's points off."""
    points = geometry.targets if axis else geometry.sources
    return geometry.metric.gradient_scale(points, geometry.span)


def in_masses(score: Score, axis: int) -> Floats:
    formulation = score.formulation
    masses = formulation.given_masses[axis].ravel()
    if isinstance(formulation, UnequalMass):
        return formulation.mass_slopes(duals.whole(score, 0), axis)
    return centred(with_entropy(duals.of_input(score, 0)[axis], masses, formulation.eta), masses)


def in_points(score: Score, axis: int) -> Floats:
    geometry, reduced, plans = (
        score.formulation.geometry,
        score.formulation.reduced,
        plans_of(score),
    )
    assert isinstance(geometry, Embedded)
    given, kept = (geometry.sources, geometry.targets), (reduced.rows, reduced.columns)
    x, y = (geometry.metric.embedded(given[i][kept[i]]) for i in (0, 1))
    whole = np.zeros(given[axis].shape)
    if geometry.metric.norm.is_squared_euclidean:
        own, other, masses = (y, x, plans.columns[0]) if axis else (x, y, plans.rows[0])
        centre = centre_of(other)
        moments = plans.apply(0, other - centre, transpose=bool(axis))
        whole[kept[axis]] = point_gradients.by_moments(own - centre, masses, moments)
    else:
        whole[kept[axis]] = point_gradients.by_pairs(geometry.metric.norm, x, y, plans.pieces(0))[
            axis
        ]
    return geometry.metric.pulled_back(whole, given[axis])
