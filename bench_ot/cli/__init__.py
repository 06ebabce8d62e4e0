"""The `bench-ot` command. `main` is its entry point; the rest is private."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence

from bench_ot._support import host, memory
from bench_ot._support.host import ignoring_float_errors
from bench_ot.cli import _arguments, _output
from bench_ot.cli._output import BAD_INPUT, INTERRUPTED

__all__ = ["main"]


@ignoring_float_errors
def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code: 2 for bad input, 3 for an answer that did not converge."""
    if argv is None:  # the command itself, and not a call from someone's program
        host.own_process()
    with warnings.catch_warnings(), _output.printing_anything():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = _output.show_warning
        try:
            options = _arguments.parser().parse_args(argv)
            size = options.max_memory
            with memory.within(None if size is None else memory.in_bytes(size, "--max-memory")):
                return int(options.command(options))
        except SystemExit as request:  # --help and --version
            return int(request.code or 0)
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            with contextlib.suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            named = error.filename and error.strerror
            _output.say("error", f"{error.filename}: {error.strerror}" if named else error)
        except (ValueError, MemoryError) as error:
            _output.say("error", str(error) or "out of memory")
        except KeyboardInterrupt:
            _output.say("error", "interrupted")
            return INTERRUPTED
    return BAD_INPUT
