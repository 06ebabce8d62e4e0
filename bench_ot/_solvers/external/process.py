"""A child process that exchanges lines of text with us, and never outlives its run."""

import contextlib
import os
import selectors
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from typing import Any, Self

from bench_ot._support import deadline, host, waiting
from bench_ot._support.names import ending

LONGEST_LINE = 4096


class ProgramError(Exception):
    pass


class Process:
    def __init__(self, command: Sequence[str], threads: int) -> None:
        import psutil

        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 (closed on leaving)
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        environment = host.clean_environment(threads)
        # It gets a process group of its own, so that even orphaned descendants can be killed.
        self._process = psutil.Popen(
            command, **pipes, stderr=self._errors, env=environment, process_group=0
        )
        self._selector, self._unread = selectors.DefaultSelector(), b""
        self._selector.register(self._process.stdout, selectors.EVENT_READ)

    def __enter__(self) -> Self:
        return self

    def _with_descendants(self) -> list[Any]:
        import psutil

        with contextlib.suppress(psutil.Error):
            return [self._process, *self._process.children(recursive=True)]
        return []

    def __exit__(self, *_: object) -> None:
        import psutil

        for member in self._with_descendants():
            with contextlib.suppress(psutil.Error):
                member.kill()
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        for opened in (self._selector, self._process.stdin, self._process.stdout, self._errors):
            opened.close()

    def cpu_seconds(self) -> float:
        return waiting.cpu_seconds(self._with_descendants())

    def _exit_error(self) -> ProgramError:
        import psutil

        try:
            code = int(self._process.wait(1.0) or 0)
        except psutil.TimeoutExpired:
            return ProgramError("it closed its standard input or output")
        self._errors.seek(max(self._errors.seek(0, os.SEEK_END) - 2000, 0))
        return ProgramError(f"it {ending(code, self._errors.read().decode(errors='replace'))}")

    def _receive(self) -> None:
        if not (received := os.read(self._process.stdout.fileno(), LONGEST_LINE)):
            raise self._exit_error()
        self._unread += received

    def ask(self, line: str) -> None:
        if self._selector.select(0):
            self._receive()
        if self._unread:  # it would be working while its clock is stopped
            raise ProgramError(f"it wrote {self._unread[:60]!r} without being asked")
        try:
            self._process.stdin.write(f"{line}\n".encode())
        except BrokenPipeError:
            raise self._exit_error() from None

    def answer(self) -> str:
        while b"\n" not in self._unread[:LONGEST_LINE]:
            if len(self._unread) >= LONGEST_LINE:
                raise ProgramError(f"it wrote {self._unread[:60]!r} and more, with no end of line")
            deadline.poll()
            if self._selector.select(min(max(deadline.remaining(), 0.0), 1.0)):
                self._receive()
            elif self._process.poll() is not None:  # a child of its own holds the pipe open
                raise self._exit_error()
        line, _, self._unread = self._unread.partition(b"\n")
        return line.decode(errors="replace").strip()
