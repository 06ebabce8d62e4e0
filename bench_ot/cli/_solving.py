"""The commands `compare` and `transport`, and the code that all solving commands share."""

import itertools
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._api import functions
from bench_ot._api.result import Result
from bench_ot._bench import comparison
from bench_ot._bench.families import catalogue
from bench_ot._bench.report.origin import Origin
from bench_ot._engine import driver, matching
from bench_ot._engine.advice import advice
from bench_ot._engine.goal import Goal
from bench_ot._engine.solve_bar import SolveBar
from bench_ot._engine.target import TARGETS
from bench_ot._io import inputs, readers, sparse_matrices, tables, writers
from bench_ot._io.meshes.grounds import MeshOptions
from bench_ot._io.relaxation import UnequalMassOptions
from bench_ot._kernels.core import simd
from bench_ot._problems.problem import Problem, formulation_of, stated
from bench_ot._solvers import registry
from bench_ot._support import machine
from bench_ot._support.front import behind
from bench_ot.cli import _output

COMPARE_TOL = 1e-5
SLOW_TOL = 1e-4  # debiased and free-support barycenters converge slowly, so they stop sooner
READING_FLAGS = ["points", "invert", "columns", "take", "mass_column", "by_index", "white"]
FILE_FLAGS = ["cost", "support", *READING_FLAGS, "transport", "metric", "size"]
MESH_FLAGS = ["surface", "graph", "directed", "length_column", "first_index"]
FILE_FLAGS += ["power", "period", "angles", *MESH_FLAGS]
OUTPUT_FLAGS = ["out", "map", "matching"]


def _refuse_barycenter_flags(options: Namespace) -> None:
    if options.weights or options.debiased:
        raise ValueError("--weights and --debiased apply to barycenters, not to transport")
    if options.size:
        raise ValueError("--size applies to barycenters, not to transport")


def _unequal_mass(options: Namespace) -> UnequalMassOptions:
    return UnequalMassOptions(options.rho, options.reach, options.mass)


def request_of(options: Namespace, kind: str) -> inputs.Request:
    layout = tables.TableLayout(options.header, options.index, options.decimal)
    flags = {flag: getattr(options, flag) for flag in READING_FLAGS}
    if kind == "transport":
        _refuse_barycenter_flags(options)
    if options.size and options.debiased:
        raise ValueError("give either --size or --debiased, not both")
    mesh = MeshOptions(*(getattr(options, flag) for flag in MESH_FLAGS))
    return inputs.Request(
        files=readers.expand(options.files, bool(mesh)),
        kind="debiased" if options.debiased else "free" if options.size else kind,
        reading=readers.Reading(layout=layout, colour=options.colour, **flags),
        metric=options.metric or "sqeuclidean",
        power=1.0 if options.power is None else options.power,
        period=options.period,
        angles=options.angles,
        eta=options.eta,
        blur=options.blur,
        weights=options.weights and list(itertools.chain(*options.weights)),
        cost=options.cost,
        support=options.support,
        size=options.size,
        relaxation=_unequal_mass(options),
        mesh=mesh,
    )


def _targets(options: Namespace, usual_tol: float | None = None) -> dict[str, Any]:
    targets = {name: getattr(options, name) for name in (*TARGETS, "max_passes", "max_seconds")}
    if all(targets[name] is None for name in TARGETS):
        targets["tol"] = SLOW_TOL if options.debiased or options.size else usual_tol
    return targets


def solve_with_options(problem: Problem, options: Namespace, init: Result | None = None) -> Result:
    goal = Goal.of(problem, **_targets(options)).with_accuracy()
    solver = registry.resolve(options.solver)
    bar = SolveBar(goal.target)
    settings = functions.settings_for(problem, options.seed, init, options.threads, bar)
    with bar:
        outcome = driver.run(problem, solver, goal, settings)
    if outcome.info.status == "interrupted":
        raise KeyboardInterrupt
    if outcome.info.status == "declined":
        raise ValueError(f"{options.solver} declines this problem: {outcome.info.message}")
    if not outcome.converged:
        _output.say("warning", advice(outcome, solver, on_command_line=True))
    elif outcome.needs_a_warning:
        _output.say("warning", outcome.info.message)
    return Result(outcome)


