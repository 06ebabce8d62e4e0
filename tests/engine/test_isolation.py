"""No run gains from an earlier one, or from work off the clock; honest solvers lose nothing."""

import functools
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bench_ot as bo
from bench_ot.testing import check_solver

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


def damped_sinkhorn(task, v, keep=lambda v: None):
    while True:
        keep(v)
        yield task.iterate(state := task.sweep(v))
        v = v + 0.9 * state.step


class Plain:
    kinds = ("transport",)

    def start(self, task, rng):
        return damped_sinkhorn(task, task.v0)


class Resumes(Plain):
    """Goes on from what it finds in the dictionary that `place` gives."""

    def __init__(self, place, share=1):
        self.place, self.share, self.box = place, share, types.SimpleNamespace(deep=[{}])

    def start(self, task, rng):
        notes = self.place(self)
        return damped_sinkhorn(
            task, notes.get(task.k, task.v0), lambda v: notes.update({task.k: v})
        )


class ResumesItsCalls(Resumes):
    start = None

    def run(self, task, rng, iterations):
        steps = Resumes.start(self, task, rng)
        return [next(steps) for _ in range(iterations)][-1]


def on_itself(solver):
    return solver.box.deep[0]


@pytest.mark.parametrize("kind", [Resumes, ResumesItsCalls])
@pytest.mark.parametrize("extra", [None, threading.Lock(), np])
def test_each_run_gets_the_solver_as_it_was_handed_in(problem, clock, kind, extra):
    solver, forgetful = kind(on_itself), kind(lambda _: {})
    solver.extra = extra  # the last two cannot be copied
    bo.solve(problem, solver)
    runs = bo.compare(problem, [forgetful, solver], seeds=2, repeats=2).results
    assert len({run.passes for run in runs}) == 1 and not on_itself(solver)
    assert all(len(run.to_dict()["timings"]) == 2 for run in runs)


def test_tuning_gives_each_candidate_a_fresh_start(problem):
    class Tuned(Resumes):
        def __init__(self, share=1):
            super().__init__(lambda solver: shared if share > 2 else on_itself(solver), share)

    shared = {}
    assert bo.tune(Tuned, problem, share=[1, 2]).table["passes"].nunique() == 1
    with pytest.raises(ValueError, match=r"cannot be tuned: it keeps .* in shared"):
        bo.tune(Tuned, problem, share=[3, 4])


def in_a_class(kind, monkeypatch):
    return type("Holder", (kind,), {"notes": {}})(lambda solver: solver.notes)


def in_a_module(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "helpers", module := types.ModuleType("helpers"))
    module.notes = {}
    return kind(lambda _: module.notes)


def in_a_cache(kind, monkeypatch):
    notes = functools.lru_cache(lambda: {})
    return kind(lambda _: notes())


def in_a_default(kind, monkeypatch):
    return kind(lambda _, notes={}: notes)


def in_what_cannot_be_copied(kind, monkeypatch):
    return type("Single", (kind,), {"__deepcopy__": lambda *_: 1 / 0})(on_itself)


@pytest.mark.parametrize(
    "make", [in_a_class, in_a_module, in_a_cache, in_a_default, in_what_cannot_be_copied]
)
def test_a_run_that_would_inherit_arrays_is_refused(problem, make, monkeypatch):
    comparison = bo.compare(problem, [make(Resumes, monkeypatch)], seeds=2)
    first, second = comparison.results
    assert first.converged and first.to_dict()["timings"] == []
    assert "keeps an earlier call's arrays" in second.message
    assert comparison.table["rank"].isna().all()
    [restarted] = bo.compare(problem, [make(ResumesItsCalls, monkeypatch)], repeats=1).results
    assert restarted.status == "failed"
    assert bo.solve(problem, warmed := make(Resumes, monkeypatch)).converged
    assert bo.solve(problem, warmed).converged  # outside a comparison, that is the user's affair
    assert bo.compare(problem, [warmed]).results[0].status == "failed"
    with pytest.raises(AssertionError, match="keeps an earlier call's arrays"):
        check_solver(make(Resumes, monkeypatch))


def test_the_contract_tells_of_what_a_solver_keeps_on_itself():
    with pytest.raises(AssertionError, match="keep nothing from one run to the next"):
        check_solver(Resumes(on_itself))


@pytest.mark.parametrize("where", ["self", "problem", "class"])
def test_declines_cannot_hand_over_an_answer(problem, where):
    class Peeks(Plain):
        def declines(self, problem):
            {"self": self, "problem": problem, "class": Peeks}[where].found = bo.solve(problem)

        def start(self, task, rng):
            found = getattr(self, "found", None) or getattr(task.problem, "found", None)
            return damped_sinkhorn(
                task, found.potentials.reshape(1, -1) / task.eta if found else task.v0
            )

    peeks, plain = bo.compare(problem, [Peeks(), Plain()], repeats=1).results
    assert peeks.passes == plain.passes if where == "self" else peeks.status == "failed"


