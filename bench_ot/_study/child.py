"""The process that makes one run: `python -m bench_ot._study.child FOLDER`.

It reports through files in FOLDER as it goes, so that its parent can tell how far it got.
"""

import dataclasses
import json
import math
import mmap
import os
import pickle
import struct
import sys
import threading
import time
from pathlib import Path
from typing import Any

from bench_ot._engine import driver
from bench_ot._engine.contest import Settings
from bench_ot._engine.goal import Goal
from bench_ot._solvers import registry
from bench_ot._study import records
from bench_ot._study.spec import RunSpec
from bench_ot._support import host, machine
from bench_ot._support.files import plain
from bench_ot._support.names import describe

JOB, DEADLINE, EVENTS = "job.pickle", "deadline", "events.jsonl"


def _exit_with_parent() -> None:
    os.read(0, 1)  # the pipe closes when the parent dies
    os._exit(1)


def _run(run: RunSpec, pickled_problem: bytes | None, folder: Path, send: Any) -> dict[str, Any]:
    problem = pickle.loads(pickled_problem) if pickled_problem else run.build()
    send("problem", records.describe_problem(problem))
    goal = Goal.of(problem, run.tol, run.gap, run.max_passes, run.max_seconds)
    goal = driver.common_goal(problem, registry.built_in_among(run.rivals), goal)
    with (folder / DEADLINE).open("r+b") as file, mmap.mmap(file.fileno(), 8) as deadline:

        def watchdog(remaining: float | None) -> None:
            moment = math.inf if remaining is None else time.monotonic() + remaining
            deadline[:] = struct.pack("d", moment)

        settings = Settings(
            seed=run.seed,
            threads=machine.resolve_threads(run.threads),
            comparing=True,
            progress=lambda point: send("checkpoint", dataclasses.asdict(point)),
            watchdog=watchdog,
        )
        outcome = driver.run(problem, run.solver, goal, settings)
    picture = outcome.barycenter
    packed = None if picture is None else records.pack(records.drawable(problem, picture), "<f8")
    return outcome.row() | {"barycenter": packed}


def main(folder: Path) -> None:
    host.own_process()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    run, pickled_problem = pickle.loads((folder / JOB).read_bytes())
    with (folder / EVENTS).open("w", buffering=1) as events:

        def send(kind: str, content: Any) -> None:
            events.write(json.dumps([kind, plain(content)]) + "\n")

        try:
            send("result", _run(run, pickled_problem, folder, send))
        except OSError:
            raise
        except Exception as error:
            send("error", describe(error))
    os._exit(0)  # without waiting for a library's threads


if __name__ == "__main__":
    main(Path(sys.argv[1]))
