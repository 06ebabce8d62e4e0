"""A user's function as the cost between points: how it is called, and what it may return."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bench_ot._geometry.metrics import PointCost
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats, as_numbers, extremes, is_sparse
from bench_ot._support.names import describe

MOST_PAIRS, FEWEST_PAIRS = 2**16, 2**8  # in one call
# A function may well broadcast to (rows, columns, d). Such an array is kept to this many bytes, and
# to this share of the memory limit.
MOST_BYTES, MEMORY_SHARE = 2**26, 1 / 16


def _name_of(function: Any) -> str:
    if isinstance(function, partial):
        return f"partial({_name_of(function.func)})"
    name = str(getattr(function, "__name__", type(function).__name__))
    if name == "<lambda>":
        return f"<lambda> at {function.__code__.co_filename}:{function.__code__.co_firstlineno}"
    return name


def _tiles(n: int, k: int, dimension: int) -> Iterator[tuple[slice, slice]]:
    room = min(MOST_BYTES, MEMORY_SHARE * memory.in_force().size)
    pairs = min(max(int(room / (8 * dimension)), FEWEST_PAIRS), MOST_PAIRS)
    # Near squares need the fewest points copied, and long rows suit NumPy.
    width = min(k, max(2 * math.isqrt(pairs), pairs // max(n, 1)))
    height = pairs // width
    for top in range(0, n, height):
        for left in range(0, k, width):
            if top or left:
                deadline.poll()
            yield slice(top, top + height), slice(left, left + width)


def _point(point: Floats) -> str:
    return np.array2string(point, precision=6, threshold=6, edgeitems=2, separator=", ")


@dataclass(frozen=True)
class CostFunction(PointCost):
    """The cost `function(x, y) ** exponent`, or with `is_flipped` that from y to x.

    The function gets copies of the points, so it may overwrite them.
    """

    function: Callable[[Floats, Floats], Any]
    exponent: float = 1.0
    is_flipped: bool = False

    @property
    def name(self) -> str:
        return _name_of(self.function)

    def arguments(self) -> dict[str, Any]:
        function = partial(_backwards, self.function) if self.is_flipped else self.function
        return {"metric": function} | ({} if self.exponent == 1 else {"power": self.exponent})

    def flipped(self) -> "CostFunction":
        return replace(self, is_flipped=not self.is_flipped)

    def _error(self, complaint: str) -> ValueError:
        return ValueError(f"the metric function {self.name} {complaint}")

    def _called(self, x: Floats, y: Floats) -> Floats:
        try:
            returned = self.function(x.copy(), y.copy())
        except Exception as error:
            blocks = f"blocks of shapes {x.shape} and {y.shape}"
            raise self._error(f"failed on {blocks}: {describe(error)}") from error
        if returned is None:
            raise self._error("returned None")
        if is_sparse(returned):  # its absent entries could mean 0 or +inf
            raise self._error(
                "returned a sparse matrix; return an array, with +inf to forbid a pair"
            )
        costs = as_numbers(returned, f"what the metric function {self.name} returned")
        if costs.shape != (len(x), len(y)):
            raise self._error(
                f"returned shape {costs.shape} for {len(x)} and {len(y)} points; like SciPy's "
                f"cdist, it must take two blocks of points and return shape {len(x), len(y)}"
            )
        costs = costs.astype(np.float64, copy=False)
        lowest = extremes(costs)[0]
        if not (lowest > -math.inf and (self.exponent == 1 or lowest >= 0)):
            i, j = np.unravel_index(costs.argmin(), costs.shape)  # a NaN comes first
            why = "a cost must be finite, or +inf for a forbidden pair"
            if math.isfinite(lowest):
                why = f"a negative cost has no power {self.exponent:g}"
            raise self._error(f"returned {lowest} from {_point(x[i])} to {_point(y[j])}; {why}")
        return costs

    def _raised(self, costs: Floats) -> Floats:
        if self.exponent == 1:
            return costs
        powers = costs**self.exponent
        if powers.max() == math.inf and (costs[powers == math.inf] < math.inf).any():
            raise self._error(f"returned costs that overflow at the power {self.exponent:g}")
        return powers

    def costs(self, x: Floats, y: Floats) -> Floats:
        matrix = np.empty((len(x), len(y)))
        x, y, out = (y, x, matrix.T) if self.is_flipped else (x, y, matrix)
        for rows, columns in _tiles(len(x), len(y), x.shape[1]):
            out[rows, columns] = self._raised(self._called(x[rows], y[columns]))
        return matrix

    def try_on(self, x: Floats, y: Floats) -> None:
        """Calls it on a block that is not square, so that a transposed answer shows."""
        self.costs(x[:2], y[: 3 if len(y) > 2 else 1])

    def require_gradient(self) -> Callable[[Floats, Floats, Floats], Any]:
        if not callable(gradient := getattr(self.function, "gradient", None)):
            raise self._error(
                "has no gradient: give it an attribute gradient(x, y, weights) that returns the "
                "gradients of sum(weights * cost) in x and in y"
            )
        return gradient

    def _gradients(self, x: Floats, y: Floats, weights: Floats) -> list[Floats]:
        gradient = self.require_gradient()
        if self.exponent != 1:
            costs = self._called(x, y)
            is_used = (weights > 0) & (costs > 0)
            weights = np.where(is_used, weights * self.exponent * costs ** (self.exponent - 1), 0.0)
        try:
            returned = gradient(x.copy(), y.copy(), weights.copy())
        except Exception as error:
            raise self._error(f"has a gradient that failed: {describe(error)}") from error
        name = f"the gradient of the metric function {self.name}"
        parts = returned if isinstance(returned, tuple | list) else [returned]
        found = [as_numbers(part, name) for part in parts]
        if (shapes := [part.shape for part in found]) != [x.shape, y.shape]:
            raise ValueError(
                f"{name} must return two arrays, of shapes {x.shape} and {y.shape}, not {shapes}"
            )
        if not all(np.isfinite(part).all() for part in found):
            raise ValueError(f"{name} is not finite; where two points coincide, let it be 0")
        return found

    def add_gradients(self, x: Floats, y: Floats, plan: Floats, on_x: Floats, on_y: Floats) -> None:
        """Adds the gradients of <C, plan> in both clouds."""
        if self.is_flipped:
            return self.flipped().add_gradients(y, x, plan.T, on_y, on_x)
        for rows, columns in _tiles(len(x), len(y), x.shape[1]):
            if (weights := plan[rows, columns]).any():
                in_x, in_y = self._gradients(x[rows], y[columns], weights)
                on_x[rows] += in_x
                on_y[columns] += in_y
        return None

    def gradient_scale(self, points: Floats, span: float) -> float:
        """The cost changes by its span over about the cloud's width."""
        width = float(np.linalg.norm(np.ptp(points, axis=0)))
        return span / width if span and width else 1.0


def _backwards(function: Callable[[Floats, Floats], Any], x: Floats, y: Floats) -> Any:
    return np.transpose(function(y, x))
