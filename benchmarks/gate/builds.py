"""The base's build and the working tree's, each in a process that measures on request."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from benchmarks.gate.base import ROOT

BASE, OURS = "the base", "the working tree"
SETTINGS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # glibc moves these by a process's history, which can double a workload's time in page faults.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
}


class Failed(Exception):
    """A build gave no figure."""


class Build:
    def __init__(self, label: str, process: subprocess.Popen[str]) -> None:
        self._label, self._process = label, process

    def __call__(self, measure: str, name: str) -> Any:
        print(json.dumps([measure, name]), file=self._process.stdin, flush=True)
        if not (line := self._process.stdout.readline()):
            raise SystemExit(f"{name}: {self._label} crashed, with code {self._process.wait()}")
        if "error" in (answer := json.loads(line)):
            raise Failed(f"{self._label} failed: {answer['error']}")
        return answer["value"]

    def pin(self, core: int) -> None:
        os.sched_setaffinity(self._process.pid, {core})


@contextmanager
def started(base: Path, vector_path: str) -> Iterator[Sequence[Build]]:
    """The base, and the working tree. Both run the working tree's benchmarks."""
    folders, builds = {BASE: base, OURS: ROOT}, []
    # `compare` warns that these settings are unfair to other libraries, but none runs here.
    command = [sys.executable, "-P", "-Wignore:MALLOC_", "-m", "benchmarks.gate.measures"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        for label, folder in folders.items():
            own = {"PYTHONPATH": f"{folder}:{ROOT}", "BENCH_OT_VECTOR_PATH": vector_path}
            process = subprocess.Popen(command, env=os.environ | SETTINGS | own, **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            builds.append(Build(label, process))
        for build, folder in zip(builds, folders.values(), strict=True):
            # An installed copy could shadow one, and a build would pass against itself.
            if (found := Path(build("package", ""))) != folder:
                raise SystemExit(f"bench_ot was imported from {found}, and not from {folder}")
        yield builds


if __name__ == "__main__":
    print(*(f"{name}={value}" for name, value in SETTINGS.items()))
