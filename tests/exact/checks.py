"""Seeded awkward problems, and what any exact answer must satisfy, by NumPy alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import bench_ot as bo
from tests import oracles

METRICS = ["sqeuclidean", "euclidean", "cityblock", "chebyshev"]
MASSES = {
    "equal": lambda rng, n: np.ones(n),
    "random": lambda rng, n: rng.exponential(size=n),
    "integer": lambda rng, n: rng.integers(1, 4, n).astype(float),
    "half empty": lambda rng, n: np.r_[1.0, rng.random(n - 1) * (rng.random(n - 1) < 0.5)],
    "tails": lambda rng, n: np.exp(-(((np.arange(n) / n - rng.random()) / 0.05) ** 2)),
    "one heavy": lambda rng, n: rng.permutation(np.r_[n, np.ones(n - 1)]),
}


def masses(kind, rng, *sizes):
    return [x / x.sum() for x in (MASSES[kind](rng, n) for n in sizes)]


def cost_matrix(cost):
    return oracles.matrix(cost) if isinstance(cost, bo.Grid | bo.PointCloud) else cost


def with_absent_pairs(cost):
    """The SciPy matrix that lacks the infinite entries, and keeps the zeros."""
    allowed = cost < np.inf
    return sparse.coo_array((cost[allowed], np.nonzero(allowed)), shape=cost.shape)


def plan_cost(plan, cost):
    return plan[plan > 0] @ cost[plan > 0]


def assert_feasible(plan, a, b):
    assert plan.min() >= 0
    assert np.abs(plan.sum(axis=1) - a.ravel()).sum() < 1e-13
    assert np.abs(plan.sum(axis=0) - b.ravel()).sum() < 1e-13


def assert_no_cycle(plan):
    used = sparse.csr_array(plan > 0)
    parts, _ = connected_components(sparse.block_array([[None, used], [used.T, None]]))
    assert used.nnz == sum(plan.shape) - parts


def assert_optimal(result, cost):
    """A feasible vertex that serves every point, and feasible potentials of the same value."""
    assert result.converged and result.solver == "exact", result
    a, b, plan = result.problem.a.ravel(), result.problem.b.ravel(), result.plan()
    assert_feasible(plan, a, b)
    assert_no_cycle(plan)
    assert np.array_equal(plan.any(axis=1), a > 0) and np.array_equal(plan.any(axis=0), b > 0)
    (f, g), value = result.duals(), plan_cost(plan, cost)
    sizes = np.abs(f)[:, None] + np.abs(g) + a @ np.abs(f) + abs(value)
    assert (f[:, None] + g - cost <= 1e-12 * sizes).all()
    rounding = 1e-14 * (a @ np.abs(f) + b @ np.abs(g))
    assert abs(a @ f + b @ g - value) <= 1e-9 * abs(value) + rounding
    assert abs(result.transport_cost - value) <= 1e-11 * abs(value) + rounding
    return value
