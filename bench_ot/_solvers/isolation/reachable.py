"""Finds the arrays that a user's solver can read: on itself, its class, closures and modules.

Work is of use later only if its results are kept. So comparing the arrays found before and after a
run, or an untimed block, shows what was carried out of it.
"""

import collections
import contextlib
import dis
import functools
import gc
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from bench_ot._geometry.cost import Cost
from bench_ot._geometry.matrices.sparse import is_sparse
from bench_ot._problems.problem import Problem
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support.front import Front

SAMPLED = 4096  # a larger array is hashed from about so many entries
CONTAINERS = (dict, list, tuple, set, collections.deque, Iterate, Sweep)
HOLDING_MODULES = {"builtins", "collections", "functools", "queue", "types", "weakref", "_thread"}
READS = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD", "LOAD_CONST", "IMPORT_NAME"}

Named = Iterable[tuple[str, Any]]


class Found(NamedTuple):
    name: str
    digest: int
    size: int  # 0 for a result or a sparse matrix, which may be of any problem's size


@functools.lru_cache(1024)
def _names_read(code: CodeType) -> frozenset[str]:
    """Lists the names that code reads. A name that is only appended or assigned to is a log."""
    steps = [*dis.get_instructions(code)]
    read = {
        step.argval
        for step, second, third in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False)
        if step.opname in READS and isinstance(step.argval, str)
        if second.argval != "append" and third.opname != "STORE_SUBSCR"
    }
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(read).union(*map(_names_read, inner))


def _is_array(obj: Any) -> bool:
    is_listed = type(obj) in (list, tuple) and obj and isinstance(obj[0], float)
    return bool(is_listed) or hasattr(type(obj), "__dlpack__")


def _described(name: str, array: Any) -> Iterator[Found]:
    """Hashes an array, unless it is integer or constant and so holds no solver's work."""
    with contextlib.suppress(Exception):  # another library's array may refuse
        values = np.asarray(array.detach() if hasattr(array, "detach") else array)
        sample = values.flat[:: 1 + values.size // SAMPLED]
        if values.dtype.kind == "f" and (sample != sample[0]).any():
            yield Found(name, zlib.crc32(sample.tobytes()), values.size)


class Search:
    """Walks the user's own code and objects, and stops at those of libraries."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver
        self._packages = {kind.__module__.partition(".")[0] for kind in type(solver).__mro__}

    def _is_users(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if package == "bench_ot" or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        is_installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
        return package in self._packages or not is_installed

    def _read_by(self, code: CodeType, scope: Mapping[str, Any]) -> Named:
        for name in (names := sorted(_names_read(code))):
            value = scope.get(name, sys.modules.get(name))
            if not isinstance(value, ModuleType):
                yield name, value
            elif self._is_users(value.__name__):
                yield from ((f"{name}.{each}", vars(value).get(each)) for each in names)

    def _of_function(self, function: FunctionType) -> Named:
        code, closure = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not yet assigned
                closure[name] = cell.cell_contents
        yield from self._read_by(code, collections.ChainMap(closure, function.__globals__))
        defaults = function.__defaults__, function.__kwdefaults__
        yield f"a default argument of {function.__name__}", defaults

    def _of_class(self, kind: type) -> Named:
        codes = [each.__code__ for each in vars(kind).values() if isinstance(each, FunctionType)]
        logs = {name for code in codes for name in code.co_names}
        logs = logs.difference(*map(_names_read, codes))
        for name, value in vars(kind).items():
            if name not in logs:
                yield f"{kind.__name__}.{name}", value
        yield from ((base.__name__, base) for base in kind.__bases__)

    def _parts(self, name: str, obj: Any) -> Named:
        module = type(obj).__module__
        if isinstance(obj, type):
            yield from self._of_class(obj) if self._is_users(obj.__module__) else ()
        elif isinstance(obj, FunctionType):
            yield name, vars(obj)
            yield from self._of_function(obj) if self._is_users(obj.__module__) else ()
        elif isinstance(obj, ModuleType | FrameType):
            return
        elif isinstance(obj, CONTAINERS) or module in HOLDING_MODULES:
            yield from ((name, part) for part in gc.get_referents(obj))
        elif self._is_users(module):
            attributes = getattr(obj, "__dict__", {}).items()
            yield from ((f"{name}.{key}", value) for key, value in attributes)
            yield from ((name, part) for part in gc.get_referents(obj))

    def arrays(self, more: Named = (), frames: Iterable[FrameType] = ()) -> set[Found]:
        """Finds the arrays reachable from the solver, from `more`, or by the code in `frames`."""
        waiting = collections.deque([("self", self._solver), *more])
        for frame in frames:
            if self._is_users(frame.f_globals.get("__name__")):
                waiting += [*frame.f_locals.items(), *self._read_by(frame.f_code, frame.f_globals)]
        found, seen = set[Found](), dict[int, Any]()  # holding them keeps their ids unique
        while waiting:
            name, obj = waiting.popleft()
            if id(obj) in seen or isinstance(obj, str | int | float | Problem | Cost | None):
                continue
            seen[id(obj)] = obj
            if isinstance(obj, Front) or is_sparse(obj):
                found.add(Found(name, id(obj), 0))
            elif _is_array(obj) and (described := set(_described(name, obj))):
                found |= described
            else:
                waiting += self._parts(name, obj)
        return found
