"""Compiled loops, in Cython and C.

They trust their arguments, except in steps/metered_rows.pyx, which users' solvers call. They choose
their own truncation depths, tolerances and thread counts, and small/ chooses its own methods.

A long call takes `check_stop`, a Python function that it calls now and then. That function raises
when the time is up, and entering it lets Python deliver Ctrl-C.
"""

from pathlib import Path

_PF_FORKNOEXEC = 0x40  # among Linux's flags of a process


def _may_have_inherited_openmp() -> bool:
    """Whether this process was forked, and GNU OpenMP was loaded before any kernel of ours."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        return bool(flags & _PF_FORKNOEXEC) and b"libgomp" in Path("/proc/self/maps").read_bytes()
    except OSError:  # not Linux; LLVM's OpenMP survives a fork
        return False


MAY_HAVE_INHERITED_OPENMP = _may_have_inherited_openmp()
