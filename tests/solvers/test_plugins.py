import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._solvers import registry
from bench_ot.testing import check_solver
from benchmarks.scripts import tune
from benchmarks.speed.plugins import built_examples

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(autouse=True)
def example_on_path(monkeypatch):
    monkeypatch.syspath_prepend(DOCS / "examples")


def test_the_manuals_solver_meets_the_contract():
    check_solver("my_solver:HeavyBall")


@pytest.mark.slow
def test_so_do_the_svrg_examples_which_take_the_same_steps(tmp_path, monkeypatch):
    pytest.importorskip("Cython")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("CFLAGS", "-O0")  # compiling is most of this test's time
    in_python, in_cython = built_examples(tmp_path)
    check_solver(in_python())
    for problem in [
        bo.make_problem("samples", size=500, support=9),
        bo.make_problem("clouds", size=50),
    ]:
        ours, theirs = (bo.solve(problem, svrg(), tol=1e-3) for svrg in (in_python, in_cython))
        assert theirs.converged and theirs.passes == pytest.approx(ours.passes)
        np.testing.assert_allclose(theirs.potentials, ours.potentials, atol=1e-9)
        with pytest.warns(bo.ConvergenceWarning):
            assert bo.solve(problem, in_cython(), max_passes=1.5).passes <= 1.5


def test_it_enters_on_the_command_line(cli):
    code, out, _ = cli(
        "compare", "gaussians:size=20", "--solvers", "my_solver:HeavyBall:momentum=0.7,ibp"
    )
    assert code == 0 and "heavy-ball:momentum=0.7" in out and out.count("converged") == 2


def test_solvers_and_families_enter_by_entry_point(tmp_path, monkeypatch):
    (info := tmp_path / "extra-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: extra\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[bench_ot.solvers]\nheavy-ball = my_solver:HeavyBall\nbroken = nowhere:Nothing\n"
        "[bench_ot.families]\nbumps = bench_ot._bench.families.synthetic:gaussians\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    problem = bo.make_problem("bumps", size=20)
    with pytest.warns(UserWarning, match="cannot load 'nowhere:Nothing'"):
        assert "heavy-ball" in bo.list_solvers(problem)
    assert bo.solve(problem, "heavy-ball:momentum=0.2").options == {"momentum": 0.2}


def test_the_task_has_the_members_that_the_manual_lists():
    tasks = []

    class Looks:
        def start(self, task, rng):
            tasks.append(task)
            yield bo.Iterate(potentials=task.v0)

    cost = np.array([[0.0, 1, 7], [5, 5, 5], [2, 0, 7]])
    for problem in [
        bo.Transport([1, 0, 3], [2, 2, 0], cost, eta=0.5),
        bo.Barycenter([[1, 0, 3], [1, 0, 1]], cost[:, :2], eta=0.5, weights=[3, 1]),
    ]:
        bo.compare(problem, [Looks()], repeats=1)
        task = tasks.pop()
        kernel, v = np.exp(-task.cost.block(0, 2, 0) / task.eta), task.v0
        np.testing.assert_allclose(kernel, np.exp(-2 * cost[::2, :2]))
        np.testing.assert_allclose(task.mu[0], [0.25, 0.75])
        state, sums = task.sweep(v), np.log([[kernel.sum(axis=axis)] * len(v) for axis in (1, 0)])
        np.testing.assert_allclose([task.row_lse(v), task.column_lse(v)], sums)
        np.testing.assert_allclose(task.marginals(v, v), sums)
        np.testing.assert_allclose(state.q, task.mu / kernel.sum(axis=1) @ kernel)
        errors = state.q - (task.weights @ state.q if task.beta is None else task.beta)
        np.testing.assert_allclose(state.q - state.target, errors)
        assert state.residual == pytest.approx(task.weights @ np.abs(errors).sum(axis=1))
        assert task.sweep(v + state.step).dual > state.dual > task.sweep(task.gradient(state)).dual
        assert (task.weights @ task.centre(v + 1) == 0).all() == (task.beta is None)


class Unseeded:
    def start(self, task, rng):
        state = task.sweep(task.centre(np.random.default_rng().normal(size=task.v0.shape)))
        while True:
            yield task.iterate(state)
            state = task.sweep(state.v + state.step)


class Boastful:
    def start(self, task, rng):
        yield bo.Iterate(potentials=task.v0, estimate=0.0)


@pytest.mark.parametrize(
    ("solver", "complaint"), [(Unseeded(), "same seed"), (Boastful(), "did not converge")]
)
def test_the_contract_catches(solver, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_solver(solver)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("pdasgd_bc", "did you mean 'pdasgd-bc'"),
        ("pdasgd:stpes=tuned", "did you mean 'steps'"),
        ("pdasgd:steps=analyzed", "did you mean 'analysed'"),
        ("pdasgd:step=-1", "positive"),
        ("pdasgd:step=big", "type float"),
        ("pdasgd:steps", "name=value"),
        ("pdasgd:steps=analysed,step=2", "tuned only"),
        ("pdasgd:steps=analysed,batch=2", "tuned only"),
        ("pdasgd:batch=0", "whole number"),
        ("ott:momentum=2", "below 2"),
        ("bench_ot:Program", "command"),
        ("sinkhorn:omega=2", "below 2"),
        ("math:pi", "not a solver"),
    ],
)
def test_a_bad_solver_is_explained(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        registry.resolve(text)


def test_options_stay_with_their_solver_in_a_list():
    assert registry.split("a:x=1,y=2,b, m:C:z=3") == ["a:x=1,y=2", "b", "m:C:z=3"]


def test_a_missing_peer_says_how_to_install_it(cli, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "ott" else find(name)
    )
    assert "pip install ott-jax" in cli("list")[1]
    assert (
        "pip install ott-jax"
        in bo.compare(bo.make_problem("gaussians"), ["ott"]).table["message"][0]
    )


def test_every_default_is_the_published_sweeps_winner():
    page = (DOCS / "method.md").read_text()
    for solver, field in tune.tunables():
        assert f"| `{solver.name}` | `{field.name}` | {field.default:g} |" in page
        assert len(field.metadata["candidates"]) == 5


def test_every_solver_and_option_is_in_the_manual():
    page = (DOCS / "solvers.md").read_text()
    for name in registry.BUILT_IN:
        assert f"`{name}`" in page
        assert all(f"`{option}" in page for option in registry.options_of(registry.resolve(name)))
