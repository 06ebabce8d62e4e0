"""Seeded small problems against a long-double oracle. `make sweep` runs thousands of them.

Points and costs are multiples of 2^-20, and offsets and units powers of 2, so that a disguised
problem is the very same one in exact arithmetic.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import bench_ot as bo
from tests import sweep_values

LONG = np.longdouble
HAS_LONG_DOUBLE = np.finfo(LONG).eps < 1e-18
TOL, PASSES = 1e-6, 3000
METRICS = ["sqeuclidean", "cityblock", "euclidean"]
FORMS = ["grid", "cloud", "matrix", "forbidden"]


def distances(x, y, metric):
    steps = np.abs(LONG(x)[:, None] - LONG(y))
    if metric == "cityblock":
        return steps.sum(axis=2)
    squares = (steps**2).sum(axis=2)
    return np.sqrt(squares) if metric == "euclidean" else squares


def on_lattice(values):
    return np.round(values * 2**20) / 2**20


@dataclass
class Case:
    cost: Any
    matrices: list  # each input's cost, in long double
    masses: list
    target: Any  # None for a barycenter
    weights: Any
    eta: float
    span: float

    def problem(self, cost=None, unit=1.0):
        cost, eta = self.cost if cost is None else cost, unit * self.eta
        if self.target is None:
            return bo.Barycenter(self.masses, cost, eta=eta, weights=self.weights)
        return bo.Transport(self.masses[0], self.target, cost, eta=eta)


def random_masses(rng, size):
    style = rng.integers(7)
    place = np.linspace(0, 1, size)
    masses = [
        np.ones(size),
        rng.random(size),
        rng.random(size) * (rng.random(size) < 0.5),
        10.0 ** (-300 * rng.random(size)),
        10.0 ** (-300 * rng.random(size) ** 6),
        1 + 10.0 ** rng.uniform(-6, -1) * rng.random(size),
        np.exp(-(((place - rng.random()) / rng.uniform(0.03, 0.3)) ** 2)),
    ][style]
    masses[rng.integers(size)] += not masses.any()
    return masses / masses.sum()


def random_cost(rng, form, inputs, largest):
    n, k = rng.integers(1, rng.choice([5, 13, largest + 1]), 2)
    if form == "grid":
        axes = rng.integers(1, 4)
        shape = tuple(rng.integers(1, int(largest ** (1 / axes)) + 2, axes))
        spacing = 10.0 ** rng.uniform(-1, 1, axes) if rng.random() < 0.5 else np.ones(axes)
        grid = bo.Grid(shape, METRICS[rng.integers(2)], list(spacing))
        points = np.indices(shape).reshape(axes, -1).T * LONG(spacing)
        return grid, [distances(points, points, grid.metric)] * inputs
    if form == "cloud":
        dimension, metric = rng.choice([1, 2, 3, 10]), METRICS[rng.integers(3)]
        x, y = (on_lattice(rng.normal(size=(size, dimension))) for size in (n, k))
        if rng.random() < 0.3:  # clusters, with ties and duplicates
            x, y = np.round(2 * x) / 2, np.round(2 * y) / 2
        return bo.PointCloud(x, y, metric), [distances(x, y, metric)] * inputs
    arrays = on_lattice(rng.normal(size=(inputs if rng.random() < 0.4 else 1, n, k)))
    arrays = np.round(2 * arrays) if rng.random() < 0.2 else arrays
    return arrays, list(LONG(arrays)) * (inputs // len(arrays))


def is_transport(seed):
    return seed // 4 % 2 == 0


def random_case(seed, largest=40):
    rng = np.random.default_rng(seed)
    form = FORMS[seed % 4]
    inputs = 1 if is_transport(seed) else int(rng.integers(1, 6))
    cost, matrices = random_cost(rng, form, inputs, largest)
    n, k = matrices[0].shape
    masses = [random_masses(rng, n) for _ in range(inputs)]
    target = random_masses(rng, k)
    if form == "forbidden":
        # Keep the pairs of one feasible plan for each input, so that there is a solution.
        cost = np.array(matrices, dtype=np.float64)
        for matrix, source in zip(cost, masses, strict=True):
            edges = [np.r_[0, np.cumsum(side)] for side in (source, target)]
            kept = (edges[0][:-1, None] <= edges[1][1:] + 1e-9) & (
                edges[0][1:, None] + 1e-9 >= edges[1][:-1]
            )
            matrix[~kept & (rng.random((n, k)) < rng.choice([0.2, 0.6, 0.9]))] = np.inf
        matrices = list(LONG(cost))
    if isinstance(cost, np.ndarray) and len(cost) == 1:
        cost = cost[0]
    weights = rng.dirichlet(np.ones(inputs)) ** rng.choice(
        [0, 1, 1, 1 if form == "forbidden" else 8]
    )
    finite = np.array(matrices)[np.isfinite(matrices)]
    span = float(np.ptp(finite)) or 1.0
    eta = span * 10.0 ** -rng.choice([1, 2, 3, 4, 5, 5, 6, 6, 7, 7])
    target = target if is_transport(seed) else None
    return Case(cost, matrices, masses, target, weights / weights.sum(), eta, span)


def normalised(masses):
    return LONG(masses) / LONG(masses).sum()


def oracle(case, potentials):
    """The residual and the dual value of some potentials."""
    g, weights = LONG(np.atleast_2d(potentials)), normalised(case.weights)
    if case.target is None:
        usable = np.isfinite(g).all(axis=0)
        g[:, usable] -= weights @ g[:, usable]
    dual, columns = LONG(0), []
    for weight, matrix, masses, g_a in zip(weights, case.matrices, case.masses, g, strict=True):
        kept = masses > 1e-290
        mu, exponents = normalised(masses)[kept], (g_a - matrix[kept]) / LONG(case.eta)
        top = exponents.max(axis=1)
        kernel = np.exp(exponents - top[:, None])
        columns.append((mu / kernel.sum(axis=1)) @ kernel)
        dual += weight * case.eta * (mu @ (np.log(mu) - top - np.log(kernel.sum(axis=1))))
    target = weights @ np.array(columns) if case.target is None else normalised(case.target)
    if case.target is not None:
        dual += target @ np.where(np.isfinite(g[0]), g[0], 0)
    return weights @ np.abs(np.array(columns) - target).sum(axis=1), dual


def rounded_value(case, result):
    """The objective of a result's rounded plans, on the undisguised problem."""
    value = LONG(0)
    target = result.barycenter.ravel() if case.target is None else case.target
    for index, weight in enumerate(normalised(case.weights)):
        plan = LONG(result.plan(index, rounded=True))
        error = np.abs(plan.sum(1) - case.masses[index]).sum() + np.abs(plan.sum(0) - target).sum()
        assert plan.min() >= 0 and error < 1e-12, f"a rounded plan is infeasible by {error}"
        used = plan[plan > 0]
        value += weight * (used @ (case.matrices[index][plan > 0] + case.eta * np.log(used)))
    return value


