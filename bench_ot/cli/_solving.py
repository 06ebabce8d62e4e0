"""The commands that solve one problem: compare, barycenter, transport, interpolate; and list."""

import dataclasses
import itertools
import json
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._api import comparison, functions
from bench_ot._api.result import Result
from bench_ot._data import families, inputs, readers, tables, writers
from bench_ot._engine import driver
from bench_ot._engine.advice import advice
from bench_ot._engine.goal import Goal
from bench_ot._geometry.cloud import PointCloud
from bench_ot._geometry.grid import Grid
from bench_ot._kernels import simd
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.debiased import DebiasedBarycenter
from bench_ot._problems.problem import KINDS, Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._support import machine
from bench_ot._support.arrays import Floats
from bench_ot._support.progress import progress_bar
from bench_ot.cli import _output

COMPARE_TOL = 1e-5
DEBIASED_TOL = 1e-4  # its last digits come slowly, and no picture shows them
FILE_FLAGS = ["cost", "support", "points", "invert", "columns", "take", "transport", "metric"]
MOST_FRAMES = 1000


def _refuse_barycenter_flags(options: Namespace) -> None:
    if options.weights or options.debiased:
        raise ValueError("--weights and --debiased apply to barycenters, not to transport")


def _request(options: Namespace, kind: str) -> inputs.Request:
    layout = tables.Layout(options.header, options.index, options.decimal)
    if kind == "transport":
        _refuse_barycenter_flags(options)
    return inputs.Request(
        files=readers.expand(options.files),
        kind="debiased" if options.debiased else kind,
        reading=readers.Reading(
            options.invert, options.points, options.columns, options.take, layout
        ),
        metric=options.metric or "sqeuclidean",
        eta=options.eta,
        blur=options.blur,
        weights=options.weights and list(itertools.chain(*options.weights)),
        cost=options.cost,
        support=options.support,
    )


def _targets(options: Namespace, usual_tol: float | None = None) -> dict[str, Any]:
    targets = {name: getattr(options, name) for name in ("tol", "gap", "max_passes", "max_seconds")}
    if options.tol is None and options.gap is None:
        targets["tol"] = DEBIASED_TOL if options.debiased else usual_tol
    return targets


def _solve(problem: Problem, options: Namespace, init: Result | None = None) -> Result:
    goal, solver = Goal.of(problem, **_targets(options)), registry.resolve(options.solver)
    if reason := registry.why_declined(solver, problem):
        raise ValueError(f"{options.solver} declines this problem: {reason}")
    with progress_bar(None, unit=" passes") as bar:
        settings = functions.settings_for(problem, options.seed, init, options.threads)
        settings = dataclasses.replace(
            settings, progress=lambda point: bar.update(round(point.passes or 0) - bar.n)
        )
        outcome = driver.run(problem, solver, goal, settings)
    if outcome.facts.status == "interrupted":
        raise KeyboardInterrupt
    if not outcome.converged:
        _output.say("warning", advice(outcome, solver, on_command_line=True))
    return Result(outcome)


def _family_problem(options: Namespace, family: str) -> Problem:
    if given := [flag for flag in FILE_FLAGS if getattr(options, flag)]:
        raise ValueError(f"--{given[0]} applies to files; a family takes name:option=value")
    problem = families.make(family, {} if options.eta is None else {"eta": options.eta})
    eta = problem.eta if options.blur is None else inputs.eta_for_blur(problem.cost, options.blur)
    arguments = formulation_of(problem).arguments()
    kind: Callable[..., Problem] = type(problem)
    if not isinstance(problem, Barycenter):
        _refuse_barycenter_flags(options)
    elif options.weights or options.debiased:
        kind = DebiasedBarycenter if options.debiased else kind
        arguments["weights"] = np.concatenate(options.weights or [problem.weights])
    return kind(cost=problem.cost, eta=eta, **arguments)


def compare(options: Namespace) -> int:
    """Compare solvers on a family or on your files: a table, and a page with the curves."""
    page = options.out / "report.html"
    with _output.notes_if_sound():
        writers.check_target(page, [], [".html"])
        first, *others = options.files or ["shapes"]
        name = first.partition(":")[0]
        looks_like_file = Path(first).exists() or "/" in name or ("." in name and ":" not in first)
        if not others and (name in families.names() or not looks_like_file):
            problem = _family_problem(options, first)
        else:
            problem = inputs.build(
                _request(options, "transport" if options.transport else "barycenter")
            )
    outcome = comparison.compare(
        problem,
        options.solvers,
        seeds=options.seeds,
        threads=options.threads,
        **_targets(options, COMPARE_TOL),
    )
    print(outcome, flush=True)
    if outcome.results[-1].status == "interrupted":
        return _output.INTERRUPTED
    outcome.report(page)
    print(f"vector path {simd.current_path()}; wrote {page}")
    return 0


