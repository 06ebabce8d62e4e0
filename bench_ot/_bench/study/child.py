"""The process that makes or replays runs: `python -m bench_ot._bench.study.child FOLDER`.

It appends events to a file in FOLDER, so that its parent can tell how far it got if it is killed.
"""

import contextlib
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
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from bench_ot._bench import comparison_runner
from bench_ot._bench.study import provenance, records, sketches
from bench_ot._bench.study.spec import RunSpec
from bench_ot._engine import driver, timings
from bench_ot._engine.clock import Watchdog
from bench_ot._engine.outcome import Replay
from bench_ot._engine.run import Settings
from bench_ot._problems.problem import Problem
from bench_ot._solvers import registry
from bench_ot._support import host, machine, memory
from bench_ot._support.files import plain
from bench_ot._support.names import describe

JOB, DEADLINE, EVENTS = "job.pickle", "deadline", "events.jsonl"

Send = Callable[[str, Any], None]
Replays = Sequence[tuple[RunSpec, Replay]]


def _exit_with_parent() -> None:
    os.read(0, 1)  # the pipe closes when the parent dies
    os._exit(1)


@contextlib.contextmanager
def _watchdog(folder: Path) -> Iterator[Watchdog]:
    with (folder / DEADLINE).open("r+b") as file, mmap.mmap(file.fileno(), 8) as deadline:

        def watchdog(remaining: float | None) -> None:
            moment = math.inf if remaining is None else time.monotonic() + remaining
            deadline[:] = struct.pack("d", moment)

        yield watchdog


def _settings(run: RunSpec, watchdog: Watchdog) -> Settings:
    threads = machine.resolve_threads(run.threads)
    return Settings(seed=run.seed, threads=threads, comparing=True, watchdog=watchdog)


def _run(run: RunSpec, problem: Problem, watchdog: Watchdog, send: Send) -> None:
    send("problem", records.describe_problem(problem))
    send("libraries", provenance.library_versions(registry.resolve(run.solver)))
    settings = dataclasses.replace(
        _settings(run, watchdog),
        progress=lambda checkpoint: send("checkpoint", vars(checkpoint)),
    )
    outcome = comparison_runner.first_run(problem, run.solver, run.goal(problem)[0], settings)
    if outcome.recording and run.repeats > 1 and timings.is_worth_repeating(outcome.info):
        send("script", vars(outcome.recording))
    result = outcome.row() | sketches.of_barycenter(outcome)
    send("result", result)  # sent first, in case sketching the answer fails
    send("result", result | sketches.of_answer(outcome))


def _retime(replays: Replays, problem: Problem, watchdog: Watchdog, send: Send) -> None:
    calls = {
        run.id: partial(
            driver.replay,
            problem,
            run.solver,
            run.goal(problem)[0],
            _settings(run, watchdog),
            replay,
        )
        for run, replay in replays
    }
    # An extra first turn loads the libraries and warms the caches. Its times are discarded.
    found = timings.in_turns(calls, 1 + max(run.repeats for run, _ in replays))
    send("result", {key: list(map(vars, turns[1:])) for key, turns in found.items()})


def _memory_limit(run: RunSpec) -> memory.Limit | None:
    """The supervisor enforces the study's limit on the whole process, with its problem."""
    if run.max_memory_gb is None:
        return None
    return memory.Limit(memory.FREE_SHARE * 1e9 * run.max_memory_gb, binds=False)


def perform(
    run: RunSpec, pickled_problem: bytes | None, replays: Replays, watchdog: Watchdog, send: Send
) -> None:
    try:
        problem = pickle.loads(pickled_problem) if pickled_problem else run.build()
        with memory.within(_memory_limit(run)):
            if replays:
                _retime(replays, problem, watchdog, send)
            else:
                _run(run, problem, watchdog, send)
    except OSError:
        raise
    except Exception as error:
        send("error", describe(error))


def main(folder: Path) -> None:
    host.own_process()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    run, pickled_problem, replays = pickle.loads((folder / JOB).read_bytes())
    with (folder / EVENTS).open("w", buffering=1) as events, _watchdog(folder) as watchdog:

        def send(kind: str, content: Any) -> None:
            events.write(json.dumps([kind, plain(content)]) + "\n")

        perform(run, pickled_problem, replays, watchdog, send)
    os._exit(0)  # without waiting for a library's threads


if __name__ == "__main__":
    main(Path(sys.argv[1]))
