"""What a drawn row costs the manual's example plug-ins, and our own epoch."""

import functools
import importlib
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import bench_ot as bo
from bench_ot._geometry.meter import Meter
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic import many_rows
from benchmarks.scripts.manual import DOCS
from benchmarks.speed.rows import Contestant, Run

EPOCHS, ROWS = 3, 1e6


def built_examples(folder: Path) -> list[Any]:
    """The Python and the Cython SVRG's classes."""
    for name in ("svrg.py", "svrg_cython.pyx"):
        shutil.copy(DOCS / "examples" / name, folder)
    code = (
        "from Cython.Build import cythonize; from setuptools import setup;"
        f"modules = cythonize('svrg_cython.pyx', include_path=[{str(DOCS.parent)!r}]);"
        "setup(name='svrg', py_modules=[], ext_modules=modules, script_args=['build_ext', '-i'])"
    )
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, capture_output=True)
    sys.path.insert(0, str(folder))
    return [importlib.import_module(name).Svrg for name in ("svrg", "svrg_cython")]


@mock.patch.object(many_rows, "NEAR", 0.0)  # its pass for the curvature is no part of an epoch
def _row_seconds(problem: Any, solver: Any, start: Any) -> float:
    """All of an epoch's time but its whole passes, over its draws."""
    task = Task(problem, problem.eta, Meter(), 1, start)
    passes_seconds = draws = 0.0

    def timed(call: Callable[..., Any]) -> Callable[..., Any]:
        def own(*arguments: Any) -> Any:
            nonlocal passes_seconds
            started, answer = time.perf_counter(), call(*arguments)
            passes_seconds += time.perf_counter() - started
            return answer

        return own

    def counted(rng: Any, count: int, draw: Any = task.draw) -> Any:
        nonlocal draws
        draws += count
        return draw(rng, count)

    task.draw, task.sweep, mirrored = counted, timed(task.sweep), task.operator.transposed
    mirrored.row_lse = timed(mirrored.row_lse)
    run, started = solver.start(task, np.random.default_rng(0)), time.perf_counter()
    for _ in range(1 + EPOCHS):
        next(run)
    return (time.perf_counter() - started - passes_seconds) / draws


def _drawing(solver_for: Callable[[Any], Any]) -> Contestant:
    def enter(problem: Any) -> Callable[[], Run]:
        rough, solver = bo.solve(problem, "auto:sampling=off", tol=0.1), solver_for(problem)
        start = formulation_of(problem).reduced.warm_start(rough.potentials)
        return lambda: Run(ROWS * _row_seconds(problem, solver, start))

    return enter


def epoch(batch: int) -> Contestant:
    names = {bo.Transport: "pdasgd", bo.Barycenter: "pdasgd-bc"}
    return _drawing(lambda problem: registry.resolve(f"{names[type(problem)]}:batch={batch}"))


@functools.cache
def _examples() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        return dict(zip(["Python", "Cython"], built_examples(Path(folder)), strict=True))


def example(language: str, batch: int) -> Contestant:
    return _drawing(lambda _: _examples()[language](batch=batch))
