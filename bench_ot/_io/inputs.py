"""Turns a user's files into a problem."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.clouds.cloud import PointCloud
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.grids.grid import Grid
from bench_ot._io import clouds, matching, readers, spaces, voxels
from bench_ot._io.item import Item
from bench_ot._io.readers import Reading
from bench_ot._io.relaxation import Relaxation
from bench_ot._io.spaces import Labels, Space
from bench_ot._problems.free import FreeBarycenter
from bench_ot._problems.problem import KINDS, Problem
from bench_ot._problems.transport import MASS_TOLERANCE
from bench_ot._support.arrays import number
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

    def __post_init__(self) -> None:
        if self.relaxation.rho is not None or self.relaxation.reach is not None:
            object.__setattr__(self, "reading", replace(self.reading, allows_blanks=True))

    @property
    def is_pair(self) -> bool:
        """Whether the files are a source and a target."""
        return not KINDS[self.kind].formulation.has_barycenter

    @property
    def paths(self) -> list[PathLike]:
        return [*self.files, *filter(None, [self.cost, self.support])]


class PackedProblem(NamedTuple):
    problem: Problem
    labels: Labels


def _free_barycenter(items: list[Item] | None, request: Request, size: int) -> PackedProblem:
    if not request.reading.points:
        raise ValueError("--size applies to point clouds; add --points")
    if request.support or request.cost:
        raise ValueError("--size finds the barycenter's points, so it takes no --support or --cost")
    if request.metric != "sqeuclidean":
        raise ValueError(f"--size needs the squared cost, not --metric {request.metric}")
    items = clouds.in_one_space(items or read_items(request))
    points, masses = [item.values for item in items], [item.masses for item in items]
    # Where each cloud lies changes no plan, so it has no say in the blur.
    eta = _eta(request, PointCloud(np.vstack([x - x.mean(axis=0) for x in points])))
    problem = FreeBarycenter(points, size=size, eta=eta, masses=masses, weights=request.weights)
    return PackedProblem(problem, Labels(coordinates=matching.names_of(items, -1)))


def eta_for_blur(cost: Cost, pixels: float) -> float:
    """The eta whose kernel, and so the barycenter's blur, has this standard deviation."""
    if not isinstance(cost, Grid) or cost.metric != "sqeuclidean":
        raise ValueError("--blur needs a grid with the squared cost; use --eta")
    return 2 * (number(pixels, "--blur") * min(cost.spacing)) ** 2


def _eta(request: Request, cost: Cost, pixel: Grid | None = None) -> float:
    eta = request.eta if request.blur is None else eta_for_blur(pixel or cost, request.blur)
    return DEFAULT_ETA * (cost.range[1] - cost.range[0] or 1.0) if eta is None else eta


def read_items(request: Request) -> list[Item]:
    items = readers.read_all(readers.expand(request.files), request.reading)
    clouds.check_mass_column(items, request.reading.mass_column)
    return items


def _space(request: Request, items: list[Item]) -> Space:
    reading, is_pair = request.reading, request.is_pair
    if is_pair and len(items) != 2:
        raise ValueError(f"{request.kind} needs two inputs, and the files hold {len(items)}")
    if request.support and not reading.points:
        raise ValueError("--support applies to point clouds; add --points")
    if reading.points:
        if request.cost:
            raise ValueError("give either --points or --cost, not both")
        support = readers.read_support(request.support, reading) if request.support else None
        return spaces.of_clouds(items, support, request.metric, is_pair)
    if request.cost:
        return spaces.with_matrix(items, request.cost, reading, is_pair)
    space = spaces.of_masses(items, reading, request.metric, is_pair)
    if request.kind == "debiased" and not isinstance(space.cost, Grid | PointCloud):
        raise ValueError(
            "a debiased barycenter needs one grid, and the inputs lie between each other's voxels; "
            f"resample them, {voxels.ADVICE}"
        )
    return space


def pose(request: Request, items: list[Item] | None = None) -> PackedProblem:
    """`items` are the request's, if they have been read already."""
    kind = request.relaxation.kind_for("free" if request.size else request.kind)
    if request.size:
        return _free_barycenter(items, request, request.size)
    space = _space(request, read_items(request) if items is None else items)
    cost, eta = space.cost, _eta(request, space.cost, space.pixel)
    more = request.relaxation.arguments(space.pixel or cost)
    make: Callable[..., Problem] = KINDS[kind].problem
    if not request.is_pair:
        problem = make(space.measures, cost, eta=eta, weights=request.weights, **more)
        return PackedProblem(problem, space.labels)
    a, b = space.measures
    # Two pictures seldom have the same total. With a cost of one's own, that is a mistake.
    if not (request.cost or more) and abs(a.sum() / b.sum() - 1) > MASS_TOLERANCE:
        warnings.warn(
            f"the totals {a.sum():.6g} and {b.sum():.6g} were both scaled to 1", stacklevel=2
        )
        a, b = a / a.sum(), b / b.sum()
    return PackedProblem(make(a, b, cost, eta=eta, **more), space.labels)


def build(request: Request, items: list[Item] | None = None) -> Problem:
    return pose(request, items).problem
