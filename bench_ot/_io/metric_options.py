"""The options that choose the cost between the points of a user's files."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench_ot._geometry.chosen_metric import Period, checked_periods, metric_of
from bench_ot._geometry.clouds.point_cloud import PointCloud
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.grids.grid import Grid
from bench_ot._geometry.protocols import OnGrid
from bench_ot._io import clouds, places
from bench_ot._io.input_array import InputArray
from bench_ot._io.places import Notation
from bench_ot._support.arrays import Floats


@dataclass(frozen=True)
class MetricOptions:
    name: str = "sqeuclidean"
    power: float = 1.0
    period: Period = None  # in pixels on a grid
    angles: str | None = None  # the unit of latitudes and longitudes

    def __post_init__(self) -> None:
        simplest = metric_of(self.name, self.power, self.period).arguments()
        object.__setattr__(self, "name", simplest["metric"])
        object.__setattr__(self, "power", simplest.get("power", 1.0))
        if self.angles is not None and self.name != "haversine":
            raise ValueError("--angles goes with --metric haversine")

    def __str__(self) -> str:
        power = f" --power {self.power:g}" * (self.power != 1)
        return f"--metric {self.name}{power}{' with --period' * (self.period is not None)}"

    @property
    def is_plain(self) -> bool:
        """Whether it has neither a power nor a period."""
        return self.power == 1 and self.period is None

    @property
    def keywords(self) -> dict[str, Any]:
        return {"power": self.power, "period": self.period}

    def refuse_beside_matrix(self) -> None:
        if not self.is_plain:
            raise ValueError("--power and --period apply to points and grids, not to --cost")

    def refuse_period_of_scans(self) -> None:
        if self.period is not None:
            raise ValueError(
                "--period needs one grid, and the inputs lie between each other's voxels"
            )

    def points_of(self, arrays: Sequence[InputArray]) -> tuple[list[InputArray], Notation]:
        """Returns the clouds as `between` takes them, and how their files write them."""
        arrays = clouds.with_common_axes(arrays)
        if self.name == "haversine":
            return places.on_the_sphere(arrays, self.angles)
        return arrays, Notation()

    def between(self, x: Floats, y: Floats | None = None) -> PointCloud:
        return PointCloud(x, y, self.name, **self.keywords)

    def on_grid(self, shape: Any, spacing: Any = None) -> tuple[Grid | PointCloud, Grid | None]:
        """A power or a period makes a cloud of the grid. One pixel then comes with it."""
        if self.name == "haversine":
            raise ValueError("haversine applies to latitudes and longitudes; add --points")
        grid = Grid(shape, self.name, spacing)
        if self.is_plain:
            return grid, None
        geometry, pixels = geometry_of(grid), checked_periods(self.period)
        assert isinstance(geometry, OnGrid)
        if isinstance(pixels, tuple) and len(pixels) != len(grid.shape):
            raise ValueError(
                f"--period has {len(pixels)} numbers, for a grid of shape {grid.shape}"
            )
        if (np.less(pixels, np.array(grid.shape) - 1)).any():
            raise ValueError(
                f"on a grid --period counts pixels or bins, and this one has the shape {grid.shape}"
            )
        period = np.multiply(pixels, grid.spacing)
        cloud = PointCloud(geometry.sources, None, self.name, power=self.power, period=period)
        return cloud, Grid(1, self.name, min(grid.spacing))
