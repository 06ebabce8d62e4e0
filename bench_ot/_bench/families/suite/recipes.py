"""Builds problems from the sources' integers, with costs that range over about 1.

All sums are of integers, and the rest is single divisions and square roots, which IEEE 754 rounds
in one way. A `Statement` therefore has the same bits on every machine.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_ot._bench.families.suite.stream import Integers, Stream
from bench_ot._geometry.clouds.point_cloud import PointCloud
from bench_ot._geometry.grids.grid import Grid
from bench_ot._problems.problem import Problem, stated
from bench_ot._support.files import digest_of

Source = Callable[[Stream, int, int], Integers]
UNIT_SAMPLE = 256  # points of each cloud, whose largest squared distance becomes 1
RANDOM_LEVELS = 2**20


@dataclass(frozen=True)
class Statement:
    """A problem's raw arguments. Their fingerprint does not depend on how a release stores them."""

    kind: str
    arguments: dict[str, Any]
    cost: Any  # a matrix, the arguments of a Grid or a PointCloud, or a list of those

    def fingerprint(self, eta: float) -> str:
        return digest_of([self.kind, eta, self.arguments, self.cost])[:16]

    def problem(self, eta: float) -> Problem:
        return stated(self.kind, _cost(self.cost), self.arguments | {"eta": eta})


Recipe = Callable[[Stream], Statement]


def _cost(given: Any) -> Any:
    if isinstance(given, list):
        return [_cost(each) for each in given]
    if isinstance(given, dict):
        return Grid(**given) if "shape" in given else PointCloud(**given)
    return given


def balanced(masses: list[Any], cost: Any) -> Statement:
    """States transport between two measures, or the barycenter of more."""
    shares = [measure / measure.sum() for measure in masses]
    if len(masses) == 2:
        return Statement("transport", dict(zip("ab", shares, strict=True)), cost)
    return Statement("barycenter", {"measures": shares}, cost)


def _squared_distances(x: Integers, y: Integers) -> Integers:
    # Integers below 2^53 add up exactly in any order.
    products = (x.astype(np.float64) @ y.T.astype(np.float64)).astype(np.int64)
    return (x**2).sum(axis=1)[:, None] + (y**2).sum(axis=1) - 2 * products


def grid_of(shape: tuple[int, ...], metric: str = "sqeuclidean") -> dict[str, Any]:
    longest = sum(shape) - len(shape) if metric == "cityblock" else max(shape) - 1
    return {"shape": shape, "metric": metric, "spacing": 1 / longest}


def _matrix_of(shape: tuple[int, ...], metric: str) -> Any:
    cells = np.indices(shape).reshape(len(shape), -1).T
    squares = _squared_distances(cells, cells)
    costs = np.sqrt(squares) if metric == "euclidean" else squares
    return costs / costs.max()


def on_grid(source: Source, count: int, side: int, metric: str = "sqeuclidean") -> Recipe:
    def recipe(stream: Stream) -> Statement:
        images = source(stream, count, side)
        return balanced(list(images), grid_of(images.shape[1:], metric))

    return recipe


def on_matrix(source: Source, count: int, side: int, metric: str = "sqeuclidean") -> Recipe:
    """Gives the grid's cost as a dense matrix, so that no solver can use its structure."""

    def recipe(stream: Stream) -> Statement:
        images = source(stream, count, side)
        return balanced(list(images.reshape(count, -1)), _matrix_of(images.shape[1:], metric))

    return recipe


def random_costs(count: int, size: int) -> Recipe:
    def recipe(stream: Stream) -> Statement:
        costs = stream.below(RANDOM_LEVELS, 1 if count == 2 else count, size, size) / RANDOM_LEVELS
        masses = 200 + stream.below(800, count, size)
        return balanced(list(masses), costs[0] if count == 2 else list(costs))

    return recipe


def _clouds(samples: Integers, targets: Integers) -> list[dict[str, Any]]:
    farthest = max(
        _squared_distances(x[:UNIT_SAMPLE], targets[:UNIT_SAMPLE]).max() for x in samples
    )
    unit = math.sqrt(farthest)
    return [{"x": x / unit, "y": targets / unit, "metric": "sqeuclidean"} for x in samples]


def between(source: Source, n: int, k: int = 0, *, as_matrix: bool = False) -> Recipe:
    """States transport from one sample to another, which may be smaller."""

    def recipe(stream: Stream) -> Statement:
        x, y = source(stream, 2, n)
        y = y[: k or n]
        if as_matrix:
            squares = _squared_distances(x, y)
            cost = squares / squares.max()
        else:
            [cost] = _clouds(x[None], y)
        return balanced([np.ones(len(points), np.int64) for points in (x, y)], cost)

    return recipe


def onto_support(source: Source, count: int, n: int, k: int) -> Recipe:
    """States the barycenter of samples, on points that are midpoints of two of theirs."""

    def recipe(stream: Stream) -> Statement:
        samples = source(stream, count, n)
        ends = samples.reshape(count * n, -1)[stream.below(count * n, 2, k)]
        costs = _clouds(2 * samples, ends.sum(axis=0))
        return balanced([np.ones(n, np.int64)] * count, costs)

    return recipe


def unbalanced(of: Recipe, rho: float, growth: float = 1.25) -> Recipe:
    """Makes a recipe unbalanced, with its last measure heavier than the others."""

    def recipe(stream: Stream) -> Statement:
        given = of(stream)
        if given.kind == "transport":
            kind, masses = "unbalanced", given.arguments | {"b": growth * given.arguments["b"]}
        else:
            *others, last = given.arguments["measures"]
            kind, masses = "unbalanced-barycenter", {"measures": [*others, growth * last]}
        return Statement(kind, masses | {"rho": rho}, given.cost)

    return recipe


def in_part(of: Recipe, mass: float) -> Recipe:
    def recipe(stream: Stream) -> Statement:
        given = of(stream)
        arguments = given.arguments | {"mass": mass}
        return dataclasses.replace(given, kind="partial", arguments=arguments)

    return recipe
