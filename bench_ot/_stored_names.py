"""Module paths that users' pickles and studies hold, and where each of their names lives."""

import sys
from types import ModuleType
from typing import Any

from bench_ot._support import plugins

PLACES = {
    "costs.base": {"_rebuild": "_geometry.base:_rebuild"},
    "costs.cloud": {"PointCloud": "_geometry.cloud:PointCloud"},
    "costs.dense": {"Dense": "_geometry.dense:Dense"},
    "costs.grid": {"Grid": "_geometry.grid:Grid"},
    "engine.archive": {"restore_result": "_engine.archive:restore_result"},
    "engine.result": {
        "Checkpoint": "_engine.result:Checkpoint",
        "ConvergenceWarning": "_engine.result:ConvergenceWarning",
    },
    "paper.experiments": {"two_shapes": "_paper.experiments:two_shapes"},
    "problems": {
        "Barycenter": "_problems.problem:Barycenter",
        "DebiasedBarycenter": "_problems.problem:DebiasedBarycenter",
        "Transport": "_problems.problem:Transport",
    },
    "solvers.interface": {"Iterate": "_solvers.core.iterate:Iterate"},
}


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
