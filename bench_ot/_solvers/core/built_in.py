"""Our own solvers, and our adapters for other libraries."""

import time
import typing
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, Self

import numpy as np

from bench_ot._solvers.core.iterate import Iterate, Run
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

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        raise NotImplementedError

    def __post_init__(self) -> None:
        own_type: type = type(self)
        for option, kind in option_types(own_type).items():
            value, label = getattr(self, option), f"{self.name}'s option {option}"
            if kind is float:
                number(value, label)
            elif kind is int:
                integer(value, label)
            elif typing.get_origin(kind) is Literal and value not in typing.get_args(kind):
                raise unknown(f"value for {label}:", value, typing.get_args(kind))


class Restarted(BuiltIn):
    """A solver that cannot pause. The driver calls it afresh with growing budgets."""

    def load(self) -> None:
        """Imports its library."""

    def variants(self, task: Task) -> Sequence[Self]:
        """Settings to try in turn, fastest first, until one does not break down."""
        return [self]

    def rivals(self, task: Task, winner: Self) -> Sequence[Self]:
        """Settings that may need fewer iterations than the variant that ran."""
        return []

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        """Converts and compiles off the clock, and returns the call that is timed."""
        raise NotImplementedError


def in_own_process(task: Task, call: Callable[[], Iterate]) -> Iterate:
    """For a long call that cannot be stopped. Its process's start and end are not on the clock."""
    started = time.perf_counter()
    returned = forked(call)
    task.meter.overhead_seconds += time.perf_counter() - started - returned.seconds
    task.meter.outside_cpu_seconds += returned.cpu_seconds
    return returned.value
