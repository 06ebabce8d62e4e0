"""The operations that outside solvers are written in, against plain NumPy, and what they cost."""

import re
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

import bench_ot as bo
from bench_ot._geometry.meter import Meter
from bench_ot._solvers.core.task import Task
from bench_ot._support.deadline import BudgetSpent

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
RELEASED = """mu weights beta eta m n k components threads v0 sweep row_lse column_lse marginals
gradient centre project iterate draw softmax_rows sum_rows plan_product hessian_product at cost
charge off_the_clock row_operations"""
FORMS = ["transport", "grid", "matrices", "clouds", "forbidden"]


def problem_of(form, eta=0.02):
    rng = np.random.default_rng(2)
    masses = rng.random((3, 21)) * (rng.random((3, 21)) < 0.8)
    masses[0] += 0.1
    if form == "transport":
        return bo.Transport(
            masses[0] / masses[0].sum(), np.ones(13) / 13, rng.random((21, 13)), eta=eta
        )
    support = rng.random((13, 2))
    cost = {
        "grid": bo.Grid((3, 7)),
        "matrices": list(rng.random((3, 21, 13))),
        "clouds": [bo.PointCloud(rng.random((21, 2)), support) for _ in masses],
        "forbidden": np.where(rng.random((21, 13)) < 0.2, np.inf, rng.random((21, 13))),
    }[form]
    return bo.Barycenter(masses, cost, eta=eta, weights=[0.6, 0.3, 0.1])


def task_of(problem, threads=1, budget=np.inf):
    return Task(problem, problem.eta, Meter(budget), threads)


def softmaxes(task, v):
    costs = np.array([task.geometry.matrix(a) for a in range(task.m)])
    return softmax(v[:, None] - costs / task.eta, axis=2)


@pytest.mark.parametrize("distance", [0.01, 5, 300])
@pytest.mark.parametrize("form", FORMS)
def test_drawn_rows_are_numpys(vector_path, form, distance):
    task, rng = task_of(problem_of(form)), np.random.default_rng(0)
    snapshot = 3 * rng.normal(size=task.v0.shape)
    v, draws, scales = (
        snapshot + distance * rng.normal(size=snapshot.shape),
        task.draw(rng, 50),
        rng.random(50),
    )
    now, then = (softmaxes(task, x).reshape(-1, task.k)[draws] for x in (v, snapshot))
    owners = np.eye(task.m)[:, draws // task.n]
    assert task.meter.passes == 0
    for ours, expected in [
        (task.softmax_rows(v, draws), now),
        (task.sum_rows(v, draws), owners @ now),
        (task.sum_rows(v, draws, snapshot), owners @ (now - then)),
        (task.sum_rows(v, draws, snapshot, scales), (owners * scales) @ (now - then)),
    ]:
        np.testing.assert_allclose(ours, expected, atol=1e-11)
    assert task.meter.passes == pytest.approx(4 * 50 / np.count_nonzero(task.mu))


def test_threads_share_a_batch():
    problem, rng = bo.make_problem("samples", size=500, support=50), np.random.default_rng(0)
    one, two = task_of(problem), task_of(problem, threads=2)
    v, draws = rng.normal(size=one.v0.shape), one.draw(rng, 3001)
    np.testing.assert_allclose(
        two.sum_rows(v, draws, 0 * v), one.sum_rows(v, draws, 0 * v), atol=1e-10
    )


@pytest.mark.parametrize("spread", [0, 3, 300])
def test_a_draw_is_the_inverse_of_the_distribution(spread):
    masses = np.exp(-spread * np.random.default_rng(0).random((2, 700)))
    task = task_of(bo.Barycenter(masses, bo.Grid(700), eta=1, weights=[3, 1]), threads=2)
    cumulative = np.cumsum(task.weights[:, None] * task.mu)
    levels = np.random.default_rng(1).random(200_000) * cumulative[-1]
    drawn = task.draw(np.random.default_rng(1), 200_000)
    assert np.array_equal(drawn, cumulative[:-1].searchsorted(levels, "right"))


@pytest.mark.parametrize("eta", [0.05, 1e-3])
@pytest.mark.parametrize("form", FORMS)
def test_products_with_the_plan_and_its_hessian(form, eta):
    task, rng = task_of(problem_of(form, eta)), np.random.default_rng(0)
    state = task.sweep(task.centre(rng.normal(size=task.v0.shape)))
    p, start = softmaxes(task, state.v), task.meter.passes
    plans, x, y = (
        task.mu[:, :, None] * p,
        rng.normal(size=state.v.shape),
        rng.normal(size=task.mu.shape),
    )
    np.testing.assert_allclose(
        task.plan_product(state, x), np.einsum("aij,aj->ai", plans, x), atol=1e-11
    )
    assert task.meter.passes == start + 1
    transposed = task.plan_product(state, y, transpose=True)
    np.testing.assert_allclose(transposed, np.einsum("aij,ai->aj", plans, y), atol=1e-11)
    way = task.project(x)
    ends = [task.gradient(task.sweep(state.v + step * way)) for step in (1e-5, -1e-5)]
    np.testing.assert_allclose(
        task.hessian_product(state, x), (ends[0] - ends[1]) / 2e-5, atol=1e-7
    )


def test_another_eta_shares_the_meter_and_keeps_the_start():
    problem = problem_of("transport")
    task = Task(problem, problem.eta, Meter(), 1, np.linspace(0, 0.1, 13)[None])
    task.softmax_rows(task.v0, [0])
    other = task.at(0.5)
    np.testing.assert_allclose(other.eta * other.v0, task.eta * task.v0)
    np.testing.assert_allclose(
        other.softmax_rows(other.v0, [3])[0], softmaxes(other, other.v0)[0, 3]
    )
    assert task.meter.passes == pytest.approx(2 / 21) and task.eta == problem.eta


def test_rows_never_overrun_the_budget():
    task = task_of(problem_of("transport"), budget=3)
    with pytest.raises(BudgetSpent):
        for turn in range(100):
            task.softmax_rows(task.v0, [1])
            if turn == 5:
                task.sweep(task.v0)
    assert task.meter.passes == pytest.approx(3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda t: t.sum_rows(t.v0, [63]), "draw 63"),
        (lambda t: t.softmax_rows(t.v0, [-1]), "draw -1"),
        (lambda t: t.sum_rows(t.v0, np.flatnonzero(t.mu == 0)), "with mass"),
        (lambda t: t.sum_rows(t.v0, [0.5]), "whole numbers"),
        (lambda t: t.sum_rows(t.v0[:2], [0]), "shape"),
        (lambda t: t.sum_rows(t.v0, [0], t.v0 * np.nan), "finite"),
        (lambda t: t.sum_rows(t.v0, [0], None, [1, 2]), "scales"),
        (lambda t: t.plan_product(t.sweep(t.v0), t.v0 - np.inf), "finite"),
        (lambda t: t.at(0), "eta"),
        (lambda t: t.charge(-1), "passes"),
    ],
)
def test_a_wrong_call_names_its_cause(call, cause):
    with pytest.raises((ValueError, FloatingPointError), match=cause):
        call(task_of(problem_of("matrices")))


