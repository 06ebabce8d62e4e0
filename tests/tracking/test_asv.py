"""asv's list of benchmarks, and the script that keeps its results."""

import importlib
import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import bench_ot as bo
from bench_ot._solvers import registry
from benchmarks import cases, installed, of_workloads, to_target
from benchmarks.gate.base import ROOT


def parameters():
    found = {}
    for module in (to_target, of_workloads):
        with pytest.MonkeyPatch.context() as patch:
            for name in ("cases", "workloads", "installed"):
                patch.delitem(sys.modules, f"benchmarks.{name}")
                patch.delattr(importlib.import_module("benchmarks"), name)
            classes = runpy.run_module(module.__name__, run_name="benchmarks.again")
        found |= {name: each.params for name, each in classes.items() if hasattr(each, "params")}
    return found


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_a_commit_that_lacks_things_has_the_same_rows_and_skips_them(monkeypatch):
    before = parameters()
    monkeypatch.delitem(registry.BUILT_IN, "ibp")
    monkeypatch.delattr(bo, "solve_many")
    assert len(before) == 6 and parameters() == before
    for set_up in [
        lambda: to_target.AgainstSize().setup("ibp (barycenter)", 216),
        lambda: to_target.Slopes().setup("ibp (barycenter)"),
        lambda: to_target.Harder().setup("auto:future=1 on clouds"),
        lambda: to_target.Harder().setup("pdasgd-bc:steps=future on gaussians"),
        lambda: to_target.Harder().setup("auto on future"),
        lambda: to_target.Harder().setup("auto on clouds:future=1"),
        lambda: of_workloads.Time().setup("grid sweep"),
        lambda: of_workloads.Time().setup("small kernel"),
    ]:
        with pytest.raises(NotImplementedError, match="this commit has no"):
            set_up()
    with pytest.raises(ValueError, match="size"):
        installed.made("clouds:size=0")


def test_every_solver_of_ours_is_tracked_on_each_problem_that_it_takes():
    peers = {"pot", "ott", "regot", "geomloss", "mdot-tnt"}
    runs = {name: case.run() for name, case in cases.CASES.items()}
    assert {run.solver.partition(":")[0] for run in runs.values()} == set(registry.BUILT_IN) - peers
    for name in ("auto (barycenter)", "lp (barycenter)", "auto (transport)", "lp (transport)"):
        takers = set(bo.list_solvers(runs[name].problem)) - peers
        assert {f"{solver} {name.split()[1]}" for solver in takers} <= runs.keys()


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
def test_a_miss_is_a_failure_and_not_a_time(monkeypatch):
    monkeypatch.setattr(cases, "MAX_PASSES", 2)
    run = cases.CASES["ibp (barycenter)"].run(36, 1e-6)
    for call in (run.solve, run.passes):
        with pytest.raises(RuntimeError, match="missed"):
            call()


# The real asv, but in this environment, since one of its own would need the network.
ASV = """#!/usr/bin/env bash
if [ "$1" = run ]; then
    commit=${{@: -1}} && commit=${{commit%^!}}
    export VALUE=$(git show "$commit:value")
    set -- "${{@:1:$#-1}}" --python=same --set-commit-hash "$commit"
fi
exec {python} -m asv "$@"
"""


@pytest.mark.slow
def test_each_commit_of_main_is_kept_on_a_branch_and_published(git, commit, tmp_path):
    pytest.importorskip("asv")
    (asv := tmp_path / "asv").write_text(ASV.format(python=sys.executable))
    asv.chmod(0o755)
    origin = tmp_path / "origin.git"
    git("init", "--quiet", "--bare", "--initial-branch=main", origin)

    def track(machine):
        """In a new clone, as on a hosted runner: the exit code, and the site's values."""
        git("push", "--quiet", origin, "main")
        git("clone", "--quiet", origin, clone := tmp_path / machine)
        code = subprocess.run([ROOT / ".ci/track", asv, machine], cwd=clone).returncode
        assert not git("-C", clone, "status", "--porcelain")
        site = clone / ".asv/html"
        hashes = json.loads((site / "index.json").read_text())["revision_to_hash"]
        graphs = site.glob("graphs/*/**/machine-*/**/toy.track_value.json")
        points = (point for graph in graphs for point in json.loads(graph.read_text()))
        return code, {hashes[str(revision)]: value for revision, value in points if value}

    commit(".gitignore", ".asv\n__pycache__\n")
    commit("asv.conf.json", (ROOT / "asv.conf.json").read_text())
    commit("benchmarks/__init__.py", "")
    commit("benchmarks/toy.py", "import os\ndef track_value(): return int(os.environ['VALUE'])")
    commit("value", "9")
    first = commit("value", "1")
    assert track("one") == (0, {first: 1})
    broken, last = commit("value", "not a number"), commit("value", "3")
    code, values = track("two")
    assert code != 0 and values == {first: 1, last: 3}
    assert track("three") == (0, values)
    log = git("-C", origin, "log", "--format=%s", "asv-results").splitlines()
    assert log == [f"Add the results of {each}" for each in (last, broken, first)]
    files = git("-C", origin, "ls-tree", "--name-only", "asv-results").split()
    assert files == ["benchmarks.json", "one", "two"] and Path("value").read_text() == "3"
