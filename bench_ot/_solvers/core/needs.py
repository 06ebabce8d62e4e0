"""The record of a solver's requirements, and the conditions that several solvers share."""

import importlib.util
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bench_ot._geometry.protocols import HasRows, HasSparseRows
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import KINDS
from bench_ot._support import memory

TRANSPORT, BARYCENTER, BOTH = ("transport",), ("barycenter",), ("transport", "barycenter")
UNBALANCED, UNBALANCED_BARYCENTER = ("unbalanced",), ("unbalanced-barycenter",)
PARTIAL, PARTIAL_BARYCENTER = ("partial",), ("partial-barycenter",)
UNEQUAL_MASS = UNBALANCED + PARTIAL + UNBALANCED_BARYCENTER + PARTIAL_BARYCENTER

Condition = Callable[[Formulation], str | None]
"""Gives the reason to decline a problem, if there is one."""


class Declined(Exception):
    """A solver raises this if its reason to decline shows only once the run has begun."""


@dataclass(frozen=True)
class Package:
    module: str
    name: str  # as pip knows it

    def complaint(self) -> str | None:
        if importlib.util.find_spec(self.module) is None:
            return f"{self.name} is not installed: pip install {self.name}"
        return None


@dataclass(frozen=True)
class Needs:
    """Everything that the driver, a study and the command line need to know about a solver."""

    kinds: Sequence[str] | None = BOTH  # None: any formulation will do
    conditions: Sequence[Condition] = ()
    zero_eta: bool = False  # it solves the linear programme, and no other problem
    package: Package | None = None
    cold_start: Sequence[str] = ()  # the kinds for which it takes no `init`
    iterations: bool = True  # a direct method needs no budget, and no gap to stop at
    blas_threads: bool = True  # for a solver that cannot pause: whether BLAS gets the threads
    # Says, given the gap to stop at, whether the exact solver takes its place at eta = 0.
    hands_over: Callable[[Formulation, float | None], bool] | None = None
    # The kinds for which it may return only a barycenter, which has an error but no residual.
    lacks_plans: Sequence[str] = ()
    libraries: Sequence[str] = ()  # pip's names of the packages that its speed depends on
    modules: Sequence[str] = ()  # what it may import while running; a comparison preloads it
    files: Sequence[Path] = ()  # the solver's files, besides its class's source

    def unmet_by(self, formulation: Formulation) -> str | None:
        if self.kinds is not None and formulation.kind not in self.kinds:
            plurals = [KINDS[k].formulation.plural if k in KINDS else k for k in self.kinds]
            listed = " and ".join(filter(None, [", ".join(plurals[:-1]), *plurals[-1:]]))
            return f"it solves {listed}, not {formulation.plural}"
        if self.zero_eta and not formulation.is_exact:
            return "it solves only the unregularised problem, eta = 0"
        if self.zero_eta and not formulation.has_concave_dual:
            return "it proves an optimum, and this problem is not convex"
        finds_optimum = self.zero_eta or self.hands_over
        if formulation.outer and formulation.has_exact_optimum and not finds_optimum:
            return "at eta = 0 this problem has a global optimum, which it does not look for"
        for condition in self.conditions:
            if reason := condition(formulation):
                return reason
        return self.package.complaint() if self.package else None


def rows_on_demand(formulation: Formulation) -> str | None:
    # A function's cost has rows once it is reduced, if its matrix fits in memory.
    if isinstance(formulation.geometry, HasRows) or isinstance(
        formulation.reduced.geometry, HasRows
    ):
        return None
    return "it needs a cost that gives single rows on demand"


def balanced_only(reason: str) -> Condition:
    """Makes a condition that declines the unequal-mass kinds."""
    return lambda formulation: reason if formulation.kind in UNEQUAL_MASS else None


def finite_cost(reason: str) -> Condition:
    return lambda formulation: reason if formulation.geometry.forbids else None


def may_be_dense(formulation: Formulation) -> str | None:
    if isinstance(formulation.geometry, HasSparseRows):
        return "it works on dense n x k arrays, and a sparse cost is never made dense"
    return None


def room_for_arrays(formulation: Formulation, copies: float) -> str | None:
    """Gives a reason to decline if that many n x k arrays would not fit, or the cost is sparse."""
    needed = 8.0 * copies * math.prod(formulation.reduced.geometry.shape)
    return may_be_dense(formulation) or memory.shortfall(
        needed, "it works on dense n x k arrays, which"
    )
