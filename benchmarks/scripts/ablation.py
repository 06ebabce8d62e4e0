"""Turns each of `auto`'s parts and rules off in turn, and prints what that costs.

    python -m benchmarks.scripts.ablation [--seed N] [words in the names of parts ...]

No test, training set or suite uses these instances, and another seed draws others. A part is run on
the kinds of input that it was made for. Each cell has the figure with the part, then without it.
"""

import argparse
import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.ndimage import gaussian_filter

import bench_ot as bo
from bench_ot._support.arrays import Floats
from benchmarks.scripts.manual import figure, markdown

Rng = np.random.Generator
SHAPES = "uniform", "skewed", "overlapping", "separated"
STYLES = "smooth", "rough", "blobs"
LIMITS = {"threads": 1, "max_passes": 3000}


class Case(NamedTuple):
    problem: Any
    options: dict[str, Any] = {}
    is_right: Callable[[bo.Result], bool] = lambda result: True


def clouds(rng: Rng, shape: str, sizes: tuple[int, ...], dimension: int) -> list[Floats]:
    """They are scaled so that a squared distance is about 1."""
    if shape == "uniform":
        found = [rng.random((size, dimension)) + 0.2 * rng.random(dimension) for size in sizes]
    elif shape == "skewed":
        found = [rng.lognormal(0, rng.uniform(0.4, 0.8), (size, dimension)) for size in sizes]
    else:
        centres, width = rng.random((7, dimension)), 0.1 if shape == "overlapping" else 0.015
        found = [rng.normal(centres[rng.integers(7, size=size)], width) for size in sizes]
    scale = np.sqrt(2 * np.concatenate(found).var(axis=0).sum())
    return [points / scale for points in found]


def picture(rng: Rng, style: str, sides: tuple[int, ...]) -> Floats:
    noise = rng.normal(size=sides)
    field = gaussian_filter(noise, np.divide(sides, 9))
    field = (field - field.mean()) / field.std()
    masses = {
        "smooth": np.exp(1.5 * field),
        "rough": np.exp(noise + field / 2),
        "blobs": field > np.quantile(field, 0.8),
    }[style]
    return masses / masses.sum()


def uneven_masses(rng: Rng, size: int, spread: float) -> Floats:
    masses = np.exp(spread * rng.normal(size=size))
    return masses / masses.sum()


def transport(points: list[Floats], eta: float) -> bo.Transport:
    return bo.Transport(None, None, bo.PointCloud(*points), eta=eta)


def barycenter(points: list[Floats], eta: float) -> bo.Barycenter:
    *samples, support = points
    costs = [bo.PointCloud(x, support) for x in samples]
    return bo.Barycenter([np.ones(len(x)) for x in samples], costs, eta=eta)


def grids(rng: Rng) -> Iterator[Case]:
    for sides, style, eta in product([(45, 37), (13, 17, 11), (530,)], STYLES, (0.2, 1e-2, 1e-3)):
        masses = [picture(rng, style, sides) for _ in range(3)]
        yield Case(bo.Transport(*masses[:2], bo.Grid(sides), eta=eta))
        yield Case(bo.Barycenter(masses, bo.Grid(sides), eta=eta))


def medium_clouds(rng: Rng) -> Iterator[Case]:
    for shape, dimension, eta in product(SHAPES, (2, 40), (3e-2, 2e-3)):
        yield Case(transport(clouds(rng, shape, (730, 610), dimension), eta))
        yield Case(barycenter(clouds(rng, shape, (650, 650, 650, 45), dimension), eta))


def random_costs(rng: Rng) -> Iterator[Case]:
    for size, eta in product((340, 910), (2e-2, 8e-3, 4e-3, 1e-3)):
        yield Case(bo.Transport(None, None, rng.random((size, size + 30)), eta=eta))


