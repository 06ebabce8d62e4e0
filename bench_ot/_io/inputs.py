"""Turns a user's files into a problem."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.chosen_metric import Period
from bench_ot._geometry.clouds.point_cloud import PointCloud
from bench_ot._geometry.cost import Cost, geometry_of
from bench_ot._geometry.graphs.graph import Graph
from bench_ot._geometry.grids.grid import Grid
from bench_ot._geometry.surfaces.surface import Surface
from bench_ot._io import clouds, ground_costs, matching, readers
from bench_ot._io.ground_costs import Labels, MeasuresAndCost
from bench_ot._io.imaging import voxels
from bench_ot._io.input_array import InputArray
from bench_ot._io.meshes import grounds
from bench_ot._io.meshes.grounds import MeshOptions
from bench_ot._io.metric_options import MetricOptions
from bench_ot._io.readers import Reading
from bench_ot._io.relaxation import UnequalMassOptions
from bench_ot._problems.free import FreeBarycenter
from bench_ot._problems.problem import KINDS, Problem
from bench_ot._problems.reduction import Stranded
from bench_ot._problems.transport import MASS_TOLERANCE
from bench_ot._support.arrays import number
from bench_ot._support.files import PathLike

DEFAULT_ETA = 1e-3  # of the cost's range


@dataclass(frozen=True)
class Request:
    """The files and options that define a problem. `kind` is a key of `KINDS`."""

    files: Sequence[PathLike]
    kind: str = "barycenter"
    reading: Reading = field(default_factory=Reading)
    metric: str = "sqeuclidean"
    power: float = 1.0
    period: Period = None
    angles: str | None = None
    eta: float | None = None
    blur: float | None = None
    weights: Sequence[float] | None = None
    cost: PathLike | None = None
    support: PathLike | None = None
    size: int | None = None  # of a free support
    relaxation: UnequalMassOptions = field(default_factory=UnequalMassOptions)
    mesh: MeshOptions = field(default_factory=MeshOptions)

    def __post_init__(self) -> None:
        if self.mesh:
            self._refuse_other_costs()
            layout = replace(self.reading.layout, nodes=True)
            object.__setattr__(self, "reading", replace(self.reading, layout=layout, on_mesh=True))
        if self.relaxation.rho is not None or self.relaxation.reach is not None:
            object.__setattr__(self, "reading", replace(self.reading, allows_blanks=True))

    def _refuse_other_costs(self) -> None:
        flag = self.mesh.flag
        if self.cost or self.support or self.size or self.reading.points or self.reading.colour:
            others = "--cost, --points, --support, --size or --colour"
            raise ValueError(f"{flag} gives the points and their costs, so it takes no {others}")
        if self.metric != "sqeuclidean" or self.period is not None:
            raise ValueError(f"--metric and --period apply to points and grids, not to {flag}")
        if self.power != 1 and self.mesh.surface:
            raise ValueError("--surface takes no --power: its cost is the squared distance")

    @property
    def ground(self) -> MetricOptions:
        power = 1.0 if self.mesh.graph else self.power  # a graph's is that of a path's length
        return MetricOptions(self.metric, power, self.period, self.angles)

    @property
    def is_pair(self) -> bool:
        """Tells whether the files are a source and a target."""
        return not KINDS[self.kind].formulation.has_barycenter

    @property
    def paths(self) -> list[PathLike]:
        return [*self.files, *filter(None, [self.cost, self.support, self.mesh.path])]


class LabelledProblem(NamedTuple):
    problem: Problem
    labels: Labels


def _free_problem(arrays: list[InputArray] | None, request: Request, size: int) -> LabelledProblem:
    if not request.reading.points:
        raise ValueError("--size applies to point clouds; add --points")
    if request.support or request.cost:
        raise ValueError("--size finds the barycenter's points, so it takes no --support or --cost")
    if request.ground != MetricOptions():
        raise ValueError(f"--size needs the squared cost, not {request.ground}")
    arrays = clouds.with_common_axes(arrays or read_arrays(request))
    points, masses = [array.values for array in arrays], [array.masses for array in arrays]
    # Translating a cloud changes no plan, so eta is taken from the centred clouds.
    eta = _eta(request, PointCloud(np.vstack([x - x.mean(axis=0) for x in points])))
    problem = FreeBarycenter(points, size=size, eta=eta, masses=masses, weights=request.weights)
    return LabelledProblem(problem, Labels(coordinates=matching.names_of(arrays, -1)))


def eta_for_blur(cost: Cost, pixels: float, power: float = 1.0) -> float:
    """Returns the eta at which the Gibbs kernel has a standard deviation of so many pixels.

    On a surface or a graph, the unit is that of its lengths.
    """
    if isinstance(cost, Surface) or (isinstance(cost, Graph) and cost.power == 2):
        return 2 * number(pixels, "--blur") ** 2
    if isinstance(cost, Graph):
        raise ValueError("--blur needs the squared cost; add --power 2, or use --eta")
    if not isinstance(cost, Grid) or cost.metric != "sqeuclidean" or power != 1:
        raise ValueError("--blur needs a grid with the squared cost, or a surface; use --eta")
    return 2 * (number(pixels, "--blur") * min(cost.spacing)) ** 2


def default_eta(cost: Cost, is_loose: bool = False) -> float:
    """The exact range of a graph, or of many clouds, would take all their pairs."""
    is_loose = is_loose or isinstance(cost, Graph)
    low, high = geometry_of(cost).loose_range if is_loose else cost.range
    eta = DEFAULT_ETA * (high - low or 1.0)
    return max(eta, cost.spacing**2) if isinstance(cost, Surface) else eta


def _eta(request: Request, cost: Cost, pixel: Grid | None = None) -> float:
    if request.blur is not None:
        return eta_for_blur(pixel or cost, request.blur, request.ground.power)
    return default_eta(cost) if request.eta is None else request.eta


def read_arrays(request: Request) -> list[InputArray]:
    arrays = readers.read_all(readers.expand(request.files, bool(request.mesh)), request.reading)
    clouds.check_mass_column(arrays, request.reading.mass_column)
    return arrays


def _measures_and_cost(request: Request, arrays: list[InputArray]) -> MeasuresAndCost:
    reading, is_pair = request.reading, request.is_pair
    if is_pair and len(arrays) != 2:
        raise ValueError(f"{request.kind} needs two inputs, and the files hold {len(arrays)}")
    if request.mesh:
        return grounds.read(arrays, request.mesh, reading, request.power)
    if request.support and not reading.points:
        raise ValueError("--support applies to point clouds; add --points")
    if reading.points:
        if request.cost:
            raise ValueError("give either --points or --cost, not both")
        support = readers.read_support(request.support, reading) if request.support else None
        return ground_costs.of_clouds(arrays, support, request.ground, is_pair)
    if request.cost:
        request.ground.refuse_beside_matrix()
        return ground_costs.with_matrix(arrays, request.cost, reading, is_pair)
    built = ground_costs.of_masses(arrays, reading, request.ground, is_pair)
    if request.kind == "debiased" and not isinstance(built.cost, Grid | PointCloud):
        raise ValueError(
            "a debiased barycenter needs one grid, and the inputs lie between each other's voxels; "
            f"resample them, {voxels.ADVICE}"
        )
    return built


def _labelled_problem(request: Request, arrays: list[InputArray] | None) -> LabelledProblem:
    kind = request.relaxation.kind_for("free" if request.size else request.kind)
    if request.size:
        return _free_problem(arrays, request, request.size)
    built = _measures_and_cost(request, read_arrays(request) if arrays is None else arrays)
    cost, eta = built.cost, _eta(request, built.cost, built.pixel)
    unequal = request.relaxation.arguments(built.pixel or cost, request.ground.power)
    make: Callable[..., Problem] = KINDS[kind].problem
    if not request.is_pair:
        problem = make(built.measures, cost, eta=eta, weights=request.weights, **unequal)
        return LabelledProblem(problem, built.labels)
    a, b = built.measures
    # Two pictures seldom have the same total. With --cost, a difference is an error.
    if not (request.cost or unequal) and abs(a.sum() / b.sum() - 1) > MASS_TOLERANCE:
        warnings.warn(
            f"the totals {a.sum():.6g} and {b.sum():.6g} were both scaled to 1", stacklevel=2
        )
        a, b = a / a.sum(), b / b.sum()
    return LabelledProblem(make(a, b, cost, eta=eta, **unequal), built.labels)


def labelled_problem(request: Request, arrays: list[InputArray] | None = None) -> LabelledProblem:
    """Builds the problem. Pass `arrays` if the request's files have been read already."""
    try:
        return _labelled_problem(request, arrays)
    except Stranded as error:
        if not request.mesh.graph:
            raise
        cause = f"no path in {request.mesh.graph} joins that node to the other masses"
        raise ValueError(f"{error}, counted from 0: {cause}") from error


def build(request: Request, arrays: list[InputArray] | None = None) -> Problem:
    return labelled_problem(request, arrays).problem
