"""Module paths that users' pickles and studies hold, and where each of their names lives."""

import sys
from types import ModuleType
from typing import Any

from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.debiased import DebiasedBarycenter
from bench_ot._problems.problem import Problem
from bench_ot._problems.transport import Transport
from bench_ot._support import plugins

PLACES = {
    "costs.base": {"_rebuild": "_geometry.cost:rebuild"},
    "costs.cloud": {"PointCloud": "_geometry.cloud:PointCloud"},
    "costs.dense": {"Dense": "_geometry.dense:Dense"},
    "costs.grid": {"Grid": "_geometry.grid:Grid"},
    "engine.archive": {"restore_result": "_api.result:unpickled"},
    "engine.result": {
        "Checkpoint": "_engine.outcome:Checkpoint",
        "ConvergenceWarning": "_api.result:ConvergenceWarning",
    },
    "paper.experiments": {"two_shapes": "_paper.experiments:two_shapes"},
    "problems": {
        "Barycenter": "_stored_names:PickledBarycenter",
        "DebiasedBarycenter": "_stored_names:PickledDebiasedBarycenter",
        "Transport": "_stored_names:PickledTransport",
    },
    "solvers.interface": {"Iterate": "_solvers.core.iterate:Iterate"},
}


class _PickledProblem(Problem):
    """Release 0.1.0 pickled a problem's attributes. This takes them, and becomes the problem."""

    def _become(self, kind: type, state: dict[str, Any], *masses: Any, **more: Any) -> None:
        problem = kind(*masses, state["_cost"], eta=state["_eta"], **more)
        self.__class__, self.__dict__ = kind, vars(problem)


class PickledTransport(_PickledProblem):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self._become(Transport, state, *state["_measures"], state["_target"])


class PickledBarycenter(_PickledProblem):
    kind: type = Barycenter

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._become(self.kind, state, state["_measures"], weights=state["_weights"])


class PickledDebiasedBarycenter(PickledBarycenter):
    kind = DebiasedBarycenter


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        places = PLACES.get(self.__name__.removeprefix("bench_ot."), {})
        if name not in places:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return plugins.load(f"bench_ot.{places[name]}")


def install() -> None:
    for path in PLACES:
        for module in (f"bench_ot.{path.partition('.')[0]}", f"bench_ot.{path}"):
            sys.modules.setdefault(module, _Forwarder(module))