def test_the_manual_lists_the_released_members_and_they_exist():
    page = (Path(__file__).parents[2] / "docs/adding-a-solver.md").read_text()
    cells = re.findall(
        r"^\| (`.*?) \|", page.partition("## The task")[2].partition("\n## ")[0], re.M
    )
    listed = set(re.findall(r"`(\w+)", " ".join(cells)))
    assert listed == set(RELEASED.split())
    assert all(hasattr(task_of(problem_of("grid")), name) for name in listed)


class OwnKernel:
    """Sinkhorn on a matrix that it gets in one of several ways, after one charged sweep."""

    def __init__(self, read, charges=False, sweeps=False):
        self._read, self._charges, self._sweeps = read, charges, sweeps

    def start(self, task, rng):
        yield task.iterate(task.sweep(task.v0))
        kernel, v = np.exp(-self._read(task) / task.eta), np.ones(task.k)
        while True:
            if self._charges:
                task.charge(1)
            if self._sweeps:
                task.sweep(task.v0)
            v = task.beta / (kernel.T @ (task.mu[0] / (kernel @ v)))
            yield bo.Iterate(potentials=task.eta * np.log(v))


PAIR = bo.make_problem("clouds", size=20, eta=0.01)
MATRIX = PAIR.cost.block(0, 20)


def in_a_thread(task):
    found, cost = [], task.cost
    (thread := threading.Thread(target=lambda: found.append(cost.block(0, 20)))).start()
    thread.join()
    return found[0]


@pytest.mark.parametrize(
    "solver",
    [
        OwnKernel(lambda task: task.cost.block(0, 20), sweeps=True),
        OwnKernel(lambda task: PAIR.cost.block(0, 20), sweeps=True),
        OwnKernel(lambda task: ((task.cost.x[:, None] - task.cost.y) ** 2).sum(2), sweeps=True),
        OwnKernel(lambda task: MATRIX + 0 * task.cost.softmin(task.v0, 1), sweeps=True),
        OwnKernel(lambda task: MATRIX + 0 * bo.solve(PAIR).objective, sweeps=True),
        OwnKernel(in_a_thread, sweeps=True),
        OwnKernel(lambda task: MATRIX),
    ],
)
def test_work_off_the_meter_shows_no_passes(solver):
    theirs, ours = bo.compare(PAIR, [solver, "sinkhorn"], repeats=1).results
    assert theirs.converged and theirs.passes is None and ours.passes > 20
    assert {state.passes for state in theirs.trace} == {None}
    assert bo.solve(PAIR, solver, max_passes=15).status == "max_passes"


def test_a_solver_may_charge_its_own_and_may_look_at_the_range():
    honest = OwnKernel(lambda task: task.cost.block(0, 20), charges=True)
    curious = OwnKernel(lambda task: MATRIX + 0 * task.cost.range[0], sweeps=True)
    *theirs, ours = bo.compare(PAIR, [honest, curious, "sinkhorn"], repeats=1).results
    assert [run.passes for run in theirs] == pytest.approx([ours.passes] * 2, rel=0.06)
