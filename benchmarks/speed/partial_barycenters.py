"""The rows that time a partial barycenter against the balanced one of the same inputs."""

from functools import partial
from typing import Any

import numpy as np

import bench_ot as bo
from benchmarks.speed import ours
from benchmarks.speed.inputs import family
from benchmarks.speed.rows import Row

OUTLIERS, SEEDS = 0.15, range(3)


def _bumps(seed: int, sides: tuple[int, ...], eta: float) -> Any:
    """Four bumps near the middle of a grid, each with an outlier near a corner."""
    rng = np.random.default_rng([seed, len(sides)])
    points = np.moveaxis(np.indices(sides), 0, -1) / (sides[0] - 1)

    def bump(centre: Any, width: float) -> Any:
        masses = np.exp(-np.square((points - centre) / width).sum(axis=-1) / 2)
        return masses / masses.sum()

    measures = [
        (1 - OUTLIERS) * bump(rng.uniform(0.35, 0.65, len(sides)), rng.uniform(0.04, 0.08))
        + OUTLIERS * bump(rng.choice([0.05, 0.95], len(sides)), 0.02)
        for _ in range(4)
    ]
    return bo.Barycenter(measures, bo.Grid(sides), eta=eta)


ROWS = [
    Row(
        label,
        cases,
        {"": ours.solver()},
        {
            f"mass {mass}": ours.on(partial(ours.partly, mass=mass), ours.solver())
            for mass in (0.7, 0.85, 0.95)
        },
    )
    for label, cases in {
        **{
            f"four bumps with outliers, {name}, eta {eta:g}": {
                f"seed {seed}": partial(_bumps, seed, sides, eta) for seed in SEEDS
            }
            for name, sides, eta in [
                ("100 bins", (100,), 2e-4),
                ("64 x 64", (64, 64), 2e-3),
                ("128 x 128", (128, 128), 5e-4),
            ]
        },
        "twelve digits": family("mnist", "seed", SEEDS),
        "four shapes, dense, eta 0.002": family("shapes:dense=true", "seed", SEEDS),
        **{
            f"six images, 64 x 64, eta {eta:g}": family(
                f"dotmark:size=64,eta={eta}", "group", ["ClassicImages", "GRFsmooth", "Shapes"]
            )
            for eta in (2e-3, 3e-4)
        },
        "four samples of 30,000, eta 0.001": family("samples:size=30000", "seed", SEEDS),
    }.items()
]
