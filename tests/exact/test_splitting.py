"""HPR, MAM and DROT take the steps that NumPy transcriptions of them take."""

import itertools

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.meter import Meter
from bench_ot._plans.rounded import round_plan
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.splitting.dense_state import DenseState

RNG = np.random.default_rng(0)
COSTS, MU, BETA = RNG.random((4, 30, 30)), RNG.random((4, 30)), RNG.random(30)
TRANSPORT = bo.Transport(MU[0] / MU[0].sum(), BETA / BETA.sum(), COSTS[0], eta=0), 0.0844117811
BARYCENTER = bo.Barycenter(MU, COSTS, eta=0, weights=[1, 2, 3, 4]), 0.0484796898


@pytest.mark.parametrize(
    ("solver", "case", "upper", "lower"),
    [
        ("hpr:period=150", BARYCENTER, 725, 502),
        ("mam:gain=1", BARYCENTER, 1948, 1913),
        ("hpr:period=150", TRANSPORT, 423, 306),
        ("mam:gain=1", TRANSPORT, 827, 857),
        ("drot:gain=2", TRANSPORT, 2200, 999),
    ],
)
def test_steps_until_each_bound_is_within_a_thousandth(solver, case, upper, lower):
    task, found = Task(case[0], 1.0, Meter(), 1), {}
    steps = registry.resolve(solver).steps(DenseState(task))
    for step, look in enumerate(itertools.islice(steps, max(upper, lower) + 5), 1):
        g, plans = look()
        nu = task.weights @ np.sum(plans, axis=1) if task.beta is None else task.beta
        rounded = [
            round_plan(x, mu, nu / (nu.sum() or 1)) for x, mu in zip(plans, task.mu, strict=True)
        ]
        costs, tail = COSTS[: task.m], (task.weights @ g).min() if task.beta is None else g[0] @ nu
        bounds = {
            "upper": task.weights @ (costs * rounded).sum(axis=(1, 2)),
            "lower": task.weights @ (task.mu * (costs - g[:, None]).min(axis=2)).sum(axis=1) + tail,
        }
        found = {name: step for name, x in bounds.items() if abs(x / case[1] - 1) < 1e-3} | found
    assert found == pytest.approx({"upper": upper, "lower": lower}, abs=2)


@pytest.mark.parametrize("solver", ["hpr", "mam", "drot"])
def test_empty_points_negative_costs_and_any_units(vector_path, solver):
    costs, mu = 1e7 * (COSTS[:3, :11, :13] - 0.5), MU[:3, :11] * (RNG.random((3, 11)) < 0.7)
    problems = [bo.Transport(mu[0] / mu[0].sum(), np.ones(13) / 13, costs[0], eta=0)]
    problems += [bo.Barycenter(mu, costs, eta=0, weights=[1, 2, 3])] * (solver != "drot")
    for problem in problems:
        result = bo.solve(problem, solver, gap=1e3)
        assert (
            result.converged and -1e-6 < result.transport_cost - bo.solve(problem).objective < 1e3
        )


@pytest.mark.parametrize("solver", ["hpr", "mam", "drot"])
def test_the_lower_bound_never_falls(solver):
    bounds = [record.objective for record in bo.solve(TRANSPORT[0], solver, gap=1e-4).trace]
    assert len(bounds) > 10 and bounds == sorted(bounds)


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["hpr", "mam", "drot"])
def test_threads_change_only_the_last_digits(solver):
    problem = bo.make_problem("clouds", size=700, eta=0)
    one, two = (bo.solve(problem, solver, gap=1e-9, max_passes=14, threads=t) for t in (1, 2))
    assert one.transport_cost == pytest.approx(two.transport_cost, rel=1e-9)