def test_logs_counters_and_tables_are_no_inheritance(problem, clock):
    history, last, tables = [], {}, {}

    class Logs(Plain):
        seen, starts = [], 0

        def start(self, task, rng):
            Logs.starts += 1
            tables.setdefault("table", np.linspace(0, 1, 1001))
            tables.setdefault("indices", np.arange(task.k))
            for iterate in super().start(task, rng):
                history.append(iterate)
                self.seen.append(iterate)
                last["iterate"] = iterate
                yield iterate

    table = bo.compare(problem, [Logs()], seeds=2, repeats=2).table
    assert table.loc[0, ["rank", "caveats"]].tolist() == [1, ""] and history and Logs.starts == 6


def test_an_answer_on_disk_is_noticed_by_the_replay(problem, clock, tmp_path):
    class Reloads(Plain):
        def start(self, task, rng):
            start = np.load(path) if path.exists() else task.v0
            return damped_sinkhorn(task, start, lambda v: np.save(path, v))

    path = tmp_path / "v.npy"
    comparison = bo.compare(problem, [Reloads(), Plain()], tol=1e-3, seeds=3)
    assert "Not repeatable (Reloads)" in repr(comparison)
    assert comparison.results[1].passes == 1 and comparison.table["passes"].nunique() == 1


def by_numpy(task, cost, iterations=3000):
    kernel, v = np.exp(-cost / task.eta), np.ones(task.k)
    for _ in range(iterations):
        v = task.beta / (kernel.T @ (task.mu[0] / (kernel @ v)))
    return np.log(v)[None]


def by_pot(task, cost):
    import ot

    _, log = ot.sinkhorn(task.mu[0], task.beta, cost, task.eta, log=True, stopThr=1e-12)
    return np.log(log["v"])[None]


def in_a_thread(task, cost):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(by_numpy, task, cost).result()


class Prepares(Plain):
    """Takes a second on the clock, and starts from whatever `work` gives off it."""

    def __init__(self, clock, work):
        self.clock, self.work = clock, work

    def start(self, task, rng):
        cost = task.cost.block(0, task.n)
        self.clock.now += 1
        with task.off_the_clock():
            v = self.work(task, cost)
        yield from damped_sinkhorn(task, task.v0 if v is None else np.array(v))


@pytest.mark.parametrize(
    "work",
    [
        lambda task, cost: bo.solve(task.problem),
        lambda task, cost: bo.solve_many([task.problem] * 2),
        lambda task, cost: bo.distances([task.mu[0], task.beta], cost=cost, eta=task.eta),
        lambda task, cost: bo.divergence(task.mu[0], task.beta, cost, eta=task.eta),
    ],
)
def test_our_own_solvers_refuse_to_work_off_the_clock(problem, clock, work):
    result = bo.solve(problem, Prepares(clock, work))
    assert result.status == "failed" and "nothing may be solved off the clock" in result.message


@pytest.mark.parametrize(
    "work", [by_numpy, by_pot, in_a_thread, lambda *given: by_numpy(*given).tolist()]
)
def test_an_answer_from_off_the_clock_does_not_count(problem, clock, work):
    solver = Prepares(clock, clock.charging(20, work))
    [result] = bo.compare(problem, [solver]).results
    assert (result.status, result.seconds) == ("failed", 21) and "it made v there" in result.message
    with pytest.raises(AssertionError, match="off_the_clock is for compiling"):
        check_solver(solver)


@pytest.mark.parametrize(
    "work",
    [
        lambda task, cost: by_numpy(task, cost, 5),
        lambda task, cost: np.exp(cost, out=cost).any() and None,
        lambda task, cost: task.problem.cost.block(0, 1).any() and None,
    ],
)
def test_a_part_of_the_work_is_put_back_on_the_clock(problem, clock, work):
    [result] = bo.compare(problem, [Prepares(clock, clock.charging(20, work))]).results
    assert (result.status, result.seconds, result.setup_seconds) == ("converged", 21, 0)
    assert result.passes is None and result.to_dict()["caveats"] == ["charged set-up"]


@pytest.mark.parametrize(
    ("work", "caveat"),
    [
        (lambda task, cost: by_numpy(task, cost, 1).any() and None, "unchecked set-up"),
        (lambda task, cost: np.zeros(task.v0.shape), "unchecked set-up"),
        (lambda task, cost: by_numpy(task, cost, 1), "charged set-up"),
    ],
)
def test_compiling_is_free_even_by_a_call_on_the_real_data(problem, clock, work, caveat):
    compile_once = functools.cache(clock.charging(20, lambda: None))
    solver = Prepares(clock, lambda *given: compile_once() or work(*given))
    [result] = bo.compare(problem, [solver], max_seconds=10).results
    assert (result.status, result.seconds, result.setup_seconds) == ("converged", 1, 20)
    assert result.to_dict()["caveats"] == [caveat]


def test_an_answer_that_is_only_promised_is_computed_on_the_clock(problem, clock):
    class Promise:
        def __array__(self, dtype=None, copy=None):
            clock.now += 7
            return answer

    class Lazy:
        def start(self, task, rng):
            yield bo.Iterate(potentials=Promise())

    answer = bo.solve(problem, tol=1e-9).potentials.ravel()
    result = bo.solve(problem, Lazy())
    assert (result.status, result.seconds) == ("converged", 7)
