"""Pass counts and optima against figures from independent transcriptions of each method."""

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._engine.referee import Referee
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task

# Passes to residual 1e-4, with each method's published steps.
TRANSPORT_PASSES = {
    "sinkhorn": 289,
    "sinkhorn:omega=1.5": 188,
    "sinkhorn:omega=1.8": 90,
    "greenkhorn": 253,
    "stochastic-sinkhorn:power=1": 255,
    "sag:step=1": 478,
    "sag:step=3": 156,
    "apdagd:growth=2": 1362,
    "apdamd:growth=2": 1510,
    "aam:growth=2": 367,
    "apdrcd:step=0.5": 1712,
    "hpd:ratio=1": 338,
    "pdasmd:step=1": 598,
    "pdasmd:step=15": 138,
    "apdagd:growth=2,output=averaged": 7375,
    "apdamd:growth=2,output=averaged": 7522,
    "aam:growth=2,output=averaged": 4405,
    "apdrcd:step=0.5,output=averaged": 6768,
    "hpd:ratio=1,output=averaged": 2476,
    "pdasmd:step=1,output=averaged": 6687,
    "pdasmd:step=15,output=averaged": 1812,
}


def transport_cases():
    for solver, count in TRANSPORT_PASSES.items():
        yield pytest.param(solver, count, marks=[pytest.mark.slow] * (count > 3000))


def passes(problem, solver, **target):
    [result] = bo.compare(problem, [solver], max_passes=20_000, repeats=1, **target).results
    assert result.converged
    return result.passes


def three_bumps(eta):
    x, means, deviations = np.linspace(0, 1, 50), [0.2, 0.5, 0.8], [0.05, 0.08, 0.04]
    bumps = [
        np.exp(-0.5 * ((x - mean) / width) ** 2)
        for mean, width in zip(means, deviations, strict=True)
    ]
    return bo.Barycenter(bumps, bo.Grid(50), eta=eta, weights=[0.5, 0.3, 0.2])


@pytest.mark.parametrize(("solver", "expected"), list(transport_cases()))
def test_transport_passes(shared, solver, expected):
    options = {"size": 8, "group": "GRFsmooth", "folder": str(shared / "data/dotmark")}
    problem = bo.make_problem("dotmark-pair", **options)
    # The figures are first crossings, and checkpoints can miss a dip: so score every step.
    task, referee = (
        Task(problem, problem.eta, Meter(20_000), 1),
        Referee(formulation_of(problem), problem.eta, 1),
    )
    for iterate in registry.resolve(solver).start(task, np.random.default_rng(0)):
        if referee.score(iterate).residual <= 1e-4:
            break
    assert task.meter.passes == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(
    ("eta", "value", "counts"),
    [
        (0.02, -0.0433861250, (13, 39, 31)),
        (0.004, 0.0386281582, (35, 105, 109)),
        pytest.param(0.001, 0.0517027466, (114, 342, 369), marks=pytest.mark.slow),
    ],
)
def test_barycenter_passes(eta, value, counts):
    assert bo.solve(three_bumps(eta), tol=1e-9).objective == pytest.approx(value, abs=1e-10)
    ours = [
        passes(three_bumps(eta), solver, tol=1e-6)
        for solver in ("ibp", "fast-ibp:step=0.25", "aam-bc")
    ]
    assert ours == pytest.approx(counts, rel=0.25)


@pytest.mark.parametrize(
    ("solver", "gap", "expected"),
    [
        pytest.param("mirror-prox:gain=1,penalty=2", 0.1, 600, marks=pytest.mark.slow),
        ("mirror-prox:gain=4", 0.01, 1420),
        pytest.param(
            "dual-extrapolation:gain=1,penalty=2,rounds=25", 0.1, 14_798, marks=pytest.mark.slow
        ),
        ("dual-extrapolation:gain=30", 0.01, 1719),
    ],
)
def test_saddle_point_passes(solver, gap, expected):
    assert passes(three_bumps(0), solver, gap=gap) == pytest.approx(expected, rel=0.25)


def test_the_barycenter_lp():
    assert bo.solve(three_bumps(0), "lp").transport_cost == pytest.approx(0.0552014843, abs=1e-8)
