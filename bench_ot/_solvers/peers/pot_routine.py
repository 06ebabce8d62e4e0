"""The base class of the adapters for POT's routines."""

from collections.abc import Callable
from typing import Any, Generic, Literal, TypeVar

from bench_ot._problems.formulation import Formulation
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import room_for_arrays
from bench_ot._solvers.core.task import Task

Method = Literal[
    "best",
    "sinkhorn",
    "sinkhorn_stabilized",
    "sinkhorn_log",
    "greenkhorn",
    "sinkhorn_translation_invariant",
]
Call = Callable[[], Iterate]
Kind = TypeVar("Kind", bound=Formulation)


class Routine(Generic[Kind]):
    def __init__(self, formulation: Kind) -> None:
        self._formulation = formulation

    def declines(self, method: Method) -> str | None:
        return self.memory_shortfall()

    def memory_shortfall(self) -> str | None:
        return room_for_arrays(self._formulation, 6)

    def methods(self) -> list[Method]:
        """Lists the methods that "best" tries, fastest first."""
        return ["sinkhorn", "sinkhorn_log"]

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        raise NotImplementedError
