"""The command `list`."""

from argparse import Namespace

from bench_ot._bench.families import catalogue
from bench_ot._kernels.core import simd
from bench_ot._problems.problem import KINDS
from bench_ot._solvers import registry
from bench_ot._support import machine


def list_all(options: Namespace) -> int:
    """List the solvers, the problem families and the vector path."""
    print("solvers")
    for name in registry.names():
        try:
            solver = registry.resolve(name)
        except ValueError as error:
            print(f"  {name:<20} {error}")
            continue
        needs = registry.needs_of(solver)
        notes: list[str | None] = [", ".join(KINDS if needs.kinds is None else needs.kinds)]
        notes += ["eta = 0 only" if needs.zero_eta else None]
        notes += [",".join(f"{key}={value}" for key, value in registry.options_of(solver).items())]
        notes += [needs.package.complaint() if needs.package else None]
        print(f"  {name:<20} {'; '.join(filter(None, notes))}")
    print("families")
    for name in catalogue.names():
        try:
            summary = (catalogue.find(name)[0].__doc__ or "").strip().partition("\n")[0]
        except ValueError as error:
            summary = str(error)
        print(f"  {name:<20} {summary}")
    print(f"vector path: {simd.current_path()} (this CPU has {', '.join(simd.available_paths())})")
    print(
        f"threads: {machine.resolve_threads(None)}"
        + ("" if simd.HAS_OPENMP else " (built without OpenMP)")
    )
    return 0
