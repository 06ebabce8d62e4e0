"""Named problem families. A family is a function of keyword options that returns a problem."""

import inspect
from collections.abc import Callable
from typing import Any

from bench_ot._bench.families import dotmark, graphs, mnist, surfaces, synthetic, unequal
from bench_ot._bench.families.suite import frozen
from bench_ot._problems.problem import Problem
from bench_ot._support import plugins
from bench_ot._support.arrays import integer

Family = Callable[..., Problem]

ENTRY_POINTS = "bench_ot.families"
BUILT_IN: dict[str, Family] = {
    "gaussians": synthetic.gaussians,
    "random-gaussians": synthetic.random_gaussians,
    "shapes": synthetic.shapes,
    "volumes": synthetic.volumes,
    "sphere-bumps": surfaces.sphere_bumps,
    "roads": graphs.roads,
    "road-bumps": graphs.road_bumps,
    "mnist": mnist.mnist,
    "dotmark": dotmark.dotmark,
    "dotmark-pair": dotmark.dotmark_pair,
    "squares": synthetic.squares,
    "clouds": synthetic.clouds,
    "samples": synthetic.samples,
    "free-support": synthetic.free_support,
    "random-costs": synthetic.random_costs,
    "sparse-costs": synthetic.sparse_costs,
    "outliers": unequal.outliers,
    "partial-clouds": unequal.partial_clouds,
    "partial-shapes": unequal.partial_shapes,
    "unequal-shapes": unequal.unequal_shapes,
    "suite": frozen.suite,
}


def names() -> list[str]:
    return list(BUILT_IN | plugins.entry_points(ENTRY_POINTS))


def find(text: str) -> tuple[Family, dict[str, Any]]:
    """Returns the family and the options in "name:options" or "module:function:options"."""
    family, options = plugins.find(text, "family", BUILT_IN, ENTRY_POINTS)
    if not callable(family):
        raise ValueError(f"{text!r} is not a family: it must be a function that returns a problem")
    return family, options


def takes(family: Family, option: str) -> bool:
    parameters = inspect.signature(family).parameters
    return option in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def checked(text: str, options: dict[str, Any]) -> tuple[Family, dict[str, Any]]:
    """Returns the family and its checked options. `options` override those in the text."""
    family, written = find(text)
    options, name = written | options, text.partition(":")[0]
    types = {option: None for option in options if takes(family, option)}
    types |= {option: p.annotation for option, p in inspect.signature(family).parameters.items()}
    options = plugins.typed_options(options, types, name)
    for option in ("size", "inputs", "dimension", "support", "seed"):
        if option in options:
            integer(options[option], f"{name}'s {option}", minimum=int(option != "seed"))
    return family, options


def make(text: str, options: dict[str, Any]) -> Problem:
    family, options = checked(text, options)
    problem = family(**options)
    if not isinstance(problem, Problem):
        raise ValueError(f"the family {text!r} returned {type(problem).__name__}, not a problem")
    return problem