def disguised(case, rng):
    """The same problem in other units and with offsets; and the unit."""
    cost, scale = case.cost, 2.0 ** rng.integers(-60, 60)
    if isinstance(cost, bo.Grid | bo.PointCloud):
        unit = scale**2 if cost.metric == "sqeuclidean" else scale
        if isinstance(cost, bo.Grid):
            return bo.Grid(cost.shape, cost.metric, [scale * h for h in cost.spacing]), unit
        both, apart = 2.0 ** rng.integers(4, 24, (2, cost.x.shape[1]))
        x, y = cost.x + both, cost.y + both
        if cost.metric == "sqeuclidean" and case.target is not None:
            y = y - apart
        elif cost.metric == "cityblock":
            x, y = np.c_[x, np.full(len(x), apart[0])], np.c_[y, np.zeros(len(y))]
        return bo.PointCloud(scale * x, scale * y, cost.metric), unit

    def offsets(shape):
        return 2.0 ** rng.integers(4, 24) * (
            rng.integers(-9, 9, shape) if rng.random() < 0.7 else 1
        )

    cost = cost + offsets((*cost.shape[:-1], 1))
    return scale * (cost if case.target is None else cost + offsets(cost.shape[1])), scale


def potentials_of(result):
    """Also where float64 leaves a choice of them."""
    with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
        return result.potentials