def _barycenter_table(problem: Problem, masses: Floats) -> Floats:
    """On a point cloud, each row is a point and then its mass."""
    return np.c_[problem.cost.y, masses] if isinstance(problem.cost, PointCloud) else masses


def barycenter(options: Namespace) -> int:
    """Write the barycenter of your images, volumes, histograms or point clouds."""
    with _output.notes_if_sound():
        request = _request(options, "barycenter")
        suffixes = [".csv", ".npy"] if options.points else list(writers.MOST_AXES)
        writers.check_target(options.out, request.paths, suffixes)
        problem = inputs.build(request)
        writers.check_axes(options.out, formulation_of(problem).measures[0].ndim)
    result = _solve(problem, options)
    print(result)
    if result.barycenter is not None and result.status != "failed":
        writers.write_masses(
            options.out, _barycenter_table(problem, result.barycenter), options.invert
        )
        print(f"wrote {options.out}")
    return 0 if result.converged else _output.NOT_CONVERGED


def transport(options: Namespace) -> int:
    """Solve the transport from one of your files to another."""
    with _output.notes_if_sound():
        request = _request(options, "transport")
        problem = inputs.build(request)
        if options.out:
            writers.check_target(options.out, request.paths, list(writers.MOST_AXES))
            entries = float(np.prod(formulation_of(problem).geometry.shape, dtype=float))
            machine.require_memory(24 * entries, "the plan", "leave --out out")
    result = _solve(problem, options)
    if options.json:
        print(json.dumps(result.to_dict(), allow_nan=False))
    else:
        print(result)
        if result.transport_cost is not None:
            print(f"  {'cost':<10} {result.transport_cost:.9g}")
    if options.out and result.transport_cost is not None:
        writers.write_masses(options.out, result.plan())
    return 0 if result.converged else _output.NOT_CONVERGED


def _frame_weights(images: int, frames: int) -> Sequence[Floats]:
    """From each image to the next, at an even pace."""
    return [
        np.maximum(1 - np.abs(np.arange(images) - t), 0) for t in np.linspace(0, images - 1, frames)
    ]


def interpolate(options: Namespace) -> int:
    """Morph one image into the next, as a strip or an animated GIF."""
    with _output.notes_if_sound():
        request = _request(options, "barycenter")
        writers.check_target(options.out, request.paths, [".png", ".gif", ".npy"])
        whole = inputs.build(request)
        assert isinstance(whole, Barycenter) and isinstance(whole.cost, Grid)
        if len(whole.measures) < 2 or not 2 <= options.frames <= MOST_FRAMES:
            raise ValueError(
                f"interpolate needs at least two images, and 2 to {MOST_FRAMES} frames"
            )
        if len(whole.cost.shape) != 2 and options.out.suffix.lower() != ".npy":
            raise ValueError(f"{options.out}: only images can be drawn; write .npy instead")
        machine.require_memory(
            24.0 * options.frames * whole.measures[0].size, "this", "ask for fewer frames"
        )
    frames, result, passes, converged = [], None, 0.0, True
    for weights in _frame_weights(len(whole.measures), options.frames):
        problem = type(whole)(whole.measures, whole.cost, eta=whole.eta, weights=weights)
        # Only a frame between the same two images has potentials worth starting from.
        is_alike = result is not None and np.array_equal(
            formulation_of(result.problem).weights > 0, weights > 0
        )
        result = _solve(problem, options, result if is_alike else None)
        if result.barycenter is None:
            return _output.NOT_CONVERGED
        frames.append(result.barycenter)
        passes, converged = passes + (result.passes or 0), converged and result.converged
    writers.write_frames(options.out, frames, options.invert)
    print(
        f"wrote {options.out}: {len(frames)} frames at eta {whole.eta:.4g}, in {passes:.0f} passes"
    )
    return 0 if converged else _output.NOT_CONVERGED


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
    for name in families.names():
        try:
            summary = (families.find(name)[0].__doc__ or "").strip().partition("\n")[0]
        except ValueError as error:
            summary = str(error)
        print(f"  {name:<20} {summary}")
    print(f"vector path: {simd.current_path()} (this CPU has {', '.join(simd.available_paths())})")
    print(
        f"threads: {machine.resolve_threads(None)}"
        + ("" if simd.HAS_OPENMP else " (built without OpenMP)")
    )
    return 0
