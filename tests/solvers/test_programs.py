"""Solvers that cannot pause, and solvers in other languages."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import bench_ot as bo
from bench_ot._bench.study import spec
from bench_ot._geometry.meter import Meter
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.external import folder
from bench_ot.testing import check_solver

pytestmark = pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
EXAMPLES = Path(__file__).parents[2] / "docs/examples"
PAIR = bo.make_problem("clouds", size=20, eta=0.01)


class OneCall(bo.Solver):
    kinds = ("transport",)

    def __init__(self, answer="potentials"):
        self.answer = answer

    def run(self, task, rng, iterations):
        kernel, v = np.exp(-task.cost.block(0, task.n) / task.eta), np.ones(task.k)
        for _ in range(iterations):
            task.charge(1)
            u = task.mu[0] / (kernel @ v)
            v = task.beta / (kernel.T @ u)
        if self.answer == "plans":
            return bo.Iterate(plans=[u[:, None] * kernel * v])
        return bo.Iterate(potentials=task.eta * np.log(v))


@pytest.mark.parametrize("answer", ["potentials", "plans"])
def test_a_solver_that_cannot_pause_pays_for_the_iterations_that_it_needs(answer):
    theirs, ours = bo.compare(PAIR, [OneCall(answer), "sinkhorn"]).results
    assert theirs.converged and theirs.passes == pytest.approx(ours.passes, rel=0.1)
    assert len(theirs.to_dict()["timings"]) == 5


def test_it_meets_the_contract_and_a_time_limit():
    check_solver(OneCall())

    class Endless:
        def run(self, task, rng, iterations):
            while True:
                pass

    assert bo.solve(PAIR, Endless(), max_seconds=0.2).status == "max_seconds"


def test_an_answer_that_stays_the_same_is_not_blamed_on_float64():
    class Stuck:
        def run(self, task, rng, iterations):
            return task.iterate(task.v0)

    with pytest.warns(bo.ConvergenceWarning, match="More iterations did not change"):
        assert bo.solve(PAIR, Stuck()).status == "stalled"


@pytest.fixture(scope="module")
def sinkhorn(tmp_path_factory):
    path = tmp_path_factory.mktemp("with space") / "sinkhorn"
    subprocess.run(["cc", "-O2", EXAMPLES / "sinkhorn.c", "-o", path, "-lm"], check=True)
    return bo.Program(shlex.quote(str(path)))


def test_the_c_example_meets_the_contract_and_matches_ours(sinkhorn):
    check_solver(sinkhorn)
    theirs, ours = bo.compare(PAIR, [sinkhorn, "sinkhorn"], repeats=2).results
    assert theirs.passes == pytest.approx(ours.passes, rel=0.06) and theirs.setup_seconds > 0
    assert bo.solve(PAIR, sinkhorn, init=ours).passes == 1
    assert "sinkhorn" not in [child.name() for child in psutil.Process().children()]


def test_a_program_may_decline(sinkhorn, monkeypatch):
    monkeypatch.setattr(folder, "MOST_ENTRIES", 10)
    result = bo.solve(PAIR, sinkhorn)
    assert (result.status, result.message) == ("declined", "it needs the cost as a matrix")


def script(text):
    return bo.Program(shlex.join(["sh", "-c", text, "sh"]))


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (bo.Program("./no-such-program"), "No such file"),
        (script("echo no licence >&2; exit 3"), "exit code 3. no licence"),
        (script("echo ready; read x; kill -SEGV $$"), "signal 11"),
        (script("echo hello"), "'hello', where ready belongs"),
        (script("echo ready; read x; echo 0.5 0.3"), "'0.5 0.3', where some of potentials"),
        (script("echo ready; read x; echo potentials"), "wrote no such file"),
        (script("echo ready; read x; echo 1 > $1/potentials; echo potentials"), "2 bytes, not 20"),
        (script("printf 'ready\\npotentials\\n'; read x"), "without being asked"),
        (
            script("echo ready; read x; cp $1/start $1/potentials; echo potentials passes -1"),
            "passes",
        ),
        (script("echo ready; read x; head -c 9999 /dev/zero"), "no end of line"),
    ],
)
def test_a_programs_failure_is_recorded(program, cause):
    table = bo.compare(PAIR, [program, "sinkhorn"], repeats=1).table
    assert list(table["status"]) == ["converged", "failed"] and cause in table["message"][1]


def test_a_program_that_hangs_is_stopped_with_its_children(tmp_path, time_is_up_when):
    time_is_up_when((tmp_path / "hangs").exists)
    starts = f"sleep 999 & echo $! $1 > {tmp_path}/left; echo ready; read x"
    hangs = script(f"{starts}; touch {tmp_path}/hangs; wait")
    assert bo.solve(PAIR, hangs, max_seconds=600).status == "max_seconds"
    pid, its_folder = (tmp_path / "left").read_text().split()
    assert not Path(its_folder).exists()
    assert not psutil.pid_exists(int(pid)) or psutil.Process(int(pid)).status() != "sleeping"


def test_a_program_gets_the_points_and_may_give_plans(tmp_path):
    problem = bo.make_problem("samples", size=9, support=4, inputs=2, dimension=3, eta=0.1)
    (tmp_path / "p.py").write_text(
        "import sys, os, numpy as np\n"
        "os.chdir(sys.argv[-1]); facts = dict(line.split() for line in open('problem.txt'))\n"
        "x, y = np.fromfile('x').reshape(2, 9, 1, 3), np.fromfile('y').reshape(4, 3)\n"
        "plans = np.exp(-((x - y) ** 2).sum(3) / float(facts['eta']))\n"
        "print('ready', flush=True); input()\n"
        "for _ in range(200):\n"
        "    plans *= np.fromfile('mu').reshape(2, 9, 1) / plans.sum(2, keepdims=True)\n"
        "    q = plans.sum(1, keepdims=True); plans *= np.sqrt(q.prod(0)) / q\n"
        "plans.tofile('plans'); print('plans', flush=True); input(); print('done')\n"
    )
    program = bo.Program(shlex.join([sys.executable, str(tmp_path / "p.py")]))
    result = bo.solve(problem, program)
    assert result.converged and result.passes is None
    assert bo.solve(problem, program, tol=0).message == "it ended by itself"


def test_a_rebuilt_program_makes_new_runs(tmp_path):
    ids = set()
    for version in "12":
        (tmp_path / "p.sh").write_text(version)
        study = {"solvers": f"bench_ot:Program:command=sh {tmp_path}/p.sh", "families": "gaussians"}
        ids.add(spec.expand(study, tmp_path)[0].id)
    assert len(ids) == 2


def test_a_program_is_told_rho(tmp_path):
    problem = bo.UnbalancedTransport([1, 2], [3], [[0], [1]], eta=0.1, rho=(np.inf, 0.5))
    folder.write_problem(tmp_path, Task(problem, 0.1, Meter(), 1), 0)
    lines = (tmp_path / "problem.txt").read_text().splitlines()
    assert {"kind unbalanced", "rho_a inf", "rho_b 0.5"} < set(lines)
