"""Finds the arrays that a user's solver can read: on itself, its class, closures and modules.

Work is of use later only if its results are kept. So comparing what is found before and after a
run, or a block off the clock, shows what was carried out of it.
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

SAMPLED = 4096  # entries, which stand for a larger array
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
    """A log, which is only appended or assigned to, tells a run nothing."""
    steps = [*dis.get_instructions(code)]
    read = {
        step.argval
        for step, second, third in zip(steps, steps[1:], [*steps[2:], steps[-1]], strict=False)
        if step.opname in READS and isinstance(step.argval, str)
        if second.argval != "append" and third.opname != "STORE_SUBSCR"
    }
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(read).union(*map(_names_read, inner))


def _is_array(thing: Any) -> bool:
    is_listed = type(thing) in (list, tuple) and thing and isinstance(thing[0], float)
    return bool(is_listed) or hasattr(type(thing), "__dlpack__")


def _described(name: str, array: Any) -> Iterator[Found]:
    """Indices and arrays of one value, such as a dummy for a compiler, hold no work."""
    with contextlib.suppress(Exception):  # another library's array may refuse
        values = np.asarray(array.detach() if hasattr(array, "detach") else array)
        sample = values.flat[:: 1 + values.size // SAMPLED]
        if values.dtype.kind == "f" and (sample != sample[0]).any():
            yield Found(name, zlib.crc32(sample.tobytes()), values.size)


class Search:
    """It goes through the user's own code and objects, and stops at those of libraries."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver
        self._packages = {kind.__module__.partition(".")[0] for kind in type(solver).__mro__}

    def _is_own(self, module: str | None) -> bool:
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
            elif self._is_own(value.__name__):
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

    def _parts(self, name: str, thing: Any) -> Named:
        module = type(thing).__module__
        if isinstance(thing, type):
            yield from self._of_class(thing) if self._is_own(thing.__module__) else ()
        elif isinstance(thing, FunctionType):
            yield name, vars(thing)
            yield from self._of_function(thing) if self._is_own(thing.__module__) else ()
        elif isinstance(thing, ModuleType | FrameType):
            return
        elif isinstance(thing, CONTAINERS) or module in HOLDING_MODULES:
            yield from ((name, part) for part in gc.get_referents(thing))
        elif self._is_own(module):
            attributes = getattr(thing, "__dict__", {}).items()
            yield from ((f"{name}.{key}", value) for key, value in attributes)
            yield from ((name, part) for part in gc.get_referents(thing))

    def arrays(self, more: Named = (), frames: Iterable[FrameType] = ()) -> set[Found]:
        """Those that can be reached from the solver, from `more`, or by the code in `frames`."""
        waiting = collections.deque([("self", self._solver), *more])
        for frame in frames:
            if self._is_own(frame.f_globals.get("__name__")):
                waiting += [*frame.f_locals.items(), *self._read_by(frame.f_code, frame.f_globals)]
        found, seen = set[Found](), dict[int, Any]()  # it holds them, so that no id is used twice
        while waiting:
            name, thing = waiting.popleft()
            if id(thing) in seen or isinstance(thing, str | int | float | Problem | Cost | None):
                continue
            seen[id(thing)] = thing
            if isinstance(thing, Front) or is_sparse(thing):
                found.add(Found(name, id(thing), 0))
            elif _is_array(thing) and (described := set(_described(name, thing))):
                found |= described
            else:
                waiting += self._parts(name, thing)
        return found
