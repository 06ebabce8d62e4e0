"""Finds solvers by name, and reads and writes their options as text."""

import dataclasses
import inspect
from collections.abc import Iterable, Sequence
from typing import Any

from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers.core.built_in import BuiltIn, Restarted
from bench_ot._solvers.core.interface import Solver
from bench_ot._solvers.core.needs import BOTH, Needs
from bench_ot._solvers.core.options import option_types
from bench_ot._solvers.external import program
from bench_ot._solvers.isolation import carry_over, copies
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
    "fixed-point": "free.fixed_point:FixedPoint",
    "exact": "exact.exact:Exact",
    "lp": "exact.lp:Lp",
    "hpr": "splitting.hpr:Hpr",
    "mam": "splitting.mam:Mam",
    "drot": "splitting.drot:Drot",
    "pdasgd": "stochastic.pdasgd:Pdasgd",
    "pdasmd": "stochastic.pdasmd:Pdasmd",
    "apdagd": "primal_dual.apdagd:Apdagd",
    "apdamd": "primal_dual.apdamd:Apdamd",
    "aam": "primal_dual.aam:Aam",
    "apdrcd": "primal_dual.apdrcd:Apdrcd",
    "hpd": "primal_dual.hpd:Hpd",
    "sinkhorn": "scaling.sinkhorn:Sinkhorn",
    "sinkhorn-relaxed": "scaling.sinkhorn_relaxed:RelaxedSinkhorn",
    "sinkhorn-invariant": "scaling.sinkhorn_invariant:InvariantSinkhorn",
    "greenkhorn": "scaling.greenkhorn:Greenkhorn",
    "stochastic-sinkhorn": "scaling.stochastic_sinkhorn:StochasticSinkhorn",
    "sag": "stochastic.sag:Sag",
    "asgd": "stochastic.asgd:Asgd",
    "lbfgs": "gradient.lbfgs:Lbfgs",
    "pot": "peers.pot:Pot",
    "ott": "peers.ott:Ott",
    "geomloss": "peers.geomloss:Geomloss",
    "mdot-tnt": "peers.mdot_tnt:MdotTnt",
    "regot": "peers.regot:Regot",
}
BUILT_IN = {name: f"bench_ot._solvers.{place}" for name, place in _CLASSES.items()}


def names() -> list[str]:
    return list(BUILT_IN | plugins.entry_points(ENTRY_POINTS))


def resolve(solver: Any) -> Any:
    """A solver object from a name with options, `module:Class`, a class, or the object itself."""
    options: dict[str, Any] = {}
    label = solver
    if isinstance(solver, str):
        solver, options = plugins.find(solver, "solver", BUILT_IN, ENTRY_POINTS)
    if not any(callable(getattr(solver, method, None)) for method in ("start", "run")):
        raise ValueError(
            f"{label!r} is not a solver: it needs a method start(task, rng), "
            "or run(task, rng, iterations)"
        )
    return configured(solver, options, label)


def configured(solver: Any, options: dict[str, Any], label: Any = None) -> Any:
    """A solver object with these options, from a class or from another object."""
    kind: Any = solver if isinstance(solver, type) else type(solver)
    if hasattr(kind, "__dataclass_fields__"):
        options = plugins.typed_options(options, option_types(kind), name_of(solver))
    try:
        if isinstance(solver, type):
            return solver(**options)
        if options and not dataclasses.is_dataclass(solver):
            known = inspect.signature(kind).parameters
            return kind(**{k: v for k, v in options_of(solver).items() if k in known} | options)
        return dataclasses.replace(solver, **options) if options else solver
    except TypeError as error:
        raise ValueError(
            f"cannot create the solver {label or name_of(solver)!r}: {error}"
        ) from None


def can_pause(solver: Any) -> bool:
    """Whether it yields its iterates, rather than return one after a given number of iterations."""
    start = getattr(solver, "start", None)
    has_start = callable(start) and getattr(start, "__func__", None) is not Solver.start
    return not isinstance(solver, Restarted) and (has_start or not hasattr(solver, "run"))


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


def built_in_among(texts: Iterable[str]) -> list[Any]:
    """The built-in solvers among these. A user's module may be missing on a worker."""
    return [resolve(text) for text in texts if plugins.listed_name(text, BUILT_IN)]


def needs_of(solver: Any) -> Needs:
    """A built-in solver declares its needs. A user's has `kinds` and `declines` instead."""
    if isinstance(solver, BuiltIn):
        return solver.needs
    if isinstance(solver, program.Program):
        return program.needs_of(solver)
    return Needs(getattr(solver, "kinds", BOTH))


def why_declined(solver: Any, problem: Problem) -> str | None:
    if reason := needs_of(solver).unmet_by(formulation_of(problem)):
        return reason
    if not hasattr(solver, "declines"):
        return None
    with carry_over.noted(solver, problem):  # `declines` sees the problem, and is not timed
        return copies.fresh(solver).declines(problem)