def small_clouds(rng: Rng) -> Iterator[Case]:
    for shape, size, eta in product(SHAPES, (14, 90), (5e-2, 2e-3)):
        yield Case(transport(clouds(rng, shape, (size, size + 7), 4), eta))


def large_clouds(rng: Rng) -> Iterator[Case]:
    for shape, (dimension, eta) in product(SHAPES[::2], [(1, 1e-3), (2, 6e-3), (3, 6e-2)]):
        yield Case(transport(clouds(rng, shape, (9000, 7000), dimension), eta), {"tol": 1e-5})


def very_large_clouds(rng: Rng) -> Iterator[Case]:
    for shape, (dimension, eta) in product(SHAPES[::2], [(1, 1e-3), (2, 6e-3)]):
        yield Case(transport(clouds(rng, shape, (90_000, 70_000), dimension), eta), {"tol": 1e-5})


def clusters(rng: Rng) -> Iterator[Case]:
    for shape, (dimension, eta) in product(SHAPES[1:], [(5, 1e-2), (40, 5e-3)]):
        yield Case(transport(clouds(rng, shape, (3900, 3700), dimension), eta))


def large_clusters(rng: Rng) -> Iterator[Case]:
    for shape, (dimension, eta) in product(SHAPES[2:], [(1, 1e-3), (2, 5e-3)]):
        yield Case(transport(clouds(rng, shape, (39000, 37000), dimension), eta), {"tol": 1e-5})


def tall_samples(rng: Rng) -> Iterator[Case]:
    for dimension, eta in (8, 0.4), (2, 3e-3), (6, 1e-2), (8, 5e-5):
        points = clouds(rng, "uniform", (19_000, 19_000, 19_000, 37), dimension)
        yield Case(barycenter(points, eta), {"tol": 1e-4})


def tiny_eta(rng: Rng) -> Iterator[Case]:
    for shape, spread, eta in product(SHAPES, (0.3, 30), (1e-5, 1e-7)):
        cost = bo.PointCloud(*clouds(rng, shape, (33, 27), 2))
        masses, weights = [uneven_masses(rng, 33, spread) for _ in range(3)], rng.random(3) ** 3
        yield Case(bo.Barycenter(masses, cost, eta=eta, weights=weights))
        yield Case(bo.UnbalancedBarycenter(masses, cost, eta=eta, rho=1, weights=weights))


def unequal_masses(rng: Rng) -> Iterator[Case]:
    for style, rho, eta in product(STYLES, (3e-3, 0.3, 300), (1e-2, 1e-3)):
        masses = [rng.uniform(0.7, 1.4) * picture(rng, style, (31, 26)) for _ in range(3)]
        yield Case(bo.UnbalancedTransport(*masses[:2], bo.Grid((31, 26)), eta=eta, rho=rho))
        yield Case(bo.UnbalancedBarycenter(masses, bo.Grid((31, 26)), eta=eta, rho=rho))


def onto_itself(rng: Rng) -> Iterator[Case]:
    for shape, eta in product(SHAPES, (5e-2, 2e-3)):
        yield Case(transport(clouds(rng, shape, (870,), 5), eta))


def warm_starts(rng: Rng) -> Iterator[Case]:
    for shape, eta in product(SHAPES, (5e-3, 1e-3)):
        x, y = clouds(rng, shape, (560, 640), 5)
        start = bo.solve(transport([rng.normal(x, 2e-3), y], eta), **LIMITS)
        yield Case(transport([x, y], eta), {"init": start})


def debiased(rng: Rng) -> Iterator[Case]:
    """The barycenter of two shifts of a picture is the picture between them."""
    for style, eta in product(STYLES, (2e-2, 2e-3, 1e-5)):
        grid, middle = bo.Grid((21, 27)), np.pad(picture(rng, style, (11, 13)), [(5, 5), (7, 7)])
        shifts = [np.roll(middle, (4 * sign, 6 * sign), (0, 1)) for sign in (-1, 1)]
        yield Case(
            bo.DebiasedBarycenter(shifts, grid, eta=eta),
            {"tol": 1e-4},
            lambda result, middle=middle: np.abs(result.barycenter - middle).sum() < 2e-3,
        )
        unrelated = [picture(rng, style, (21, 27)) for _ in range(2)]
        yield Case(bo.DebiasedBarycenter(unrelated, grid, eta=eta), {"tol": 1e-4})