def _family_problem(options: Namespace, family: str) -> Problem:
    if given := [flag for flag in FILE_FLAGS if getattr(options, flag)]:
        flag = given[0].replace("_", "-")
        raise ValueError(f"--{flag} applies to files; a family takes name:option=value")
    problem = catalogue.make(family, {} if options.eta is None else {"eta": options.eta})
    eta = problem.eta if options.blur is None else inputs.eta_for_blur(problem.cost, options.blur)
    formulation = formulation_of(problem)
    arguments = formulation.arguments() | {"eta": eta}
    if not formulation.has_barycenter:
        _refuse_barycenter_flags(options)
    elif options.debiased and (not formulation.takes_cost or {"rho", "mass"} & arguments.keys()):
        raise ValueError(f"--debiased does not apply to {formulation.plural}")
    elif options.weights:
        arguments["weights"] = np.concatenate(options.weights)
    kind = "debiased" if options.debiased else formulation.kind
    if unequal := _unequal_mass(options):
        kind, others = unequal.kind_for(kind), arguments.keys() - {"rho", "mass"}
        arguments = {name: arguments[name] for name in others} | unequal.arguments(problem.cost)
    return stated(kind, problem.cost, arguments)


def compare(options: Namespace) -> int:
    """Compare solvers on a family or on your files: a table, and a page with the curves."""
    page = options.out / "report.html"
    with _output.deferred_notes():
        writers.check_output(page, [], [".html"])
        first, *others = options.files or ["shapes"]
        name = first.partition(":")[0]
        looks_like_file = Path(first).exists() or "/" in name or ("." in name and ":" not in first)
        if not others and (name in catalogue.names() or not looks_like_file):
            problem, origin = _family_problem(options, first), Origin.of_family(first)
        else:
            request = request_of(options, "transport" if options.transport else "barycenter")
            arrays = inputs.read_arrays(request)
            problem, origin = inputs.build(request, arrays), Origin.of_request(request, arrays)
    outcome = comparison.compare(
        problem,
        options.solvers,
        seeds=options.seeds,
        repeats=options.repeats,
        threads=options.threads,
        **_targets(options, COMPARE_TOL),
    )
    print(outcome, flush=True)
    if outcome.results[-1].status == "interrupted":
        return _output.INTERRUPTED
    from bench_ot._bench.report import comparison as report

    report.write(page, problem, list(map(behind, outcome.results)), origin=origin)
    print(f"vector path {simd.current_path()}; wrote {page}")
    return 0


def _check_map(options: Namespace, request: inputs.Request) -> None:
    if options.cost:
        raise ValueError("--map needs points or a grid: a cost matrix has no points to map to")
    if request.mesh:
        raise ValueError(
            f"--map needs points or a grid: a mean of places is not on a {request.mesh.flag[2:]}"
        )
    writers.check_output(options.map, request.paths, [".csv", ".npy"])


def _check_distinct(options: Namespace) -> None:
    named = [(flag, path) for flag in OUTPUT_FLAGS if (path := getattr(options, flag))]
    for (flag, path), (other_flag, other) in itertools.combinations(named, 2):
        if path.resolve() == other.resolve():
            raise ValueError(f"{other}: --{flag} and --{other_flag} must name different files")


def _print_cost(result: Result, with_totals: bool) -> None:
    print(f"  {'cost':<10} {result.transport_cost:.9g}")
    if with_totals:
        a, b = (masses.sum() for masses in formulation_of(result.problem).given_masses)
        print(f"  {'moved':<10} {result.marginals()[0].sum():.6g}, of totals {a:.6g} and {b:.6g}")


def transport(options: Namespace) -> int:
    """Solve the transport from one of your files to another."""
    with _output.deferred_notes():
        request = request_of(options, "transport")
        problem, labels = inputs.labelled_problem(request)
        is_sparse = options.out and options.out.suffix.lower() == ".npz"
        if options.out:
            writers.check_output(options.out, request.paths, [".png", ".csv", ".npy", ".npz"])
        if options.map:
            _check_map(options, request)
        if options.matching:
            matching.check_kind(formulation_of(problem))
            writers.check_output(options.matching, request.paths, [".csv", ".npy"])
        _check_distinct(options)
        if options.out and not is_sparse:
            entries = float(np.prod(formulation_of(problem).geometry.shape, dtype=float))
            machine.require_memory(24 * entries, "the plan", "write it sparse, to a .npz file")
    result = solve_with_options(problem, options)
    print(json.dumps(result.to_dict(), allow_nan=False) if options.json else result)
    if result.transport_cost is not None:
        if not options.json:
            _print_cost(result, bool(request.relaxation))
        if is_sparse:
            sparse_matrices.write(options.out, result.plan(sparse=True))
        elif options.out:
            writers.write_masses(options.out, result.plan(), writers.Style(names=labels.of_plan))
        if options.map:
            style = writers.Style(names=(labels.sources, labels.coordinates))
            images = labels.notation.written(result.barycentric_map())
            writers.write_masses(options.map, images, style)
        if options.matching:  # last, since the plan may turn out to be no matching
            style = writers.Style(names=((), ("source", "target")))
            writers.write_masses(options.matching, np.column_stack(result.matching()), style)
    return 0 if result.converged else _output.NOT_CONVERGED
