"""Finds solvers by name, and reads and writes their options as text."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from bench_ot._problems.problem import Problem
from bench_ot._solvers.core.interface import BOTH, Solver, option_types
from bench_ot._support import plugins

ENTRY_POINTS = "bench_ot.solvers"
_CLASSES = {
    "auto": "auto.auto:Auto",
    "eta-scaling": "auto.one_part:EtaScalingAlone",
    "anderson": "auto.one_part:AndersonAlone",
    "coarse": "auto.one_part:CoarseAlone",
    "newton": "auto.one_part:NewtonAlone",
    "pdasgd-bc": "stochastic.pdasgd_bc:PdasgdBc",
    "apgd-bc": "gradient.apgd_bc:ApgdBc",
    "sgd-bc": "stochastic.sgd_bc:SgdBc",
    "ibp": "scaling.ibp:Ibp",
    "fast-ibp": "scaling.fast_ibp:FastIbp",
    "aam-bc": "primal_dual.aam_bc:AamBc",
    "mirror-prox": "primal_dual.mirror_prox:MirrorProx",
    "dual-extrapolation": "primal_dual.dual_extrapolation:DualExtrapolation",
    "lp": "exact.lp:Lp",
    "pdasgd": "stochastic.pdasgd:Pdasgd",
    "pdasmd": "stochastic.pdasmd:Pdasmd",
    "apdagd": "primal_dual.apdagd:Apdagd",
    "apdamd": "primal_dual.apdamd:Apdamd",
    "aam": "primal_dual.aam:Aam",
    "apdrcd": "primal_dual.apdrcd:Apdrcd",
    "hpd": "primal_dual.hpd:Hpd",
    "sinkhorn": "scaling.sinkhorn:Sinkhorn",
    "sinkhorn-relaxed": "scaling.sinkhorn_relaxed:RelaxedSinkhorn",
    "greenkhorn": "scaling.greenkhorn:Greenkhorn",
    "stochastic-sinkhorn": "scaling.stochastic_sinkhorn:StochasticSinkhorn",
    "sag": "stochastic.sag:Sag",
    "asgd": "stochastic.asgd:Asgd",
    "lbfgs": "gradient.lbfgs:Lbfgs",
    "pot": "peers.pot:Pot",
    "ott": "peers.ott:Ott",
    "regot": "peers.regot:Regot",
}
BUILT_IN = {name: f"bench_ot._solvers.{place}" for name, place in _CLASSES.items()}
PROBLEM_NAMES = {
    "transport": "two-marginal transport",
    "barycenter": "barycenters",
    "debiased": "debiased barycenters",
}


def names() -> list[str]:
    return list(BUILT_IN | plugins.entry_points(ENTRY_POINTS))


def resolve(solver: Any) -> Solver:
    """A solver object from a name with options, `module:Class`, a class, or the object itself."""
    options: dict[str, Any] = {}
    label = solver
    if isinstance(solver, str):
        solver, options = plugins.find(solver, "solver", BUILT_IN, ENTRY_POINTS)
    if not callable(getattr(solver, "start", None)):
        raise ValueError(f"{label!r} is not a solver: it needs a method start(task, rng)")
    kind: Any = solver if isinstance(solver, type) else type(solver)
    if hasattr(kind, "__dataclass_fields__"):
        options = plugins.typed_options(options, option_types(kind), name_of(solver))
    try:
        if isinstance(solver, type):
            return solver(**options)
        return dataclasses.replace(solver, **options) if options else solver
    except TypeError as error:
        raise ValueError(f"cannot create the solver {label!r}: {error}") from None


def split(text: str) -> list[str]:
    """Splits "a:x=1,y=2,b" into solvers: a bare option belongs to the solver before it."""
    solvers: list[str] = []
    for part in filter(None, map(str.strip, text.split(","))):
        if solvers and "=" in part and ":" not in part.partition("=")[0]:
            solvers[-1] += f",{part}"
        else:
            solvers.append(part)
    return solvers


def name_of(solver: Any) -> str:
    kind = solver if isinstance(solver, type) else type(solver)
    return str(getattr(solver, "name", kind.__name__))


def kinds_of(solver: Any) -> Sequence[str]:
    return getattr(solver, "kinds", BOTH)


def options_of(solver: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(solver):
        return {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver)}
    public = getattr(solver, "__dict__", {}).items()
    return {k: v for k, v in public if k[0] != "_" and isinstance(v, str | int | float)}


def label_of(solver: Any) -> str:
    """Its name, and the options that differ from their defaults."""
    fields: Sequence[Any] = dataclasses.fields(solver) if dataclasses.is_dataclass(solver) else ()
    changed = [
        f"{field.name}={getattr(solver, field.name)}"
        for field in fields
        if repr(getattr(solver, field.name)) != repr(field.default)
    ]
    return name_of(solver) + (":" + ",".join(changed) if changed else "")


def usual_for(problem: Problem) -> list[str]:
    """Who runs in a comparison that names no solvers."""
    if problem._kind == "transport":
        return ["pdasgd", "sinkhorn", "apdagd", "aam", "auto"]
    if problem._kind == "debiased":
        return ["ibp", "auto"]
    return ["pdasgd-bc", "ibp", "apgd-bc", "sgd-bc", "auto"]


def why_declined(solver: Any, problem: Problem) -> str | None:
    kinds = kinds_of(solver)
    if problem._kind not in kinds:
        solved = " and ".join(PROBLEM_NAMES.get(kind, kind) for kind in kinds)
        return f"it solves {solved}, not {PROBLEM_NAMES[problem._kind]}"
    if getattr(solver, "exact_only", False) and problem.eta > 0:
        return "it solves only the unregularised problem, eta = 0"
    return solver.declines(problem) if hasattr(solver, "declines") else None
