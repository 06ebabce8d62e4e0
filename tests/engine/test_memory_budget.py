"""A run's peak memory, as tracemalloc measures it, keeps to `max_memory`."""

import gc
import tracemalloc

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.gauss_transform.blocks import WorkModel
from bench_ot._problems.problem import formulation_of
from bench_ot._support import machine, memory

MB = 1e6
SCRATCH = 3 * MB  # tiles and blocks, whose size does not depend on the problem's


def measured(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def matrix(rng):
    return bo.Transport(None, None, rng.random((1500, 1500)), eta=0.01)


def kernel_for_each_input(rng):
    return bo.Barycenter(rng.random((2, 1100)), rng.random((1100, 1100)), eta=0.02)


def shared_kernel(rng):
    return bo.Barycenter(rng.random((4, 1300)), rng.random((1300, 1300)), eta=0.1)


def cloud(rng):
    return bo.UnbalancedTransport(
        None, None, bo.PointCloud(*rng.random((2, 1400, 8))), eta=0.1, rho=1
    )


def with_a_companion(rng):
    points = rng.random((1100, 5))
    return bo.DebiasedBarycenter(1 + rng.random((2, 1100)), bo.PointCloud(points, points), eta=0.3)


@pytest.mark.parametrize(
    "make", [matrix, kernel_for_each_input, shared_kernel, cloud, with_a_companion]
)
def test_a_limit_bounds_the_peak_and_leaves_the_answer(make):
    problem = make(np.random.default_rng(0))
    options = {"tol": 1e-3 if make is with_a_companion else 1e-9, "threads": 1}
    bo.solve(problem, **options)  # for its imports
    free, free_peak = measured(lambda: bo.solve(problem, **options))
    bound, peak = measured(lambda: bo.solve(problem, max_memory="5MB", **options))
    assert peak < 5 * MB + SCRATCH < free_peak
    assert bound.objective == pytest.approx(free.objective, rel=10 * options["tol"])


def test_a_solver_with_two_operators_keeps_both_within_one_limit():
    class Alternating(bo.Solver):
        def start(self, task, rng):
            v = task.v0
            while True:
                v = task.log_beta - task.column_lse(task.log_mu - task.row_lse(v))
                yield task.iterate(v)

    points = np.random.default_rng(0).random((2, 1400, 8))
    problem = bo.Transport(None, None, bo.PointCloud(*points), eta=0.5)
    result, peak = measured(lambda: bo.solve(problem, Alternating(), max_memory="20MB", threads=1))
    assert result.converged
    assert 10 * MB < peak < 20 * MB + SCRATCH


def test_a_history_shrinks_to_fit():
    problem = bo.make_problem("shapes", size=96)
    limit = formulation_of(problem).vector_bytes + MB
    free, free_peak = measured(lambda: bo.solve(problem))
    bound, peak = measured(lambda: bo.solve(problem, max_memory=limit))
    assert peak < min(limit, free_peak - 2 * MB)
    assert abs(bound.barycenter - free.barycenter).sum() < 1e-4


def test_a_lattice_must_fit():
    model = WorkModel(*np.random.default_rng(0).random((2, 2000, 3)), 1e-3, 1e-8)
    _, lattice = model.lattice()
    assert model.extra_bytes(lattice) > 10 * MB
    for binds in (False, True):
        with memory.within(memory.Limit(10 * MB, binds)):
            assert model.lattice() is None


def test_the_default_limit_holds_for_a_lattice_that_would_save_much_time():
    model = WorkModel(*np.random.default_rng(0).random((2, 200_000, 3)), 2e-3, 1e-3)
    assert 8 * model.lattice()[1].work < model.direct_work()
    with memory.within(memory.Limit(MB, binds=False)):
        assert model.lattice() is None


def test_vectors_beyond_a_given_limit_are_declined_with_the_remedy():
    problem = bo.make_problem("shapes", size=64)
    with pytest.warns(bo.ConvergenceWarning, match="MB of memory and max_memory is 1 MB; raise it"):
        assert bo.solve(problem, max_memory="1MB").status == "declined"


def test_vectors_beyond_the_default_limit_are_not_declined():
    with memory.within(memory.Limit(MB, binds=False)):
        assert bo.solve(bo.make_problem("shapes", size=64)).converged


@pytest.mark.parametrize("solver", ["pot", "sag"])
def test_dense_solvers_keep_to_a_given_limit_only(solver):
    problem = bo.make_problem("clouds", size=600, eta=0.5)
    rows = bo.compare(problem, [solver, "auto"], max_memory="2MB", repeats=1, tol=1e-2).results
    assert [row.status for row in rows] == ["declined", "converged"]
    assert "max_memory is 2 MB; raise it" in rows[0].message
    with memory.within(memory.Limit(2 * MB, binds=False)):
        assert solver in bo.list_solvers(problem)


class Owner:
    pass


def test_a_budget_is_shared_and_comes_back_when_an_owner_is_freed():
    with memory.within("20MB"), memory.for_run(4 * MB):
        first = Owner()
        memory.hold(first, memory.room(np.inf, leaving=0.25))
        assert (memory.room(np.inf), memory.room(MB, leaving=0.25)) == (4 * MB, 0)
        with memory.for_run(MB):
            assert memory.limit() == 3 * MB
        del first
        assert memory.room(np.inf) == 16 * MB


def test_long_vectors_leave_a_share_of_the_default_limit(monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 10**12)
    for vectors, left in [(1e8, 9e8), (5e9, 4e8)]:
        with memory.for_run(vectors):
            assert memory.limit() == left


def test_a_run_frees_its_kernel_without_the_garbage_collector():
    problem = matrix(np.random.default_rng(0))
    bo.solve(problem)
    gc.disable()
    tracemalloc.start()
    try:
        result = bo.solve(problem)
        assert result.converged
        assert tracemalloc.get_traced_memory()[0] < MB
    finally:
        tracemalloc.stop()
        gc.enable()
