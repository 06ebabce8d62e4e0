"""Turns a user's files into a problem."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._data import readers, sparse_matrices
from bench_ot._data.nifti import Placement
from bench_ot._data.readers import Item, Reading
from bench_ot._data.relaxation import Relaxation
from bench_ot._geometry.cloud import PointCloud
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.grid import Grid
from bench_ot._problems.free import FreeBarycenter
from bench_ot._problems.problem import KINDS, Problem
from bench_ot._problems.transport import MASS_TOLERANCE
from bench_ot._support.arrays import Floats, number
from bench_ot._support.files import PathLike

DEFAULT_ETA = 1e-3  # of the cost's range


@dataclass(frozen=True)
class Request:
    """Everything that the user said about the problem. `kind` is a formulation's."""

    files: Sequence[PathLike]
    kind: str = "barycenter"
    reading: Reading = field(default_factory=Reading)
    metric: str = "sqeuclidean"
    eta: float | None = None
    blur: float | None = None
    weights: Sequence[float] | None = None
    cost: PathLike | None = None
    support: PathLike | None = None
    size: int | None = None  # of a free support
    relaxation: Relaxation = field(default_factory=Relaxation)

    @property
    def is_pair(self) -> bool:
        """Whether the files are a source and a target."""
        return not KINDS[self.kind].formulation.has_barycenter

    @property
    def paths(self) -> list[PathLike]:
        return [*self.files, *filter(None, [self.cost, self.support])]


def _size(item: Item) -> str:
    return " x ".join(map(str, item.values.shape))


def as_masses(items: list[Item]) -> list[Item]:
    for item in items:
        if not item.values.any():
            raise ValueError(f"{item.name}: it is empty: all its masses are zero")
    # One row or one column is a histogram.
    return [
        Item(i.name, i.values.ravel())
        if max(i.values.shape) == i.values.size and not i.placement
        else i
        for i in items
    ]


def placement_of(items: Sequence[Item]) -> Placement | None:
    return next((item.placement for item in items if item.placement), None)


def _placed_like(item: Item, common: Placement | None) -> Item:
    if common is None or item.placement is None:
        return item
    values, own = item.placement.turned_like(common, item.values)
    if not np.allclose(own.spacing, common.spacing, rtol=1e-4, atol=0):
        sizes = (" x ".join(f"{step:g}" for step in each.spacing) for each in (own, common))
        raise ValueError(
            "{}: its voxels are {} mm, and the first volume's {}; resample one".format(
                item.name, *sizes
            )
        )
    if np.abs(own.affine - common.affine).max() > 0.01 * common.spacing.min():
        message = (
            f"{item.name}: it lies elsewhere than the first volume; voxels are matched by index"
        )
        warnings.warn(message, stacklevel=2)
    return Item(item.name, values)


def on_grid(items: list[Item], metric: str) -> tuple[list[Floats], Cost]:
    placement = placement_of(items)
    items = [_placed_like(item, placement) for item in items]
    for item in items:
        if item.values.shape != items[0].values.shape:
            raise ValueError(
                f"{item.name}: its size is {_size(item)}, but that of {items[0].name} is "
                f"{_size(items[0])}; inputs on a grid must have the same size"
            )
    spacing = placement.spacing.tolist() if placement else None
    return [item.values for item in items], Grid(items[0].values.shape, metric, spacing)


def read_cost(path: PathLike, reading: Reading, shape: tuple[int, int]) -> Any:
    if sparse_matrices.holds_one(Path(path)):
        return sparse_matrices.read(Path(path))
    return readers.read_one(path, reading, "cost", shape).values


def _with_matrix(items: list[Item], path: PathLike, request: Request) -> tuple[list[Floats], Cost]:
    shape = items[0].values.size, items[-1].values.size
    matrix = read_cost(path, request.reading, shape)
    if matrix.ndim != 2 or matrix.shape[0] != shape[0]:
        size = " x ".join(map(str, matrix.shape))
        raise ValueError(f"{path}: the cost is {size}, but {items[0].name} has {shape[0]} points")
    return [item.values.ravel() for item in items], as_cost(matrix)


