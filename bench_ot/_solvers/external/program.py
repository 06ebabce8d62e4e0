"""A solver in any language. docs/adding-a-solver.md describes what it reads and writes."""

import contextlib
import os
import shlex
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.needs import Declined, Needs, may_be_dense
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.external import folder as files
from bench_ot._solvers.external.process import Process, ProgramError
from bench_ot._support import deadline

LONGEST_START = 600.0  # seconds; the start is not timed, so no budget would end it


def _iterate(line: str, folder: Path, task: Task) -> Iterate:
    words, shapes = line.split(), files.answer_shapes(task)
    passes = None
    if words[-2:-1] == ["passes"]:
        with contextlib.suppress(ValueError):
            words, passes = words[:-2], float(words[-1])
    if not words or not shapes.keys() >= set(words):
        raise ProgramError(f"it wrote {line[:60]!r}, where some of {', '.join(shapes)} belong")
    parts: dict[str, Any] = {w: files.take_answer(folder, w, shapes[w]) for w in set(words)}
    if passes is not None:
        task.charge(passes)
    return Iterate(**parts)


@dataclass(frozen=True)
class Program:
    """A solver that is a program in any language.

    It gets a folder that holds the problem as its last argument, and talks in lines on standard
    input and output. docs/adding-a-solver.md has the files and the words.

    Parameters
    ----------
    command : str
        It is split into words as a shell would, but no shell runs it.

    Attributes
    ----------
    name : str
        "program", which tables show before the command.

    Raises
    ------
    ValueError
        If the command is empty, or is not text.

    Examples
    --------
    Sinkhorn's method as a program, on the example of `Transport`.

    >>> import shlex, sys
    >>> source = '''
    ... import os, sys, numpy as np
    ... os.chdir(sys.argv[1])
    ... eta = float(dict(line.split() for line in open("problem.txt"))["eta"])
    ... a, b, cost = map(np.fromfile, ["mu", "beta", "cost"])
    ... kernel, v = np.exp(-cost.reshape(len(a), -1) / eta), np.ones(len(b))
    ... print("ready", flush=True)
    ... for step in sys.stdin:
    ...     v = b / (a / (kernel @ v) @ kernel)
    ...     (eta * np.log(v)).tofile("potentials")
    ...     print("potentials", flush=True)
    ... '''
    >>> program = bo.Program(shlex.join([sys.executable, "-c", source]))
    >>> result = bo.solve(bo.Transport(None, None, [[0, 1], [1, 0]], eta=0.5), program)
    >>> print(f"{result.transport_cost:.4f} {1 / (1 + np.exp(2)):.4f}")
    0.1192 0.1192
    """

    name = "program"
    command: str

    def __post_init__(self) -> None:
        if not isinstance(self.command, str) or not shlex.split(self.command):
            raise ValueError(f"a program's command must be some text, not {self.command!r}")

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        """Starts the program, and kills it when the run ends. `solve` and `compare` call this.

        Parameters
        ----------
        task : object
            What is written to the folder.
        rng : numpy.random.Generator
            Draws the program's seed.

        Yields
        ------
        Iterate
            The files that the program names after each step.

        Examples
        --------
        >>> shy = bo.Program("sh -c 'echo declined not today'")
        >>> runs = bo.compare(bo.Transport(None, None, bo.Grid(2), eta=1), [shy]).results
        >>> runs[0].status, runs[0].message
        ('declined', 'not today')
        """
        with contextlib.ExitStack() as opened:
            with task.off_the_clock(), deadline.within(LONGEST_START):
                folder = Path(opened.enter_context(tempfile.TemporaryDirectory(prefix="bench-ot-")))
                files.write_problem(folder, task, int(rng.integers(2**31)))
                process = opened.enter_context(
                    Process([*shlex.split(self.command), str(folder)], task.threads)
                )
                word, _, reason = (greeting := process.answer()).partition(" ")
                if word == "declined":
                    raise Declined(reason or "the program gave no reason")
                if greeting != "ready":
                    raise ProgramError(f"it wrote {greeting[:60]!r}, where ready belongs")
                cpu_before = process.cpu_seconds()
            try:
                while True:
                    process.ask("step")
                    if (line := process.answer()) == "done":
                        return
                    yield _iterate(line, folder, task)
            finally:
                task.meter.outside_cpu_seconds += max(process.cpu_seconds() - cpu_before, 0.0)


def needs_of(program: Program) -> Needs:
    first, *others = shlex.split(program.command)
    return Needs(
        conditions=[may_be_dense],
        files=list(map(Path, filter(os.path.isfile, [shutil.which(first) or first, *others]))),
    )