def light_points(rng: Rng) -> Iterator[Case]:
    """The map onto a shifted copy of a measure is the map onto the measure itself, shifted."""
    for size, spread, eta in product((23, 150, 430), (4, 8), (3e-2, 3e-3)):
        [x], masses = clouds(rng, "uniform", (size,), 2), uneven_masses(rng, size, spread)
        fixed, moved = (
            bo.Transport(masses, masses, bo.PointCloud(x, x + shift), eta=eta) for shift in (0, 0.4)
        )
        right = bo.solve(fixed, **LIMITS).barycentric_map() + 0.4
        yield Case(
            moved, {}, lambda result, y=right: abs(result.barycentric_map() - y).max() < 4e-3
        )


def free_supports(rng: Rng) -> Iterator[Case]:
    for shape, eta in product(SHAPES[:3], (0.1, 0.02)):
        points = clouds(rng, shape, (140, 90, 110), 2)
        yield Case(bo.FreeBarycenter(points, size=13, eta=eta), {"tol": 1e-4})


def tight_gaps(rng: Rng) -> Iterator[Case]:
    for shape in SHAPES[:2]:
        yield Case(transport(clouds(rng, shape, (1100, 900), 6), 0), {"gap": 1e-4})


def returning(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


Kind = Callable[[Rng], Iterator[Case]]
# Each part, its instances, and how it is turned off: by an option of `auto`, or by replacing
# names of the package. A name without a dot is in policy.py.
MODELLING = "_geometry.operators.modelling."
AUTO = "_solvers.auto."
PARTS: list[tuple[str, Kind, str | dict[str, Any]]] = [
    ("hand-over to exact", tight_gaps, {"TRANSPORT_CROSSING": (0, 0)}),
    ("L-BFGS on a support", free_supports, {"SUPPORT_MEMORY": 0}),
    ("small kernel", small_clouds, "compiled"),
    ("symmetric steps", onto_itself, "symmetric"),
    ("sharp start", debiased, {AUTO + "sharp_start.applies": returning(False)}),
    ("sharp start: fine steps", debiased, {"SHARP_STEPS": 0}),
    ("momentum", debiased, {"momentum": returning(0)}),
    ("sampling", tall_samples, "sampling"),
    ("sampling: split rows", tall_samples, {"SPLIT_ROWS": 0}),
    ("coarse start: bins", very_large_clouds, {AUTO + "coarse_start._from_bins": returning(None)}),
    (
        "coarse start: rough sweeps",
        large_clouds,
        {"_geometry.operators.by_least_work.ROUGH_GAIN": math.inf},
    ),
    ("opening steps", random_costs, {"FAST_RATE": 0}),
    ("opening steps: beside coarse", grids, {"FASTER_RATE": 0.7}),
    ("eta-scaling", medium_clouds, {"FIRST_ETA": 0}),
    ("eta-scaling: not if warm", warm_starts, {"WARM_ENOUGH": 0}),
    ("eta-scaling: not if well mixed", random_costs, {"WELL_MIXED_STEPS": math.inf}),
    ("eta-scaling: rougher with coarse", grids, {"COARSE_STAGE_TOL": 0.01}),
    ("Anderson", grids, "anderson"),
    ("Anderson: second chance", medium_clouds, {"SECOND_CHANCE": 0}),
    ("coarse correction", grids, "coarse"),
    ("coarse correction: soft marginals", unequal_masses, "coarse"),
    ("coarse correction: retreat", grids, {"COARSE_RETREAT": 1}),
    ("Newton", medium_clouds, "newton"),
    ("Newton: only when near", medium_clouds, {"NEWTON_BELOW": math.inf}),
    ("Newton: wait", grids, {"newton_wait": returning(0)}),
    ("Newton: short rows", medium_clouds, {"NEWTON_ROW_SHARE": 1}),
    ("Newton: denser Hessians", medium_clouds, {"newton_row_entries": returning(30)}),
    ("Newton: longest step", medium_clouds, {"NEWTON_LONGEST_STEP": math.inf}),
    ("slow modes", large_clusters, {"samples_slow_modes": returning(False)}),
    ("model", clusters, "model"),
    ("model: samples", clusters, {"SAMPLED_FROM": math.inf}),
    ("model: mixing", clusters, {"MODEL_MIXED_BELOW": 0}),
    ("model: lists", clusters, {MODELLING + "LEAST_TOP": 1, MODELLING + "COLUMN_SHARE": math.inf}),
    ("model: others first", large_clouds, {"wait_for_models": returning((0, 0))}),
    ("clipping", tiny_eta, {AUTO + "safeguard.clipped": lambda task, v, state: v}),
    ("restart", tiny_eta, {"patience_before_restart": returning(math.inf)}),
    ("restart: checked prediction", tiny_eta, {"POOR_PREDICTION": math.inf}),
    (
        "trust region",
        tiny_eta,
        {"TRUSTED_AT_ONCE": 0, AUTO + "trust_region.steps": lambda task, state: iter([state])},
    ),
    (
        "pointwise Newton",
        light_points,
        {"_engine.refinement._Refinement.by_pointwise_newton": returning(False)},
    ),
]


def measured(cases: list[Case], solver: str = "auto") -> Floats:
    """A row for each case: its passes, its CPU seconds, and whether it converged and is right."""
    rows = []
    for case in cases:
        started = time.process_time()
        result = bo.solve(case.problem, solver, **LIMITS, **case.options)
        is_solved = result.converged and case.is_right(result)
        rows.append((result.passes, time.process_time() - started, is_solved))
    return np.array(rows, dtype=np.float64)


@functools.cache
def baseline(kind: Kind, seed: int) -> tuple[list[Case], Floats]:
    cases = list(kind(np.random.default_rng([seed, *kind.__name__.encode()])))
    measured(cases[:1])  # so that imports are not timed
    return cases, measured(cases)


@contextlib.contextmanager
def turned_off(switch: str | dict[str, Any]) -> Iterator[str]:
    """Gives the solver to run meanwhile."""
    if isinstance(switch, str):
        yield f"auto:{switch}=off"
        return
    with contextlib.ExitStack() as patches:
        for name, value in switch.items():
            place = name if "." in name else f"{AUTO}policy.{name}"
            patches.enter_context(mock.patch(f"bench_ot.{place}", value))
        yield "auto"


def main() -> None:
    parser = argparse.ArgumentParser(description="Turns each of auto's parts off in turn.")
    parser.add_argument("words", nargs="*", default=[""], help="in the names of the parts to run")
    parser.add_argument("--seed", type=int, default=7100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bo.ConvergenceWarning)
    columns = [
        "part",
        "instances",
        "passes",
        "CPU seconds",
        "solved",
        "passes, where it helps most",
    ]
    print(markdown(columns, []))
    for part, kind, switch in PARTS:
        if any(word in part for word in arguments.words):
            cases, on = baseline(kind, arguments.seed)
            with turned_off(switch) as solver:
                off = measured(cases, solver)
            best = (off[:, 0] / on[:, 0]).argmax()
            pairs = *zip(on.sum(axis=0), off.sum(axis=0), strict=True), (on[best, 0], off[best, 0])
            cells = [" / ".join(map(figure, pair)) for pair in pairs]
            instances = f"{len(cases)} {kind.__name__.replace('_', ' ')}"
            print("|", " | ".join([part, instances, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
