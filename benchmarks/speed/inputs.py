"""The speed tables' cases. Unless it is a family's, eta is a share of the cost's range."""

import gzip
import itertools
import os
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._bench.families import dotmark, mnist, synthetic
from bench_ot._support.arrays import Floats
from benchmarks.speed.rows import Unavailable

Cases = dict[str, Callable[[], Any]]
Pair = tuple[Floats, Floats]


def each(make: Callable[..., Any], names: Iterable[Any], *arguments: Any) -> Cases:
    """One case for each name, which is `make`'s first argument."""
    return {str(name): partial(make, name, *arguments) for name in names}


def one(make: Callable[..., Any], *arguments: Any) -> Cases:
    return {"": partial(make, *arguments)}


def family(text: str, option: str = "seed", values: Iterable[Any] = (0,)) -> Cases:
    return {
        f"{value}" if option == "group" else f"{option} {value}": partial(
            bo.make_problem, text, **{option: value}
        )
        for value in values
    }


def _gaussians(size: int, dimension: int) -> Pair:
    cost = bo.make_problem("clouds", size=size, dimension=dimension).cost
    return cost.x, cost.y


def _cubes(size: int, dimension: int) -> Pair:
    x, y = np.random.default_rng(0).random((2, size, dimension))
    return x, y**2


def _islands(size: int, dimension: int) -> Pair:
    rng = np.random.default_rng(0)
    centres = rng.random((6, dimension))
    x, y = rng.normal(centres[rng.integers(6, size=(2, size))], 0.03)
    return x, y


def _heavy_tails(size: int, dimension: int) -> Pair:
    x, y = np.random.default_rng(0).standard_t(3, (2, size, dimension))
    return x, y + 1


def _colours(size: int, dimension: int) -> Pair:
    from skimage import data

    pixels = (picture.reshape(-1, 3) / 255 for picture in (data.astronaut(), data.coffee()))
    x, y = (np.random.default_rng(0).choice(own, size)[:, :dimension] for own in pixels)
    return x, y


def _digits(size: int, dimension: int) -> Pair:
    x, y = (mnist.digits(digit)[:size].reshape(size, dimension) / 255 for digit in (3, 8))
    return x, y


POINTS = {
    "gaussians": _gaussians,
    "cubes": _cubes,
    "islands": _islands,
    "heavy tails": _heavy_tails,
    "colours": _colours,
    "digits": _digits,
}


def _between(x: Floats, y: Floats, share: float) -> Any:
    cost = bo.PointCloud(x, y)
    return bo.Transport(None, None, cost, eta=share * np.ptp(cost.range))


def clouds(kind: str, size: int, dimension: int, share: float = 1e-3) -> Any:
    return _between(*POINTS[kind](size, dimension), share)


def _mixture(size: int, dimension: int, *, are_equal: bool) -> Pair:
    rng = np.random.default_rng(dimension)
    centres, shares = 3 * rng.normal(size=(8, dimension)), rng.dirichlet(np.full(8, 3), 2)
    x, y = (rng.normal(centres[rng.choice(8, size, p=None if are_equal else p)]) for p in shares)
    return x, y


@cache
def _fashion_components() -> Floats:
    if not (path := os.environ.get("BENCH_OT_FASHION")):
        raise Unavailable("BENCH_OT_FASHION does not name Fashion-MNIST's training images")
    with gzip.open(path) as file:
        pixels = np.frombuffer(file.read(), np.uint8, offset=16).reshape(-1, 784)
    sample = pixels[:5000] / 255
    axes = np.linalg.eigh(np.cov(sample.T))[1][:, :-51:-1]
    return np.vstack([(part / 255) @ axes for part in np.array_split(pixels, 30)])


def _fashion(size: int, dimension: int) -> Pair:
    x, y = _fashion_components()[: 2 * size, :dimension].reshape(2, size, dimension)
    return x, y


