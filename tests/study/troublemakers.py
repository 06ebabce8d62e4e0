"""Solvers that misbehave, for the studies' tests."""

import ctypes
import os
import signal
import time
from pathlib import Path

import numpy as np

import bench_ot as bo


class Crashes:
    def start(self, task, rng):
        yield task.iterate(task.sweep(task.v0))
        os.kill(os.getpid(), signal.SIGSEGV)


class Logs:
    """Writes down each start, with its process and what it finds in the environment."""

    def __init__(self, name=""):
        self.name = name

    def start(self, task, rng):
        with Path("starts").open("a") as log:
            print(self.name, os.getpid(), os.environ.get("MALLOC_TRIM_THRESHOLD_"), file=log)
        state = task.sweep(task.v0)
        while True:
            yield task.iterate(state)
            state = task.sweep(state.v + state.step)


class Hangs:
    def start(self, task, rng):
        ctypes.PyDLL(None).sleep(600)  # one long call that keeps the GIL


class Hoards:
    def start(self, task, rng):
        self.hoard = np.ones(100_000_000)
        time.sleep(600)


class Diverges:
    def start(self, task, rng):
        yield bo.Iterate(potentials=task.v0 + np.nan)


class WaitsForSignal:
    """Says that it has started, then waits until a file named `go` appears."""

    def __init__(self, folder):
        self._folder = Path(folder)

    def start(self, task, rng):
        (self._folder / f"started-{os.getppid()}-{os.getpid()}").touch()
        while not (self._folder / "go").exists():
            time.sleep(0.02)
        state = task.sweep(task.v0)
        while True:
            yield task.iterate(state)
            state = task.sweep(state.v + state.step)
