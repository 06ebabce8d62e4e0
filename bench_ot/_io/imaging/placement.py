"""The position in space of a volume's voxels or a picture's pixels, as an affine map."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bench_ot._support.arrays import Floats

MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "mm": 1.0, "cm": 10.0, "inch": 25.4, "m": 1e3}
NEAR = 0.01  # of a voxel: headers round their numbers
RIGHT_ANGLE = 2e-5  # a smaller cosine between axes is taken for rounding error


@dataclass(frozen=True)
class Placement:
    """The affine is 4 x 4 for a picture too, whose third axis then has a single voxel."""

    affine: Floats
    shape: tuple[int, ...]
    unit: str = ""  # a key of MILLIMETRES, if it is known
    is_located: bool = True  # False if the header gives sizes, but no origin and no directions
    crs: str | None = None  # a map's coordinate reference system

    def __post_init__(self) -> None:
        if not (np.isfinite(self.affine).all() and np.linalg.matrix_rank(self.affine[:3, :3]) == 3):
            raise ValueError("its header gives its voxels no size")

    @classmethod
    def of_sizes(
        cls,
        sizes: Sequence[float],
        shape: tuple[int, ...],
        unit: str = "",
        origin: Sequence[float] | None = None,
    ) -> "Placement":
        affine = np.diag([*[*sizes, min(sizes)][:3], 1.0])
        affine[: len(shape), 3] = 0 if origin is None else origin
        return cls(affine, shape, unit, origin is not None)

    @classmethod
    def of_resolution(cls, x: float, y: float, shape: tuple[int, ...]) -> "Placement | None":
        """Uses only the pixels' proportions, since dots per inch merely say how to print."""
        if not (0 < x < np.inf and 0 < y < np.inf) or abs(x / y - 1) < NEAR or len(shape) > 3:
            return None
        sizes = np.array([1 / max(x, y), 1 / y, 1 / x][-len(shape) :])
        longest = (sizes * np.subtract(shape, 1)).max() or sizes.max()
        return cls.of_sizes((sizes / longest).tolist(), shape)

    @property
    def spacing(self) -> Floats:
        return np.linalg.norm(self.affine[:3, : len(self.shape)], axis=0)

    @property
    def sides(self) -> tuple[int, ...]:
        return (*self.shape, 1)[:3]

    @property
    def is_sheared(self) -> bool:
        axes = (self.affine[:3, : len(self.shape)] / self.spacing)[:, np.greater(self.shape, 1)]
        return bool((np.abs(np.triu(axes.T @ axes, 1)) > RIGHT_ANGLE).any())

    def converted(self, unit: str, axes: int) -> "Placement":
        factor = MILLIMETRES[self.unit] / MILLIMETRES[unit] if self.unit and unit else 1.0
        affine = self.affine * [[factor], [factor], [factor], [1.0]]
        return replace(self, affine=affine, shape=self.sides[:axes], unit=unit)

    def _to_indices_of(self, other: "Placement") -> Floats:
        return np.asarray(np.linalg.solve(other.affine, self.affine), np.float64)

    def turned_like(self, other: "Placement", values: Floats) -> "tuple[Floats, Placement]":
        """Permutes and flips the volume's axes to be as close as possible to another's."""
        axes = len(self.shape)
        cosines = (other.affine[:3, :axes] / other.spacing).T @ (
            self.affine[:3, :axes] / self.spacing
        )
        orders = map(list, itertools.permutations(range(axes)))
        order = max(orders, key=lambda order: np.abs(cosines[range(axes), order]).sum())
        values, affine = np.moveaxis(values, order, range(axes)), self.affine.copy()
        affine[:, :axes] = affine[:, order]
        for axis in np.flatnonzero(cosines[range(axes), order] < 0).tolist():
            values = np.flip(values, axis)
            affine[:, 3] += (values.shape[axis] - 1) * affine[:, axis]
            affine[:, axis] *= -1
        return values, replace(self, affine=affine, shape=values.shape[:axes])

    def corners_in(self, other: "Placement") -> Floats:
        """Returns its corners as homogeneous indices in another's grid."""
        corners = itertools.product(*((0, side - 1.0) for side in self.sides), [1])
        return np.array(list(corners)) @ self._to_indices_of(other).T

    def start_in(self, other: "Placement") -> tuple[int, ...] | None:
        """Returns its first voxel's index in another's grid, or None if they do not line up."""
        shifts = (self.corners_in(other) - self.corners_in(self))[:, :3]
        start = np.round(shifts[0])
        is_aligned = np.abs(shifts - start).max() <= NEAR
        return tuple(map(int, start[: len(self.shape)])) if is_aligned else None

    def coincides_with(self, other: "Placement") -> bool:
        return self.shape == other.shape and self.start_in(other) == (0,) * len(self.shape)

    def covering(self, others: "Sequence[Placement]") -> "Placement":
        """Returns this grid, extended until the others lie within it."""
        corners = np.vstack([x.corners_in(self) for x in (self, *others)])
        low, high = np.floor(corners.min(axis=0) + NEAR), np.ceil(corners.max(axis=0) - NEAR)
        affine = self.affine.copy()
        affine[:, 3] = self.affine @ low
        shape = tuple(int(side) for side in (high - low + 1)[: len(self.shape)])
        return replace(self, affine=affine, shape=shape)

    def centres(self, frame: "Placement") -> Floats:
        """Returns its voxels' centres, from `frame`'s first voxel along orthogonalised axes."""
        axes = len(self.shape)
        triangle = np.linalg.qr(frame.affine[:3, :3], mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        to_frame = (triangle @ self._to_indices_of(frame)[:3])[:axes]
        return np.indices(self.shape).reshape(axes, -1).T @ to_frame[:, :axes].T + to_frame[:, 3]