def _skewed(name: str, *parameters: float, size: int, dimension: int) -> Pair:
    x, y = getattr(np.random.default_rng(0), name)(*parameters, size=(2, size, dimension))
    return x, 1.2 * y


CLUSTERS: dict[str, Callable[..., Pair]] = {
    "equal shares": partial(_mixture, are_equal=True),
    "unequal shares": partial(_mixture, are_equal=False),
    "fashion": _fashion,
    "lognormal": partial(_skewed, "lognormal"),
    "Pareto": partial(_skewed, "pareto", 3),
}


def clusters(
    kind: str, size: int, dimension: int, share: float, metric: str = "sqeuclidean"
) -> Any:
    """Here eta is a share of the mean cost."""
    x, y = CLUSTERS[kind](size=size, dimension=dimension)
    eta = share * cdist(x[:1000], y[:1000], metric).mean()
    return bo.Transport(None, None, bo.PointCloud(x, y, metric), eta=eta)


def weighted_clouds(size: int, dimension: int) -> Any:
    rng = np.random.default_rng(dimension)
    masses, points = rng.dirichlet(np.ones(size), 2), rng.random((2, size, dimension))
    return bo.Transport(*masses, bo.PointCloud(*points), eta=0)


def _unlike_mixtures(size: int, dimension: int) -> Pair:
    rng = np.random.default_rng(1)
    centres, widths = rng.random((2, 7, dimension)), rng.uniform(0.01, 0.06, (2, 7, 1))
    labels = rng.integers(7, size=(2, size))
    x, y = (rng.normal(centres[side, own], widths[side, own]) for side, own in enumerate(labels))
    return x, y


LARGE_CLOUDS = {
    "cubes": _cubes,
    "gaussians": _gaussians,
    "mixtures": _unlike_mixtures,
    "colours": _colours,
}


def exact_clouds(kind: str, n: int, k: int, dimension: int, is_weighted: bool = False) -> Any:
    (x, y), rng = LARGE_CLOUDS[kind](n, dimension), np.random.default_rng(0)
    a, b = (rng.dirichlet(np.ones(size)) if is_weighted else None for size in (n, k))
    return bo.Transport(a, b, bo.PointCloud(x, y[:k]), eta=0)


def line(size: int) -> Any:
    x, y = np.random.default_rng(0).normal(size=(2, size))
    return bo.Transport(None, None, bo.PointCloud(x, y), eta=0)


def gaussian_samples(seed: int) -> Any:
    """Their tails leave many of the support's points with next to no mass."""
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(4, 100_000, 10)) + rng.normal(size=(4, 1, 10))
    costs = [bo.PointCloud(x, y) for y in [rng.normal(size=(200, 10))] for x in samples]
    problem = bo.Barycenter(np.ones((4, 100_000)), costs, eta=1.0)
    return bo.Barycenter(problem.measures, problem.cost, eta=1e-3 * np.ptp(problem.cost.range))


def sample_onto_few(seed: int) -> Any:
    rng = np.random.default_rng(seed)
    return _between(rng.random((200_000, 2)) ** 2, rng.random((200, 2)), 3e-4)


def free_support(dimension: int) -> Any:
    options = {"size": 2000, "inputs": 5, "dimension": dimension, "support": 500}
    points = np.vstack(bo.make_problem("free-support", **options).clouds)
    return bo.make_problem("free-support", eta=_between(points, points, 1e-3).eta, **options)


def photographs() -> Any:
    from skimage import data

    pictures = [data.camera(), data.brick(), data.grass(), data.gravel()]
    return bo.Barycenter(pictures, bo.Grid((512, 512)), eta=1e-4)


@dataclass(frozen=True)
class ImagePair:
    """The first two of a DOTmark class. GridOT needs mass everywhere, so each pixel gains 1."""

    group: str
    side: int
    metric: str = "sqeuclidean"

    @cached_property
    def pixels(self) -> Floats:
        return np.rint(dotmark.images(self.group, self.side, 2, 0)) + 1

    def problem(self) -> Any:
        return bo.Transport(*self.pixels, bo.Grid(self.pixels[0].shape, self.metric, 1), eta=0)


