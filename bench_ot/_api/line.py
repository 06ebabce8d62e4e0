"""The Wasserstein distance between samples on a line or a circle."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.spaces import Torus
from bench_ot._kernels.exact import monotone, sorting
from bench_ot._support import deadline, machine
from bench_ot._support.arrays import (
    Floats,
    Indices,
    as_numbers,
    extremes,
    finite_copy,
    number,
    reject,
    unboxed,
)
from bench_ot._support.host import ignoring_float_errors

HUGE, SHRINK = 1e307, 2.0**-4  # larger points are scaled down, so that their differences are finite
SORTED_AT_ONCE = 2**18  # numbers, between two looks at Ctrl-C


def _checked_power(p: Any) -> float:
    p = unboxed(p)
    if not isinstance(p, numbers.Real) or isinstance(p, bool) or not float(p) >= 1:
        raise ValueError(f"p must be a number of at least 1, or inf, not {p!r}")
    return float(p)


def _rows(values: ArrayLike, name: str) -> tuple[Floats, float, float]:
    """Finite numbers along a last axis, with the least and the largest."""
    array = as_numbers(values, name)
    if not (array.ndim and array.shape[-1]):
        raise ValueError(f"{name} must have values along its last axis, not shape {array.shape}")
    array = np.ascontiguousarray(array, dtype=np.float64)
    low, high = extremes(array) if array.size else (0.0, 0.0)
    if not -math.inf < low <= high < math.inf:
        finite_copy(array, name)  # which names the entry
    return array, low, high


class _Side(NamedTuple):
    points: Floats
    weights: Floats | None
    size: float  # of the largest coordinate

    @classmethod
    def of(cls, x: ArrayLike, a: ArrayLike | None, name: str, weights_name: str) -> "_Side":
        points, low, high = _rows(x, name)
        if a is None:
            return cls(points, None, max(high, -low))
        weights, lightest, _ = _rows(a, weights_name)
        if weights.shape[-1] != points.shape[-1]:
            raise ValueError(
                f"{weights_name} has shape {weights.shape} and {name} has shape {points.shape}: "
                "their last axes must be equal, with a weight for each point"
            )
        if lightest <= 0:
            reject(weights < 0, f"{weights_name} has a negative weight")
            if weights.ndim == 1 and not weights.any():
                raise ValueError(f"all the weights in {weights_name} are zero")
            is_empty = weights.max(axis=-1) == 0
            reject(is_empty, f"{weights_name} has a row whose weights are all zero")
        return cls(points, weights, max(high, -low))

    def samples(self, batch: tuple[int, ...], scale: float, period: float) -> monotone.Samples:
        """Sorts each row once, however many pairs it is broadcast to."""
        points = self.points if scale == 1 else scale * self.points
        if period < math.inf:
            points = Torus((period,)).wrapped(points)
        n, rows = points.shape[-1], _rows_of_pairs(points, batch)
        if self.weights is None:
            return monotone.Samples(_sorted(points.reshape(-1, n)), rows)
        bounds = np.arange(0, points.size + 1, n)
        places, order = sorting.sort_runs(points.ravel(), bounds, deadline.poll)
        weights = *_with_totals(self.weights.reshape(-1, n)), _rows_of_pairs(self.weights, batch)
        return monotone.Samples(places.reshape(-1, n), rows, order.reshape(-1, n), *weights)


def _sorted(rows: Floats) -> Floats:
    places, height = np.empty(rows.shape), 1 + SORTED_AT_ONCE // rows.shape[1]
    for first in range(0, len(rows), height):
        places[first : first + height] = rows[first : first + height]
        places[first : first + height].sort()
    return places


def _with_totals(weights: Floats) -> tuple[Floats, Floats]:
    """The rows are rescaled if a total or its inverse would overflow."""
    low, high = extremes(totals := weights.sum(axis=1))
    if 1 / HUGE < low <= high < HUGE:
        return weights, totals
    return _with_totals(weights / weights.max(axis=1, keepdims=True))


def _rows_of_pairs(array: Floats, batch: tuple[int, ...]) -> Indices:
    rows = np.arange(array.size // array.shape[-1])
    if array.shape[:-1] == batch:
        return rows
    return np.broadcast_to(rows.reshape(array.shape[:-1]), batch).ravel()


def _batch_shape(named: dict[str, Floats | None]) -> tuple[int, ...]:
    shapes = {name: array.shape for name, array in named.items() if array is not None}
    if len(leading := {shape[:-1] for shape in shapes.values()}) == 1:
        return leading.pop()
    try:
        batch = np.broadcast_shapes(*leading)
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"the shapes {listed} do not broadcast: the samples lie along the last axis, and the "
            "others are the batch"
        ) from None
    machine.require_memory(48.0 * math.prod(batch), "these distances", "give fewer at a time")
    return batch


@ignoring_float_errors
def wasserstein_1d(
    x: ArrayLike,
    y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    p: float = 1,
    period: float | None = None,
) -> Any:
    r"""The p-Wasserstein distance between samples on a line or a circle, with the root taken.

    On a line, for the quantile functions :math:`F^{-1}` and :math:`G^{-1}`, it is

    .. math:: \left( \int_0^1 |F^{-1}(t) - G^{-1}(t)|^p \, dt \right)^{1/p}.

    The samples lie along the last axis, in any order. The other axes of all four arrays are a
    batch, and broadcast against each other. It works in float64, on one thread.

    Parameters
    ----------
    x, y : array_like
        The points, of shapes (..., n) and (..., k).
    a, b : array_like, optional
        Their weights, of shapes (..., n) and (..., k). Each row is divided by its total, and a
        point of weight 0 is ignored. They are equal by default.
    p : float, default 1
        The order, at least 1. No power overflows, however large it is. With ``np.inf`` the result
        is the longest way that some mass must move. Cumulative weights that agree but for
        float64's rounding count as equal.
    period : float, optional
        The length of the circle on which the points lie. The distance between two points is then
        the shorter arc.

    Returns
    -------
    float or ndarray
        A distance for each pair, in the batch's shape.

    Raises
    ------
    ValueError
        If a sample is empty, a value is not finite, a weight is negative, a row's weights are all
        zero, the shapes do not fit, `p` is below 1, or `period` is not positive and finite.

    See Also
    --------
    solve : For the plan, the potentials and a certificate.

    Examples
    --------
    Half of the mass moves by 1, and the other half by 7.

    >>> [round(bo.wasserstein_1d([0, 1], [8, 1], p=p), 6) for p in (1, 2, np.inf)]
    [4.0, 5.0, 7.0]

    From 23 o'clock to 1 o'clock:

    >>> bo.wasserstein_1d([23], [1], period=24)
    2.0

    Every pair of three histograms on the same bins:

    >>> bins, counts = [0, 1, 2], np.array([[4, 0, 0], [2, 2, 0], [0, 0, 9]])
    >>> bo.wasserstein_1d(bins, bins, counts[:, None], counts)
    array([[0. , 0.5, 2. ],
           [0.5, 0. , 1.5],
           [2. , 1.5, 0. ]])
    """
    power, length = _checked_power(p), math.inf if period is None else number(period, "period")
    sources, targets = _Side.of(x, a, "x", "a"), _Side.of(y, b, "y", "b")
    batch = _batch_shape(
        {"x": sources.points, "y": targets.points, "a": sources.weights, "b": targets.weights}
    )
    if 0 in batch:
        return np.empty(batch)
    size = max(sources.size, targets.size) if length == math.inf else length
    scale = SHRINK if size > HUGE else 1.0
    length *= scale
    sides = sources.samples(batch, scale, length), targets.samples(batch, scale, length)
    found = monotone.distances(*sides, power, length, deadline.poll)
    return (found / scale).reshape(batch) if batch else float(found[0]) / scale
