"""What a user's solver is."""

from typing import ClassVar

import numpy as np

from bench_ot._problems.problem import Problem
from bench_ot._solvers.core.iterate import Run
from bench_ot._solvers.core.needs import BOTH
from bench_ot._solvers.core.task import Task


class Solver:
    """Frozen options, and a way to start a run. Subclassing is optional: `start` is enough.

    A solver that cannot pause has `run(task, rng, iterations)` instead, which returns one iterate.
    """

    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]] = BOTH
    """The problems that it solves, among "transport", "barycenter", "debiased" and "free"."""

    def declines(self, problem: Problem) -> str | None:
        """The reason not to attempt a problem of one of its kinds, if there is one."""
        return None

    def start(self, task: Task, rng: np.random.Generator) -> Run:
        """A generator that does a little work and yields its iterate, for as long as asked."""
        raise NotImplementedError