def exact_images(group: str, side: int, metric: str = "sqeuclidean") -> Any:
    return ImagePair(group, side, metric).problem()


MATRICES: dict[str, Callable[..., Floats]] = {
    "random": lambda rng, n: rng.random((n, n)),
    "within a square": lambda rng, n: cdist(*rng.random((2, n, 2)), "sqeuclidean"),
    "square to Gaussian": lambda rng, n: cdist(
        rng.random((n, 2)), rng.normal(size=(n, 2)), "sqeuclidean"
    ),
}


def exact_matrices(kind: str, size: int) -> Cases:
    def make(masses: str, seed: int) -> Any:
        rng = np.random.default_rng(seed)
        a, b = rng.dirichlet(np.ones(size), 2) if masses == "weighted" else (None, None)
        return bo.Transport(a, b, MATRICES[kind](rng, size), eta=0)

    choices = itertools.product(["equal masses", "weighted"], range(5))
    return {f"{masses}, seed {seed}": partial(make, masses, seed) for masses, seed in choices}


@dataclass(frozen=True)
class Stack:
    """Many small problems, as arrays. Each cost has a range of 1."""

    a: Floats
    b: Floats
    costs: Floats
    eta: float

    def problems(self) -> list[Any]:
        arrays = zip(self.a, self.b, self.costs, strict=True)
        return [bo.Transport(*own, eta=self.eta) for own in arrays]


def stack(kind: str, count: int, size: int, eta: float) -> Stack:
    rng = np.random.default_rng(0)
    a, b = rng.dirichlet(np.full(size, 5.0), (2, count))
    costs = np.array([MATRICES[kind](rng, size) for _ in range(count)])
    costs -= costs.min(axis=(1, 2), keepdims=True)
    return Stack(a, b, costs / costs.max(axis=(1, 2), keepdims=True), eta)


@dataclass(frozen=True)
class Digits:
    """All pairs of so many MNIST digits."""

    count: int
    eta: float
    grid = bo.Grid((28, 28))

    @cached_property
    def images(self) -> Floats:
        return np.concatenate([mnist.digits(digit)[: self.count // 10] for digit in range(10)])

    def sample(self, size: int) -> tuple[list[Any], float]:
        """Some of its problems, on their nonzero pixels; and how many pairs each stands for."""
        pairs, found = list(itertools.combinations(range(self.count), 2)), []
        cost = synthetic.as_matrix(self.grid)
        for pair in np.random.default_rng(0).choice(pairs, size, replace=False):
            a, b = (image.ravel() / image.sum() for image in self.images[pair])
            found.append(bo.Transport(a[a > 0], b[b > 0], cost[a > 0][:, b > 0], eta=self.eta))
        return found, len(pairs) / size


class Divergence:
    """The Sinkhorn divergence between two clouds, with true values to judge the contestants by."""

    def __init__(self, *arguments: Any) -> None:
        problem = clouds(*arguments)
        self.x, self.y, self.eta = problem.cost.x, problem.cost.y, problem.eta
        self._true = bo.divergence(None, None, problem.cost, eta=self.eta, tol=1e-8, threads=1)

    def error_of(self, answer: Any) -> float:
        """Of its value, or of its gradient in x."""
        true = self._true.gradient("x") if np.ndim(answer) else self._true.value
        return float(np.linalg.norm(np.asarray(answer) - true) / np.linalg.norm(true))


class Files:
    """Four images, in a folder that lasts as long as this does."""

    def __init__(self, suffix: str, side: int) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.paths = [Path(self._folder.name, f"{number}{suffix}") for number in range(4)]
        for path, image in zip(self.paths, synthetic.shape_images(side, seed=1), strict=True):
            if suffix == ".png":
                Image.fromarray(np.uint8(255 * image)).save(path)
            else:
                np.savetxt(path, image / 3, delimiter=",", fmt="%.6f")
