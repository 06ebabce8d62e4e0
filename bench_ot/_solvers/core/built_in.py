"""The base classes of the built-in solvers and of the adapters for other libraries."""

import importlib
import time
import typing
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, Self

import numpy as np

from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.needs import Needs
from bench_ot._solvers.core.options import option_types
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import integer, number
from bench_ot._support.forking import forked
from bench_ot._support.names import unknown


class BuiltIn:
    """A frozen dataclass whose numeric options are all positive."""

    name: ClassVar[str]
    needs: ClassVar[Needs] = Needs()

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        raise NotImplementedError

    def __post_init__(self) -> None:
        solver_type: type = type(self)
        for option, kind in option_types(solver_type).items():
            value, label = getattr(self, option), f"{self.name}'s option {option}"
            if kind is float:
                number(value, label)
            elif kind is int:
                integer(value, label)
            elif typing.get_origin(kind) is Literal and value not in typing.get_args(kind):
                raise unknown(f"value for {label}:", value, typing.get_args(kind))


class Restarted(BuiltIn):
    """A solver that cannot pause. The driver calls it afresh with growing budgets."""

    imports: ClassVar[Sequence[str]] = ()

    def load(self) -> None:
        for module in self.imports:
            importlib.import_module(module)

    def variants(self, task: Task) -> Sequence[Self]:
        """Lists settings to try in turn, fastest first, until one does not break down."""
        return [self]

    def rivals(self, task: Task, winner: Self) -> Sequence[Self]:
        """Lists other settings that may need fewer iterations than the variant that ran."""
        return []

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        """Converts the data and compiles, which is not timed, and returns the call that is."""
        raise NotImplementedError


def in_own_process(task: Task, call: Callable[[], Iterate]) -> Iterate:
    """Makes an uninterruptible call in a child process, whose start and end are not timed."""
    started = time.perf_counter()
    returned = forked(call)
    task.meter.overhead_seconds += time.perf_counter() - started - returned.seconds
    task.meter.outside_cpu_seconds += returned.cpu_seconds
    return returned.value