def clouds_of(items: list[Item]) -> list[Floats]:
    clouds = [item.values.reshape(len(item.values), -1) for item in items]
    for item, cloud in zip(items, clouds, strict=True):
        if item.values.ndim > 2 or cloud.shape[1] != clouds[0].shape[1]:
            raise ValueError(
                f"{item.name}: it is {_size(item)}, but each row must be a point of "
                f"dimension {clouds[0].shape[1]}"
            )
    return clouds


def _free_barycenter(items: list[Item] | None, request: Request, size: int) -> Problem:
    if not request.reading.points:
        raise ValueError("--size applies to point clouds; add --points")
    if request.support or request.cost:
        raise ValueError("--size finds the barycenter's points, so it takes no --support or --cost")
    if request.metric != "sqeuclidean":
        raise ValueError(f"--size needs the squared cost, not --metric {request.metric}")
    clouds = clouds_of(items or read_items(request))
    # Where each cloud lies changes no plan, so it has no say in the blur.
    eta = _eta(request, PointCloud(np.vstack([x - x.mean(axis=0) for x in clouds])))
    return FreeBarycenter(clouds, size=size, eta=eta, weights=request.weights)


def _as_clouds(items: list[Item], request: Request) -> tuple[list[Floats], Cost]:
    if request.support:
        items = [*items, readers.read_one(request.support, request.reading, "points")]
    clouds = clouds_of(items)
    if request.is_pair:
        return [np.full(len(x), 1 / len(x)) for x in clouds], PointCloud(
            clouds[0], clouds[1], request.metric
        )
    if request.support:
        *samples, support = clouds
        cost = as_cost([PointCloud(x, support, request.metric) for x in samples])
        return [np.ones(len(x)) for x in samples], cost
    owners = np.repeat(np.arange(len(clouds)), [len(cloud) for cloud in clouds])
    measures = [(owners == a).astype(np.float64) for a in range(len(clouds))]
    return measures, PointCloud(np.vstack(clouds), metric=request.metric)


def eta_for_blur(cost: Cost, pixels: float) -> float:
    """The eta whose kernel, and so the barycenter's blur, has this standard deviation."""
    if not isinstance(cost, Grid) or cost.metric != "sqeuclidean":
        raise ValueError("--blur needs a grid with the squared cost; use --eta")
    return 2 * (number(pixels, "--blur") * min(cost.spacing)) ** 2


def _eta(request: Request, cost: Cost) -> float:
    eta = request.eta if request.blur is None else eta_for_blur(cost, request.blur)
    return DEFAULT_ETA * (cost.range[1] - cost.range[0] or 1.0) if eta is None else eta


def read_items(request: Request) -> list[Item]:
    return readers.read_all(readers.expand(request.files), request.reading)


def build(request: Request, items: list[Item] | None = None) -> Problem:
    """`items` are the request's, if they have been read already."""
    kind = request.relaxation.kind_for("free" if request.size else request.kind)
    if request.size:
        return _free_barycenter(items, request, request.size)
    items = read_items(request) if items is None else items
    if request.is_pair and len(items) != 2:
        raise ValueError(f"{request.kind} needs two inputs, and the files hold {len(items)}")
    if request.support and not request.reading.points:
        raise ValueError("--support applies to point clouds; add --points")
    if request.reading.points:
        if request.cost:
            raise ValueError("give either --points or --cost, not both")
        measures, cost = _as_clouds(items, request)
    elif request.cost:
        measures, cost = _with_matrix(as_masses(items), request.cost, request)
    else:
        measures, cost = on_grid(as_masses(items), request.metric)
    eta, more = _eta(request, cost), request.relaxation.arguments(cost)
    make: Callable[..., Problem] = KINDS[kind].problem
    if more and request.reading.points:  # as in transport, each cloud has a mass of 1
        measures = [masses / masses.sum() for masses in measures]
    if not request.is_pair:
        return make(measures, cost, eta=eta, weights=request.weights, **more)
    a, b = measures
    # Two pictures seldom have the same total. With a cost of one's own, that is a mistake.
    if not (request.cost or more) and abs(a.sum() / b.sum() - 1) > MASS_TOLERANCE:
        warnings.warn(
            f"the totals {a.sum():.6g} and {b.sum():.6g} were both scaled to 1", stacklevel=2
        )
        a, b = a / a.sum(), b / b.sum()
    return make(a, b, cost, eta=eta, **more)