def solved(problem, **target):
    with warnings.catch_warnings(action="ignore", category=bo.ConvergenceWarning):
        warnings.filterwarnings("ignore", "the plan's mass underflows|float64 cannot vouch")
        return bo.solve(problem, threads=1, **target)


def check(seed, largest=40):
    """Raises AssertionError on any fault. Returns the most passes that a solve took."""
    case, rng = random_case(seed, largest), np.random.default_rng([seed, 1])
    result = solved(case.problem(), tol=TOL, max_passes=PASSES)
    assert result.converged, f"{result.status} at residual {result.residual} {result.message}"
    sweep_values.check(result, case.matrices, case.span)
    residual, dual = oracle(case, potentials_of(result))
    assert residual <= TOL, f"converged, but the residual is {residual}"
    finite = np.array(case.matrices)[np.isfinite(case.matrices)]
    largest_potential = np.abs(result.potentials[np.isfinite(result.potentials)]).max()
    if len(finite) == np.size(case.matrices):  # forbidden pairs may need larger ones
        allowed = 3 * case.span + 1500 * case.eta
        assert largest_potential <= allowed, (
            f"a potential of {largest_potential / case.span} ranges"
        )
    # Masses sum to 1 only within this share, which an offset of the cost multiplies.
    rounding = 2.0**-51 * (np.abs(finite).max() + largest_potential)
    value = rounded_value(case, result)
    assert value - dual <= result.gap + rounding, f"a gap of {result.gap} for one of {value - dual}"
    assert result.objective <= value + 1e-14 * (np.abs(finite).max() + case.eta)

    cost, unit = disguised(case, rng)
    other = solved(case.problem(cost, unit), tol=TOL, max_passes=PASSES)
    assert other.converged, f"disguised: {other.status} at residual {other.residual}"
    excess = rounded_value(case, other) - value
    assert excess <= other.gap / unit + rounding, (
        f"disguised: a gap of {other.gap / unit} for one of {excess}"
    )
    assert other.gap / unit <= 100 * TOL * (np.abs(finite).max() + 20 * case.eta) * sum(
        case.matrices[0].shape
    ), f"disguised: a gap of {other.gap / unit / case.span} ranges"

    # Down at float64's floor, where a gap is all rounding.
    wanted = case.span * 10.0 ** -rng.uniform(5, 16)
    tight = solved(case.problem(), gap=wanted, max_passes=40, init=result)
    real = rounded_value(case, tight) - oracle(case, tight.potentials)[1]
    assert real <= tight.gap + rounding and (tight.gap <= wanted or not tight.converged), (
        f"a gap of {tight.gap} for one of {real}"
    )
    return max(result.passes, other.passes)


def main(check, problem_of):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--largest", type=int, default=40, help="points a side")
    options, passes, faults = parser.parse_args(), [], 0
    for seed in range(options.first, options.first + options.problems):
        try:
            passes.append(check(seed, options.largest))
        except (AssertionError, ValueError) as fault:
            faults += 1
            print(f"seed {seed}, {problem_of(seed, options.largest)}: {fault}", flush=True)
    median, most = np.percentile(passes or [0], [50, 100])
    print(f"{options.problems} problems, {faults} faults")
    print(f"passes: median {median:.0f}, most {most:.0f}")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(check, lambda seed, largest: random_case(seed, largest).problem()))
