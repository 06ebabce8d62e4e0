"""The base class for a user's solver."""

from typing import ClassVar

import numpy as np

from bench_ot._problems.problem import Problem
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import BOTH
from bench_ot._solvers.core.task import Task


class Solver:
    """A base class for your own solver. It is optional: any object with `start` will do.

    A dataclass's fields are its options, and `name` is what tables call it. A solver that cannot
    pause has ``run(task, rng, iterations)`` instead, which returns one `Iterate`.
    Each run gets a copy of the solver. docs/adding-a-solver.md has the whole contract.

    Attributes
    ----------
    kinds : tuple of str
        The problems that it solves: by default "transport" and "barycenter". The others are
        "debiased", "free", "unbalanced", "partial", "unbalanced-barycenter" and
        "partial-barycenter".

    Examples
    --------
    >>> class Sinkhorn(bo.Solver):
    ...     name, kinds = "mine", ("transport",)
    ...
    ...     def start(self, task, rng):
    ...         state = task.sweep(task.v0)
    ...         while True:
    ...             yield task.iterate(state)
    ...             state = task.sweep(state.v + state.step)
    >>> result = bo.solve(bo.Transport([1, 3], [2, 2], bo.Grid(2), eta=1), Sinkhorn())
    >>> result.solver, result.plan().sum(axis=0).round(4)
    ('mine', array([0.5, 0.5]))
    """

    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]] = BOTH

    def declines(self, problem: Problem) -> str | None:
        """Gives a reason to decline a problem of one of its kinds. By default there is none.

        Parameters
        ----------
        problem : problem
            The problem as the user stated it.

        Returns
        -------
        str or None
            The reason, which becomes the result's message, or None to accept.

        Examples
        --------
        >>> class Smooth(bo.Solver):
        ...     def declines(self, problem):
        ...         return "it needs a positive eta" if problem.eta == 0 else None
        >>> print(Smooth().declines(bo.Transport(None, None, bo.Grid(2), eta=0)))
        it needs a positive eta
        """
        return None

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        """Begins a run. Write it as a generator: the driver owns the budget and says when to stop.

        Parameters
        ----------
        task : object
            The problem and the operations on it, which docs/adding-a-solver.md lists.
        rng : numpy.random.Generator
            The only source of random numbers that a solver may use.

        Yields
        ------
        Iterate
            The answer so far, after each iteration.

        Examples
        --------
        From a measure to itself on two points, potentials of 0 are already optimal.

        >>> class Zero(bo.Solver):
        ...     def start(self, task, rng):
        ...         yield bo.Iterate(potentials=np.zeros(task.k))
        >>> bo.solve(bo.Transport(None, None, bo.Grid(2), eta=1), Zero()).status
        'converged'
        """
        raise NotImplementedError
