"""The base of the public problem classes, and the catalogue of their kinds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bench_ot._geometry.cost import Cost
from bench_ot._problems.formulation import Formulation
from bench_ot._support.catalogue import Catalogue
from bench_ot._support.front import Front, behind, front_for


class Kind(NamedTuple):
    problem: "type[Problem]"
    formulation: type[Formulation]


KINDS: Catalogue[Kind] = Catalogue("kind")


class Problem(Front[Formulation]):
    """A validated, immutable problem. A subclass that names a formulation adds a new kind."""

    def __init_subclass__(cls, formulation: type[Formulation] | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if formulation:
            KINDS.enter(formulation.kind, Kind(cls, formulation))

    @property
    def eta(self) -> float:
        """The strength of the entropic regularisation, in the cost's units."""
        return self._inner.eta

    @property
    def cost(self) -> Cost:
        """The cost. Even if it was given as a matrix, it has `range` and `block` like a `Grid`."""
        return self._inner.cost

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._inner.describe()})"


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(f"expected a Transport or a Barycenter, not {type(problem).__name__}")
    return problem


def formulation_of(problem: Problem) -> Formulation:
    return behind(problem)


def stated(kind: str, cost: Cost | None, arguments: dict[str, Any]) -> Problem:
    """Builds a problem from a formulation's `arguments`, to which eta has been added."""
    make: Callable[..., Problem] = KINDS[kind].problem
    return make(cost=cost, **arguments) if KINDS[kind].formulation.takes_cost else make(**arguments)


def problem_of(formulation: Formulation) -> Problem:
    return front_for(KINDS[formulation.kind].problem, formulation)
