"""The tracks of suite 1, each from easy to hard; the cells of the map; and DOTmark's pairs."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from bench_ot._bench.families import dotmark
from bench_ot._bench.families.suite import recipes
from bench_ot._bench.families.suite.recipes import (
    Recipe,
    Statement,
    between,
    in_part,
    on_grid,
    on_matrix,
    onto_support,
    random_costs,
    unbalanced,
)
from bench_ot._bench.families.suite.sources import (
    colour_cubes,
    colours,
    digits,
    grey_levels,
    handwriting,
    islands,
    patches,
    photos,
    stipples,
)
from bench_ot._bench.families.suite.stream import Stream
from bench_ot._engine.target import Target
from bench_ot._support.names import unknown

# A barycenter is judged by its error, the one metric that every library's answer has.
RESIDUAL, ERROR = Target(tol=1e-5), Target(error=1e-4)


@dataclass(frozen=True)
class Instance:
    name: str  # "track/what"
    recipe: Recipe
    eta: float
    target: Target

    @property
    def track(self) -> str:
        return self.name.partition("/")[0]

    def statement(self, seed: int = 0) -> Statement:
        return self.recipe(Stream(f"suite 1/{self.name}/{seed}"))


def _entropic(track: str, target: Target, rows: dict[str, tuple[Recipe, float]]) -> list[Instance]:
    """Each row holds a recipe and its eta."""
    return [Instance(f"{track}/{name}", *row, target) for name, row in rows.items()]


def _exact(track: str, rows: dict[str, tuple[Recipe, float]]) -> list[Instance]:
    """Each row holds a recipe and the gap to reach."""
    return [Instance(f"{track}/{name}", x, 0.0, Target(gap=gap)) for name, (x, gap) in rows.items()]


_patches_3, _patches_4, _patches_7 = (partial(patches, side=side) for side in (3, 4, 7))
_ALL = [
    *_entropic(
        "image-barycenters",
        ERROR,
        {
            "digits-blurred": (on_grid(digits, 4, 28), 1e-2),
            "photos-32": (on_grid(photos, 4, 32), 4e-3),
            "digits-sharp": (on_grid(digits, 12, 28), 1e-3),
            "colour-cubes-16": (on_grid(colour_cubes, 4, 16), 2e-3),
            "photos-64": (on_grid(photos, 6, 64), 1e-3),
            "photos-128": (on_grid(photos, 4, 128), 1e-4),
        },
    ),
    *_entropic(
        "dense-barycenters",
        ERROR,
        {
            "digits-14": (on_matrix(digits, 4, 14), 5e-3),
            "photos-16-euclidean": (on_matrix(photos, 4, 16, "euclidean"), 1e-2),
            "random-300": (random_costs(4, 300), 2e-3),
            "photos-32": (on_matrix(photos, 6, 32), 1e-3),
            "digits-28": (on_matrix(digits, 10, 28), 1e-4),
        },
    ),
    *_entropic(
        "large-samples",
        ERROR,
        {
            "colours-2000": (onto_support(colours, 3, 2000, 30), 1e-2),
            "stipples-10000": (onto_support(stipples, 3, 10_000, 50), 3e-3),
            "patches-20000": (onto_support(_patches_3, 4, 20_000, 50), 3e-3),
            "colours-50000": (onto_support(colours, 4, 50_000, 50), 1e-3),
            "stipples-50000": (onto_support(stipples, 4, 50_000, 100), 3e-4),
        },
    ),
    *_entropic(
        "many-inputs",
        ERROR,
        {
            "digits-50": (on_grid(digits, 50, 14), 1e-2),
            "grey-levels-100": (on_grid(grey_levels, 100, 64), 3e-3),
            "colours-100": (onto_support(colours, 100, 60, 40), 3e-3),
            "digits-100-dense": (on_matrix(digits, 100, 14), 1e-3),
            "digits-500": (on_grid(digits, 500, 28), 2e-3),
        },
    ),
    *_entropic(
        "grids",
        RESIDUAL,
        {
            "digits": (on_grid(digits, 2, 28), 1e-2),
            "photos-32-cityblock": (on_grid(photos, 2, 32, "cityblock"), 1e-2),
            "photos-64": (on_grid(photos, 2, 64), 1e-3),
            "photos-64-cityblock": (on_grid(photos, 2, 64, "cityblock"), 1e-3),
            "colour-cubes-32": (on_grid(colour_cubes, 2, 32), 1e-3),
            "photos-256": (on_grid(photos, 2, 256), 1e-4),
        },
    ),
    *_entropic(
        "matrices",
        RESIDUAL,
        {
            "random-100": (random_costs(2, 100), 1e-2),
            "random-1000": (random_costs(2, 1000), 1e-3),
            "photos-16-euclidean": (on_matrix(photos, 2, 16, "euclidean"), 3e-3),
            "patches-2000-by-200": (between(_patches_4, 2000, 200, as_matrix=True), 2e-3),
            "photos-32": (on_matrix(photos, 2, 32), 1e-3),
            "photos-32-sharp": (on_matrix(photos, 2, 32), 5e-5),
        },
    ),
    *_entropic(
        "low-dimensional-clouds",
        RESIDUAL,
        {
            "colours-200": (between(colours, 200), 1e-2),
            "stipples-1000": (between(stipples, 1000), 3e-3),
            "islands-1500": (between(islands, 1500), 1e-3),
            "stipples-20000": (between(stipples, 20_000), 1e-3),
            "colours-3000": (between(colours, 3000), 2e-4),
        },
    ),
    *_entropic(
        "high-dimensional-clouds",
        RESIDUAL,
        {
            "digits-200": (between(handwriting, 200), 5e-2),
            "patches-500": (between(_patches_7, 500), 1e-2),
            "digits-1000": (between(handwriting, 1000), 1e-2),
            "digits-2000": (between(handwriting, 2000), 1e-3),
            "patches-2000": (between(_patches_4, 2000), 1e-3),
        },
    ),
    *_exact(
        "exact-transport",
        {
            "digits": (on_grid(digits, 2, 28), 1e-3),
            "random-200": (random_costs(2, 200), 1e-3),
            "photos-32": (on_grid(photos, 2, 32), 1e-4),
            "colours-1000": (between(colours, 1000), 1e-6),
            "digits-1500": (between(handwriting, 1500), 1e-9),
            "photos-128": (on_grid(photos, 2, 128), 1e-9),
        },
    ),
    *_exact(
        "exact-barycenters",
        {
            "grey-levels-32": (on_grid(grey_levels, 4, 32), 1e-3),
            "digits-14": (on_grid(digits, 3, 14), 1e-3),
            "colours-60": (onto_support(colours, 10, 60, 60), 1e-4),
            "random-80": (random_costs(5, 80), 1e-6),
            "photos-16": (on_grid(photos, 5, 16), 1e-9),
        },
    ),
    *_entropic(
        "unbalanced",
        RESIDUAL,
        {
            "digits": (unbalanced(on_grid(digits, 2, 28), 0.1), 1e-2),
            "colours-500": (unbalanced(between(colours, 500), 0.1), 3e-3),
            "stipples-500-partial": (in_part(between(stipples, 500), 0.8), 3e-3),
            "digits-barycenter": (unbalanced(on_grid(digits, 6, 28), 0.5), 2e-3),
            "photos-32-dense": (unbalanced(on_matrix(photos, 2, 32), 1.0), 1e-3),
            "photos-128": (unbalanced(on_grid(photos, 2, 128), 10.0), 2e-4),
        },
    ),
]
INSTANCES = {instance.name: instance for instance in _ALL}
TRACKS = list(dict.fromkeys(instance.track for instance in _ALL))

# The map has barycenters of m samples of n colours on k points, with n k fixed. m = 1 is transport.
MAP_INPUTS, MAP_SIZES = (1, 4, 16), ((600, 600), (3000, 120), (15_000, 24))


def map_cell(m: int, n: int, k: int) -> Instance:
    recipe = between(colours, n, k) if m == 1 else onto_support(colours, m, n, k)
    return Instance(f"map/{m}-{n}-{k}", recipe, 1e-3, RESIDUAL)


_MAP = {x.name: x for x in (map_cell(m, *size) for m in MAP_INPUTS for size in MAP_SIZES)}

DOTMARK, DOTMARK_SIDE, DOTMARK_GAP = "dotmark", 32, 1e-9


def _dotmark_pair(name: str) -> Instance:
    def recipe(_: Stream) -> Statement:
        group, *numbers = name.partition("/")[2].rsplit("-", 2)
        paths = [dotmark.locate() / group / f"data{DOTMARK_SIDE}_{x}.csv" for x in numbers]
        if len(paths) != 2 or not all(path.is_file() for path in paths):
            raise ValueError(f"{name} is not a pair of images in {dotmark.locate()}")
        images = [np.loadtxt(path, delimiter=",") for path in paths]
        return recipes.balanced(images, recipes.grid_of((DOTMARK_SIDE, DOTMARK_SIDE)))

    return Instance(name, recipe, 0.0, Target(gap=DOTMARK_GAP))


def dotmark_pairs() -> list[Instance]:
    """Returns all pairs within each class, as in the protocol of DOTmark's authors."""
    names = []
    for group in dotmark.classes():
        paths = sorted((dotmark.locate() / group).glob(f"data{DOTMARK_SIDE}_*.csv"))
        pairs = itertools.combinations([path.stem.partition("_")[2] for path in paths], 2)
        names += [f"{DOTMARK}/{group}-{a}-{b}" for a, b in pairs]
    if not names:
        raise ValueError(f"{dotmark.locate()} has no class with two images of side {DOTMARK_SIDE}")
    return list(map(_dotmark_pair, names))


def of_track(track: str) -> list[Instance]:
    """Returns the instances from easy to hard. DOTmark's are the pairs whose files are present."""
    return dotmark_pairs() if track == DOTMARK else [x for x in _ALL if x.track == track]


def find(name: str) -> Instance:
    if name.startswith(f"{DOTMARK}/"):
        return _dotmark_pair(name)
    if not (instance := INSTANCES.get(name) or _MAP.get(name)):
        raise unknown("instance", name, INSTANCES)
    return instance
