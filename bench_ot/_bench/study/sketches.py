"""Sketches: small copies of a problem and its answer, for drawing. docs/studies.md lists them.

Their size is bounded, and making them takes a few passes and no array of n x k.
"""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from bench_ot._bench.study.domain import Domain, Sides
from bench_ot._engine.outcome import Outcome
from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._io.meshes.canvas import Canvas
from bench_ot._plans.base import Plans
from bench_ot._plans.sparse import SparsePlans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.reduction import Reduced
from bench_ot._problems.unequal_mass import UnequalMass
from bench_ot._support.arrays import Floats, Indices

Packed = dict[str, Any]

MOST_INPUTS, LONGEST_SIDE, LONGEST_CURVE = 12, 128, 2048
POINT_CELLS, PLAN_CELLS, ARROW_CELLS = 40, 64, 12
MOST_POINTS, MOST_ARROWS, LINE_CELLS = 500, 60, 100
MOST_PLAN_VALUES = 2**24  # in the array that a plan is applied to


def pack(array: Floats, dtype: str) -> Packed:
    data = base64.b64encode(array.astype(dtype).tobytes()).decode()
    return {"shape": array.shape, "dtype": dtype, "base64": data}


def values(packed: Packed) -> Floats:
    flat = np.frombuffer(base64.b64decode(packed["base64"]), packed["dtype"])
    return flat.astype(np.float64).reshape(packed["shape"])


def unpack(packed: Packed) -> Floats:
    """Returns a picture's masses, scaled to a total of 1."""
    masses = values(packed)
    return masses / (masses.sum() or 1.0)


def _shrunk(image: Floats, axis: int, side: int) -> Floats:
    """Gives each new cell the mass of the interval that it covers, in linear time."""
    if side == (old := image.shape[axis]):
        return image
    image, edges = np.moveaxis(image, axis, -1), np.linspace(0, old, side + 1)
    cells = np.minimum(edges.astype(int), old - 1)
    below = np.cumsum(image, axis=-1)[..., cells] - (cells + 1 - edges) * image[..., cells]
    return np.moveaxis(np.diff(below).clip(0), -1, axis)


def _picture(masses: Floats, sides: Sides) -> Floats:
    """Returns a curve or an image of bounded size. A volume is summed along its first axis."""
    image = masses.reshape(sides).sum(axis=tuple(range(max(len(sides) - 2, 0))))
    shrink = min(1.0, (LONGEST_CURVE if image.ndim == 1 else LONGEST_SIDE) / max(image.shape))
    for axis, side in enumerate(image.shape):
        image = _shrunk(image, axis, max(round(side * shrink), 1))
    return image


def _binned(points: Floats, masses: Floats) -> Floats:
    """Returns a histogram of the points' masses over a square, or an interval, around them."""
    scaled = points - (points.min(axis=0) + points.max(axis=0)) / 2
    scaled /= np.abs(scaled).max() or 1.0
    image = np.histogramdd(scaled, POINT_CELLS, [(-1, 1)] * scaled.shape[1], weights=masses)[0]
    return image.T[::-1] if image.ndim == 2 else image


def _sample(masses: Floats, most: int) -> Indices:
    """Returns the points that have mass, or if they are too many a fixed sample drawn by mass."""
    if len(held := np.flatnonzero(masses > 0)) <= most:
        return held
    keys = np.log(np.random.default_rng(0).exponential(size=len(masses))[held])
    return np.sort(held[np.argpartition(keys - np.log(masses[held]), most)[:most]])


def _cloud(points: Floats, masses: Floats) -> Packed:
    chosen = _sample(masses.ravel(), MOST_POINTS)
    return pack(np.column_stack([points[chosen], masses.ravel()[chosen]]), "<f8")


def _measure(formulation: Formulation, domain: Domain, masses: Floats, index: int | None) -> Floats:
    if formulation.outer:
        return _binned(domain.points(index), masses)
    return _picture(masses, domain.sides(masses.size, index or 0))


def _in_bytes(picture: Floats) -> Packed:
    return pack(np.round(255 * (picture / (picture.max() or 1.0))), "u1")


def of_problem(problem: Problem, shapes: Sequence[Sides] = ()) -> dict[str, Any]:
    """Sketches a barycenter's inputs, or a source and a target."""
    formulation = formulation_of(problem)
    domain, is_pair = Domain(formulation, shapes), not formulation.has_barycenter
    given = formulation.given_masses if is_pair else formulation.measures[:MOST_INPUTS]
    found: dict[str, Any] = {
        "inputs": [_in_bytes(_measure(formulation, domain, x, a)) for a, x in enumerate(given)]
    }
    if domain.is_cloud:
        points = (domain.points(None if is_pair and a else a) for a in range(len(given)))
        found["clouds"] = list(map(_cloud, points, given))
    if canvas := domain.canvas:
        found["shading"] = pack(np.round(255 * canvas.shading), "u1")
        found["painted"] = [_in_bytes(canvas.painted(masses)) for masses in given]
        found["canvas"] = formulation.geometry.kind
    return found


