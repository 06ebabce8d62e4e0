"""Makes one run in a child process, enforces its limits, and collects the parts of its record."""

import contextlib
import errno
import itertools
import json
import math
import os
import pickle
import signal
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from bench_ot._bench.study import child, provenance
from bench_ot._bench.study.spec import RunSpec
from bench_ot._support import host, machine
from bench_ot._support.names import ending

GRACE_SECONDS = 1.0
PREEMPTION_SIGNALS = (signal.SIGTERM, signal.SIGHUP)  # sent when a cluster takes a node back
# Scoring, the reference solution and a peer's restarts are not timed, so wall time is limited too.
WALL_FACTOR, WALL_SECONDS = 20, 120
REPLAY_SECONDS = 5  # allowed for each replay, including a peer's compilation


@dataclass(frozen=True)
class Job:
    """A run, with the problem and the modules that a worker needs if it shares no disk with us.

    With `replays`, the job is instead to time those runs again, on the problem of `run`.
    """

    run: RunSpec
    replays: child.Replays = ()
    neighbours: int = 0
    problem: bytes | None = None
    modules: dict[str, bytes] = field(default_factory=dict)


def _memory_of(process: psutil.Process, with_children: bool) -> int:
    """A forked child shares most of its pages, so a child counts with its private ones alone."""
    children = process.children(recursive=True) if with_children else []
    return process.memory_info().rss + sum(each.memory_full_info().uss for each in children)


def _kill_session(leader: int) -> None:
    """Kills every process group of the session, since a `Program` solver starts a new group."""
    for pid in psutil.pids():
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if os.getsid(pid) == leader:
                os.killpg(os.getpgid(pid), signal.SIGKILL)


def _watch(
    process: "subprocess.Popen[bytes]", folder: Path, job: Job, is_cancelled: Callable[[], bool]
) -> tuple[str, str] | None:
    """Waits for the process; if it has to be stopped, returns the status and the reason."""
    run = job.run
    memory = 1e9 * (run.max_memory_gb or 0) or machine.available_memory() / (job.neighbours + 1)
    wall = time.monotonic() + WALL_FACTOR * run.max_seconds + WALL_SECONDS
    wall += sum(REPLAY_SECONDS * each.repeats for each, _ in job.replays)
    for poll in itertools.count(1):
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(0.05)
            return None
        if is_cancelled():
            return "interrupted", ""
        [deadline] = struct.unpack("d", (folder / child.DEADLINE).read_bytes())
        if time.monotonic() > min(deadline + GRACE_SECONDS, wall):
            return "max_seconds", f"stopped from outside, past its limit of {run.max_seconds:g} s"
        with contextlib.suppress(psutil.Error):
            # Finding a process's children means reading the process table, so it is done rarely.
            if _memory_of(psutil.Process(process.pid), with_children=poll % 10 == 0) > memory:
                return "out_of_memory", f"stopped at its limit of {memory / 1e9:.3g} GB"
    return None


def _cause_of_death(code: int, output: str) -> tuple[str, str]:
    if os.strerror(errno.ENOSPC) in output:  # a full disk is no failure of the solver
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), tempfile.gettempdir())
    if code == -signal.SIGKILL:
        return "crashed", "killed by SIGKILL, as happens when the system runs out of memory"
    return "crashed", f"its process {ending(code, output)}"


def _start(folder: Path, job: Job, output: Any) -> "subprocess.Popen[bytes]":
    (folder / child.JOB).write_bytes(pickle.dumps((job.run, job.problem, job.replays)))
    (folder / child.DEADLINE).write_bytes(struct.pack("d", math.inf))
    for name, source in job.modules.items():
        (folder / name).write_bytes(source)
    environment = host.clean_environment(job.run.threads)
    environment["TMPDIR"] = str(folder)  # so that a run that is killed leaves nothing behind
    environment["PYTHONPATH"] = os.pathsep.join([*filter(None, sys.path), str(folder)])
    return subprocess.Popen(
        [sys.executable, "-P", "-m", child.__name__, str(folder)],
        stdin=subprocess.PIPE,
        stdout=output,
        stderr=output,
        env=environment,
        start_new_session=True,
    )


def reported_parts(run: RunSpec, events: dict[str, Any]) -> dict[str, Any]:
    """Picks a record's parts from the last event of each kind that the child process sent."""
    environment = provenance.environment(run.threads) | {"libraries": events.get("libraries", {})}
    parts = {"environment": environment, "problem": events.get("problem")}
    if "result" in events:
        parts |= {key: events[key] for key in ("result", "script") if key in events}
    return parts


def execute(job: Job, is_cancelled: Callable[[], bool]) -> dict[str, Any]:
    """Returns the environment and the problem, with the result or a "failure" and its trace."""
    with tempfile.TemporaryDirectory(prefix="bench-ot-") as name:
        folder = Path(name)
        with (folder / "output").open("wb") as output, _start(folder, job, output) as process:
            try:
                stopped = _watch(process, folder, job, is_cancelled)
            finally:
                _kill_session(process.pid)
        events_file = folder / child.EVENTS
        lines = events_file.read_text().split("\n")[:-1] if events_file.exists() else []
        events = [json.loads(line) for line in lines]
        latest = dict(events)
        parts = reported_parts(job.run, latest)
        if "result" in parts:
            return parts
        if "error" in latest:
            stopped = "failed", latest["error"]
        text = (folder / "output").read_bytes()[-2000:].decode(errors="replace")
        trace = [content for kind, content in events if kind == "checkpoint"]
        if not stopped and -process.returncode in PREEMPTION_SIGNALS:
            parts["lost"] = True
        return parts | {
            "failure": stopped or _cause_of_death(process.returncode, text),
            "trace": trace,
        }
