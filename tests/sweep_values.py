"""What a user reads from the seeded sweeps' results, against the optimum in long double."""

import warnings

import numpy as np

import bench_ot as bo
from tests.optima import LONG, Optimum, error_in_range, log

VALUES, AT_POINTS = 1e-4, 1e-3
FLUSHED = 1e-120  # a kernel holds no fainter entry


def read(reading):
    """None where the result says that float64 cannot give it."""
    with warnings.catch_warnings(record=True, action="always") as said:
        found = reading()
    assert all("float64" in str(each.message) for each in said), str(said[0].message)
    return None if said else found


def points_of(cost):
    if isinstance(cost, bo.PointCloud):
        return cost.x, cost.y
    if not isinstance(cost, bo.Grid):
        return None, None
    return [np.indices(cost.shape).reshape(len(cost.shape), -1).T * LONG(cost.spacing)] * 2


def check_values(result, best, rounding):
    for name, right in ("transport_cost", best.cost), ("objective", best.objective):
        error = abs(getattr(result, name) - right) - FLUSHED
        assert error <= (
            max(VALUES * abs(right), rounding) if result.message else VALUES * abs(right)
        ), f"a {name} of {getattr(result, name)} for one of {right}"


def check_maps(result, best, targets):
    for index, rows in enumerate(best.rows):
        if (found := read(lambda index=index: result.barycentric_map(index))) is not None:
            sends = result.marginals(index)[0].ravel()[rows] > 1e-280
            masses = best.plans[index].sum(axis=1)[rows]
            assert (masses[~sends] <= 1e-12 * best.a[index, rows][~sends] + 1e-270).all()
            sends &= masses > (1e-280 if best.mass is None else 1e-12 * best.mass)
            if sends.any():
                right, least = best.means(targets, index)[sends], 1e-3 * np.abs(targets).max()
                error = error_in_range(found[rows][sends], right, least=least)
                assert error <= AT_POINTS, f"a map that is off by {error} of its range"


def check_duals(result, best, least):
    if (found := read(result.duals)) is None:
        return
    kept, is_exact = (best.rows[0], best.columns), best.has_constants
    for dual, points, right in zip(found, kept, best.duals, strict=True):
        error = error_in_range(dual[points], right, but_for_a_constant=is_exact, least=least)
        assert error <= AT_POINTS, f"duals that are off by {error} of their range"
    if is_exact and (gradient := read(lambda: result.gradient("a"))) is not None:
        right = best.duals[0] + best.eta * log(best.a[best.rows])
        error = error_in_range(
            gradient.ravel()[kept[0]], right, but_for_a_constant=True, least=least
        )
        assert error <= AT_POINTS, f"a gradient that is off by {error} of its range"


def check(result, costs, span):
    """Raises AssertionError on any fault. Returns whether the potentials were determined."""
    problem, potentials = result.problem, read(lambda: result.potentials)
    with warnings.catch_warnings(action="ignore"):
        best = Optimum(problem, costs, result.potentials)
    mass = float(best.weights @ best.plans.sum(axis=(1, 2)))
    if "underflows" in result.message:
        assert mass < 1e-299, f"a plan of mass {mass} is said to underflow"
        return False
    check_values(result, best, 1e-6 * mass * span)
    if (targets := points_of(problem.cost)[1]) is not None:
        check_maps(result, best, targets)
    if potentials is None:
        return False
    if best.mass is None:  # whose potentials need not be unique
        for g, right, has_mass in zip(np.atleast_2d(potentials), best.v, best.plans, strict=True):
            kept = has_mass.sum(axis=0) > 1e-280
            found, right = g[best.columns][kept], best.eta * right[kept]
            least = 1e-6 * span + 1e-9 * np.abs(right).max(initial=0)
            if kept.any():
                error = error_in_range(found, right, but_for_a_constant=True, least=least)
                assert error <= AT_POINTS, f"potentials that are off by {error} of their range"
    if not best.is_barycenter and best.mass is None:
        check_duals(result, best, 1e-6 * span + 1e-9 * np.abs(best.duals[0]).max())
    return True
