"""What users see of any formulation, and the kinds of problem by name."""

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
    """Validated once, and immutable. A subclass that names its formulation is a new kind."""

    def __init_subclass__(cls, formulation: type[Formulation] | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if formulation:
            KINDS.enter(formulation.kind, Kind(cls, formulation))

    @property
    def eta(self) -> float:
        """The strength of the entropic term, in the cost's units."""
        return self._inner.eta

    @property
    def cost(self) -> Cost:
        """The cost, with `range` and `block` as a `Grid` has them, even if it was a matrix."""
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
    """From a formulation's `arguments`, with eta among them."""
    make: Callable[..., Problem] = KINDS[kind].problem
    return make(cost=cost, **arguments) if KINDS[kind].formulation.takes_cost else make(**arguments)


def problem_of(formulation: Formulation) -> Problem:
    return front_for(KINDS[formulation.kind].problem, formulation)
