"""What a solver is."""

import dataclasses
import functools
import typing
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np

from bench_ot._problems.problem import Problem
from bench_ot._solvers.core.iterate import Iterate, Run
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import integer, number
from bench_ot._support.names import unknown

Output = Literal["last", "averaged"]
TRANSPORT, BARYCENTER, BOTH = ("transport",), ("barycenter",), ("transport", "barycenter")


def tunable(default: float, candidates: Sequence[float]) -> Any:
    """An option whose default is the candidate that benchmarks/scripts/tune.py found best."""
    return dataclasses.field(default=default, metadata={"candidates": tuple(candidates)})


@functools.cache
def option_types(kind: type) -> dict[str, Any]:
    if not dataclasses.is_dataclass(kind):
        return {}
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.init}


class Solver:
    """Frozen options, and a way to start a run. Subclassing is optional: `start` is enough."""

    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]] = BOTH
    """The problems that it solves, among "transport", "barycenter" and "debiased"."""

    def declines(self, problem: Problem) -> str | None:
        """The reason not to attempt a problem of one of its kinds, if there is one."""
        return None

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        """A generator that does a little work and yields its iterate, for as long as asked."""
        raise NotImplementedError


class BuiltIn(Solver):
    """Our own solvers: dataclasses whose numeric options are all positive."""

    exact_only: ClassVar[bool] = False  # solves the problem with eta = 0, and no other
    warm_starts: ClassVar[bool] = True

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

    iterative: ClassVar[bool] = True  # whether a larger budget can give a better answer
    uses_blas: ClassVar[bool] = True

    def variants(self, task: Task) -> Sequence[Self]:
        """Settings to try in turn, fastest first, until one does not break down."""
        return [self]

    def barycenter_only(self, problem: Problem) -> bool:
        """Whether its answer may lack potentials, and so have no residual."""
        return False

    def prepare(self, task: Task, iterations: int) -> Callable[[], Iterate]:
        """Imports and compiles off the clock, and returns the call that is timed."""
        raise NotImplementedError
