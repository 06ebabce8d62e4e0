"""Answers from SciPy and POT, which share no code with the package."""

import importlib
from unittest import mock

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import bench_ot as bo
from bench_ot._geometry.cost import geometry_of
from bench_ot._problems.problem import formulation_of

TO_CONVERGENCE = {"method": "sinkhorn_log", "stopThr": 1e-12, "numItermax": 100_000}


def _pot():
    """On first use: a study's processes import this file for a test's family, and never need it."""
    return importlib.import_module("ot")


def __getattr__(name):
    if name != "ot":
        raise AttributeError(name)
    return _pot()


def matrices(problem):
    """Each input's cost as an array."""
    cost, count = problem.cost, len(formulation_of(problem).measures)
    if isinstance(cost, bo.Grid | bo.PointCloud):
        return [matrix(cost)] * count
    given = geometry_of(cost).arguments()
    if "samples" in given:
        return [cdist(x, given["y"], given["metric"]) for x in given["samples"]]
    return given["matrices"] * (count // geometry_of(cost).matrices)


def matrix(cost):
    if isinstance(cost, bo.PointCloud):
        return cdist(cost.x, cost.y, cost.metric)
    points = np.indices(cost.shape).reshape(len(cost.shape), -1).T * np.array(cost.spacing)
    return cdist(points, points, cost.metric)


def logsumexp(values, axis=None):
    """SciPy's takes several times as long."""
    top = np.max(values, axis=axis, keepdims=True, initial=-np.inf)
    terms = values - np.maximum(top, -1e300)
    np.exp(np.maximum(terms, -700, out=terms), out=terms)  # exp is slow where it underflows
    return (top + np.log(terms.sum(axis=axis, keepdims=True))).squeeze(axis)


def quick_pot():
    """Within this, POT's log-domain loops call the function above, and not SciPy's."""
    return mock.patch.object(_pot().backend.NumpyBackend, "logsumexp", staticmethod(logsumexp))


def sweep(cost, v, mu, eta):
    """Row log-sums and log column sums, for one input."""
    with np.errstate(all="ignore"):
        exponents = v - cost / eta
        rows = logsumexp(exponents, axis=1)
        kept = mu > 0
        return rows, logsumexp(exponents[kept] + (np.log(mu) - rows)[kept, None], axis=0)


def objective(plan, cost, eta):
    return (plan[plan > 0] * cost[plan > 0]).sum() + eta * xlogy(plan, plan).sum()


def pot_plan(a, b, cost, eta):
    rows, columns = a.ravel() > 0, b.ravel() > 0
    kept, plan = np.ix_(rows, columns), np.zeros(cost.shape)
    arguments = a.ravel()[rows], b.ravel()[columns], cost[kept], eta
    with quick_pot():
        plan[kept] = _pot().sinkhorn(*arguments, **TO_CONVERGENCE)
    return plan


def pot_barycenter(problem):
    inputs = np.stack([measure.ravel() for measure in problem.measures], axis=1)
    arguments = inputs, matrices(problem)[0], problem.eta, problem.weights
    with quick_pot():
        return _pot().bregman.barycenter(*arguments, **TO_CONVERGENCE)


def numpy_barycenter(problem, iterations=3000):
    """IBP in NumPy, for the rectangular costs that POT does not take."""
    costs, v = (
        matrices(problem),
        np.zeros((len(problem.measures), geometry_of(problem.cost).shape[1])),
    )
    for _ in range(iterations):
        parts = zip(costs, v, problem.measures, strict=True)
        log_q = np.array([sweep(cost, x, mu.ravel(), problem.eta)[1] for cost, x, mu in parts])
        v += (step := problem.weights @ log_q - log_q)
        if np.abs(step).max() < 1e-12:
            return np.exp(log_q[0])
    raise AssertionError("the oracle did not converge")


def optimum(problem):
    """The optimal objective, and the barycenter if there is one."""
    costs = matrices(problem)
    if isinstance(problem, bo.Transport):
        return objective(
            pot_plan(problem.a, problem.b, costs[0], problem.eta), costs[0], problem.eta
        ), None
    is_square = (
        geometry_of(problem.cost).matrices == 1 and len(set(geometry_of(problem.cost).shape)) == 1
    )
    nu = pot_barycenter(problem) if is_square else numpy_barycenter(problem)
    nu = nu / nu.sum()
    values = [
        objective(pot_plan(mu, nu, cost, problem.eta), cost, problem.eta)
        for mu, cost in zip(problem.measures, costs, strict=True)
    ]
    return problem.weights @ values, nu