def barycenter(outcome: Outcome, shapes: Sequence[Sides] = ()) -> Floats | None:
    if outcome.score is None or (masses := outcome.barycenter) is None:
        return None
    formulation = outcome.score.formulation
    return _measure(formulation, Domain(formulation, shapes), masses, None)


def _cloud_map(domain: Domain, reduced: Reduced, plans: Plans) -> Floats:
    moved, sources = plans.rows[0], np.zeros(len(domain.points(0)))
    sources[reduced.rows] = reduced.mu[0]
    chosen = np.flatnonzero(np.isin(reduced.rows, _sample(sources, MOST_ARROWS)) & (moved > 0))
    ends = domain.images(reduced, plans, chosen)
    return np.column_stack([domain.points(0)[reduced.rows[chosen]], ends, moved[chosen]])


def _by_blocks(starts: Floats, ends: Floats, moved: Floats) -> Floats:
    """Returns an arrow for each block of the unit square, from its centre of mass to its mean end.

    `ends` are multiplied by the masses `moved` already.
    """
    count = ARROW_CELLS if starts.shape[1] > 1 else LINE_CELLS
    blocks = (starts * count).astype(int) @ count ** np.arange(starts.shape[1])
    sums = np.column_stack([np.bincount(blocks, x) for x in (*(starts.T * moved), *ends.T, moved)])
    sums = sums[sums[:, -1] > 0]
    return np.column_stack([sums[:, :-1] / sums[:, -1:], sums[:, -1] / (moved.sum() or 1.0)])


def _grid_map(sides: Sides, reduced: Reduced, plans: Plans) -> Floats:
    def places(points: Indices) -> Floats:
        cells = np.column_stack(np.unravel_index(points, sides)[-2:])
        return ((cells + 0.5) / sides[-2:])[:, ::-1]

    ends = plans.apply(0, np.ascontiguousarray(places(reduced.columns)))
    return _by_blocks(places(reduced.rows), ends, plans.rows[0])


def _canvas_map(canvas: Canvas, reduced: Reduced, plans: Plans) -> Floats:
    """An arrow stays in the view in which it starts."""
    views, rows = canvas.views[reduced.rows], np.arange(reduced.n)
    ends = plans.apply(0, np.hstack(list(canvas.places[:, reduced.columns])))
    starts = canvas.places[views, reduced.rows]
    return _by_blocks(starts, ends.reshape(reduced.n, -1, 2)[rows, views], plans.rows[0])


def _coarse_plan(formulation: Formulation, plans: Plans) -> Floats:
    """Sums the plan over blocks of rows and columns."""
    (n, k), reduced = formulation.geometry.shape, formulation.reduced
    is_sparse = isinstance(plans, SparsePlans) or isinstance(formulation.geometry, HasSparseRows)
    cells = PLAN_CELLS if is_sparse else min(PLAN_CELLS, max(MOST_PLAN_VALUES // max(n, k), 2))
    coarse = np.zeros((min(n, cells), min(k, cells)))
    rows, columns = reduced.rows * coarse.shape[0] // n, reduced.columns * coarse.shape[1] // k
    if is_sparse:
        i, j, masses = plans.sparse(0)
        np.add.at(coarse, (rows[i], columns[j]), masses)
    else:
        np.add.at(coarse, rows, plans.apply(0, np.eye(coarse.shape[1])[columns]))
    return coarse.clip(0)


def of_barycenter(outcome: Outcome, shapes: Sequence[Sides] = ()) -> dict[str, Any]:
    picture = barycenter(outcome, shapes)
    return {"barycenter": None if picture is None else pack(picture, "<f8")}


def of_answer(outcome: Outcome, shapes: Sequence[Sides] = ()) -> dict[str, Any]:
    """Returns whichever apply of `transport_cost`, `moved`, and a picture of the answer."""
    if (score := outcome.score) is None:
        return {}
    formulation, found = score.formulation, dict[str, Any]()
    domain, reduced = Domain(formulation, shapes), formulation.reduced
    if domain.is_cloud and (masses := outcome.barycenter) is not None:
        found["cloud"] = _cloud(domain.points(None), masses)
    if domain.canvas and (masses := outcome.barycenter) is not None:
        found["painted"] = _in_bytes(domain.canvas.painted(masses))
    if (plans := score.feasible if formulation.is_exact else score.plans) is None:
        return found
    found["transport_cost"] = formulation.transport_cost(plans)
    if formulation.has_barycenter:
        return found
    if isinstance(formulation, UnequalMass):
        found["moved"] = float(formulation.lifted_plans(plans).rows.sum())
    if domain.is_cloud:
        return found | {"map": pack(_cloud_map(domain, reduced, plans), "<f8")}
    if domain.canvas:
        return found | {"map": pack(_canvas_map(domain.canvas, reduced, plans), "<f4")}
    if sides := domain.common_sides:
        return found | {"map": pack(_grid_map(sides, reduced, plans), "<f4")}
    return found | {"plan": _in_bytes(_coarse_plan(formulation, plans))}
