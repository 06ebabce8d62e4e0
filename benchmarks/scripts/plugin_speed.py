"""What a drawn row costs the example plug-ins, beside our own epoch."""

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
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.stochastic import tall_steps
from benchmarks.scripts.timing import DOCS, figure, markdown

CASES = {
    "samples:size=50000,eta=3e-4": 256,
    "samples:size=50000,dimension=10": 256,
    "shapes:size=32,eta=2e-3,dense=true": 32,
    "clouds:size=2000,eta=2e-3": 64,
}
EPOCHS, ROUNDS = 3, 9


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


def row_seconds(problem: Any, solver: Any, start: Any) -> float:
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


@mock.patch.object(tall_steps, "NEAR", 0.0)  # its pass for the curvature is no part of an epoch
def against_our_epoch() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        examples = built_examples(Path(folder))
        for family, batch in CASES.items():
            problem = bo.make_problem(family)
            name = "pdasgd" if isinstance(problem, bo.Transport) else "pdasgd-bc"
            rough = bo.solve(problem, "auto:sampling=off", tol=0.1)
            start = Task(problem, problem.eta, Meter(), 1).formulation.reduced.warm_start(
                rough.potentials
            )
            solvers = [registry.resolve(f"{name}:batch={size}") for size in (batch, 1)]
            solvers += [example(batch=batch) for example in examples]
            rounds = [[row_seconds(problem, s, start) for s in solvers] for _ in range(ROUNDS)]
            ours, *others = np.min(rounds, axis=0)
            rows.append(
                [f"`{family}`", batch, figure(1e9 * ours), *(figure(x / ours) for x in others)]
            )
    return markdown(
        ["problem", "batch", "our epoch, ns", "ours, row by row", "Python", "Cython"], rows
    )
