"""Other libraries get their best settings, and leave the process as it was."""

import subprocess
import sys

import pytest

import bench_ot as bo
from bench_ot._solvers.peers import ott
from bench_ot._support import host

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")


@pytest.fixture
def problem():
    return bo.make_problem("squares", size=6, eta=2e-3, metric="sqeuclidean", dense=True)


@pytest.mark.slow
def test_ott_gets_its_momentum(problem):
    pytest.importorskip("ott")
    budget = bo.solve(problem, "sinkhorn", tol=1e-5).passes / 3
    for solver, status in [("ott", "converged"), ("ott:momentum=1", "max_passes")]:
        assert bo.solve(problem, solver, tol=1e-5, max_passes=budget).status == status


@pytest.mark.slow
@pytest.mark.parametrize("budget", [5000, 60])
def test_a_comparison_races_the_momenta_and_reports_the_winner(problem, budget, monkeypatch):
    pytest.importorskip("ott")
    answer, needed = bo.solve(problem).potentials, {1.7: 100, 1.9: 50, 1.95: 20, 1.8: 70}

    def prepare(self, task, iterations):
        def call():
            task.charge(iterations)
            share = 1 if iterations >= needed.get(self.momentum, 400) else iterations / 1000
            return bo.Iterate(potentials=share * answer)

        return call

    monkeypatch.setattr(ott.Ott, "prepare", prepare)
    [result] = bo.compare(problem, ["ott"], tol=1e-5, max_passes=budget).results
    assert result.converged and result.options == {"method": "kernel", "momentum": 1.95}
    assert result.passes == 20 and len(result.to_dict()["timings"]) == 5


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["geomloss", "mdot-tnt"])
def test_pytorch_is_left_as_it_was(problem, solver):
    pytest.importorskip(solver.replace("-", "_"))
    torch = pytest.importorskip("torch")
    before = torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype()
    result = bo.solve(problem, solver, tol=1e-5, threads=1)
    assert result.objective == pytest.approx(bo.solve(problem).objective, abs=1e-8)
    assert (torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype()) == before


@pytest.mark.slow
def test_python_exits_cleanly_after_a_pytorch_call_was_given_up():
    pytest.importorskip("geomloss")
    code = (
        "import bench_ot as bo; problem = bo.make_problem('clouds', size=3000);"
        "print(bo.compare(problem, ['geomloss'], tol=0, max_seconds=0.3).results[0].status)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "max_seconds\n")


@pytest.mark.slow
def test_geomloss_gains_from_staying_at_eta(problem):
    pytest.importorskip("geomloss")
    held, annealed = (
        bo.solve(problem, f"geomloss:method={method}", tol=1e-12, max_passes=1000).residual
        for method in ("held", "annealed")
    )
    assert held < annealed < 0.1


def test_a_comparison_tells_of_an_allocator_setting_that_the_process_started_with(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    code = "from bench_ot._support import host; print(*host.handicaps())"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "MALLOC_TRIM_THRESHOLD_ is set" in said and not host.handicaps()
    monkeypatch.setattr(host, "handicaps", lambda: [said])
    with pytest.warns(UserWarning, match="MALLOC_TRIM_THRESHOLD_ is set"):
        bo.compare(bo.make_problem("squares", size=3), ["pot"], tol=0.1)


@pytest.mark.parametrize(("dimension", "is_kept"), [(3, False), (40, True)])
def test_a_peer_pays_for_a_clouds_matrix_only_if_our_solvers_do(dimension, is_kept, monkeypatch):
    import ot

    built, build = [], ot.dist
    monkeypatch.setattr(ot, "dist", lambda *a, **k: built.append(1) or build(*a, **k))
    problem = bo.make_problem("clouds", size=40, dimension=dimension)
    assert bo.solve(problem, "pot").objective == pytest.approx(bo.solve(problem).objective)
    assert bool(built) != is_kept
