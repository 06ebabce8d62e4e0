"""The public class through which users see any geometry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.choose import CpuOperators
from bench_ot._geometry.meter import Meter, note_reading
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._support.arrays import Floats, as_numbers, number, safe_log
from bench_ot._support.catalogue import Catalogue
from bench_ot._support.front import Front, behind, front_for
from bench_ot._support.host import ignoring_float_errors

COSTS: "Catalogue[type[Cost]]" = Catalogue("kind of cost")


class Cost(Front[Geometry]):
    """An n x k cost, or one for each input. `softmin` and `sweep` are provisional.

    Vectors are passed as the rows of a 2-D array, with one row for each input.
    """

    _meter: Meter | None = None  # the run's meter, if this is a task's cost

    def _note_reading(self) -> None:
        note_reading(self._meter)

    def __init_subclass__(cls, geometry: type[Geometry] | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if geometry:
            COSTS.enter(geometry.kind, cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (type(self), self._inner.arguments())

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    @ignoring_float_errors
    def range(self) -> tuple[float, float]:
        """The smallest and the largest finite cost."""
        return self._inner.range

    def block(self, start: int, stop: int, index: int = 0) -> Floats:
        """Returns some rows of the cost as an array.

        Parameters
        ----------
        start, stop : int
            The first row, and the one after the last.
        index : int, default 0
            The input whose cost is read, if each input has its own.

        Returns
        -------
        ndarray
            Of shape (stop - start, k).

        Raises
        ------
        ValueError
            If there are no such rows, or there is no such cost.

        Examples
        --------
        >>> bo.Grid(4, spacing=1).block(0, 2)
        array([[0., 1., 4., 9.],
               [1., 0., 1., 4.]])
        """
        n, matrices = self._inner.shape[0], self._inner.matrices
        if not (0 <= start <= stop <= n and index >= 0):
            raise ValueError(f"rows {start} to {stop} are not among the {n} rows")
        if 1 < matrices <= index:
            raise ValueError(f"there are {matrices} costs, so none has index {index}")
        self._note_reading()
        return self._inner.block(start, stop, index)

    @ignoring_float_errors
    def softmin(self, potentials: ArrayLike, eta: float, axis: int = 1) -> Floats:
        """Computes the soft c-transform of potentials along an axis. This method is provisional.

        Parameters
        ----------
        potentials : array_like
            The column potentials in the cost's units, of shape (k,), or (m, k) for several at once.
            With ``axis=0`` they are row potentials, of shape (n,) or (m, n).
        eta : float
            The regularisation. At 0 the result is the minimum of ``C - potentials``.
        axis : {1, 0}
            1 gives a value for each row, and 0 for each column.

        Returns
        -------
        ndarray
            ``-eta ln sum exp((potentials - C) / eta)``: (m, n), or (m, k) with ``axis=0``.

        Examples
        --------
        >>> line = bo.PointCloud([0], [1, 2])
        >>> line.softmin([0, 0], eta=0)
        array([[1.]])
        >>> print(f"{line.softmin([1, 4], eta=1)[0, 0]:.4f} {-np.log(2):.4f}")
        -0.6931 -0.6931
        """
        self._note_reading()
        if axis not in (0, 1, -1, -2):
            raise ValueError(f"axis must be 0 or 1, not {axis!r}")
        geometry = self._inner if axis in (1, -1) else self._inner.transposed()
        g = _vectors(geometry, potentials, 1)
        if (eta := number(eta, "eta", allow_zero=True)) == 0:
            return geometry.c_transform(g)
        return -eta * CpuOperators()(geometry).row_lse(g / eta, eta)

    @ignoring_float_errors
    def sweep(self, potentials: ArrayLike, masses: ArrayLike, eta: float) -> tuple[Floats, Floats]:
        """Spreads each row's mass in proportion to ``exp((potentials - C) / eta)``.

        This takes one pass over the cost. The method is provisional.

        Parameters
        ----------
        potentials : array_like
            The column potentials in the cost's units, of shape (k,), or (m, k) for several at once.
        masses : array_like
            The masses of the rows, of shape (n,) or (m, n).
        eta : float
            The regularisation, which is positive and in the cost's units.

        Returns
        -------
        row_lse : ndarray
            ``ln sum_j exp((potentials_j - C_ij) / eta)``, (m, n), for the rows that have mass.
        log_columns : ndarray
            The logarithm of the mass that each column receives, (m, k).

        Examples
        --------
        A column whose potential is higher by ``eta ln 3`` gets three times as much.

        >>> _, log_columns = bo.PointCloud([0], [-1, 1]).sweep([0, np.log(3)], [8], eta=1)
        >>> np.exp(log_columns).round(6)
        array([[2., 6.]])
        """
        self._note_reading()
        g, mu = _vectors(self._inner, potentials, 1), _vectors(self._inner, masses, 0)
        if len(g) != len(mu):
            raise ValueError(f"there are {len(g)} rows of potentials and {len(mu)} of masses")
        totals = mu.sum(axis=1, keepdims=True)
        if mu.min() < 0 or not totals.all():
            raise ValueError("masses must not be negative, nor all zero")
        operator, mu = CpuOperators()(self._inner), mu / totals
        eta = number(eta, "eta")
        row_lse, log_q = operator.sweep(g / eta, PowerRule.of_masses(mu, safe_log(mu)), eta)
        return row_lse, log_q + np.log(totals)


def _vectors(geometry: Geometry, values: ArrayLike, axis: int) -> Floats:
    array = np.ascontiguousarray(np.atleast_2d(as_numbers(values, "a vector")), np.float64)
    if array.shape[1:] != (geometry.shape[axis],) or geometry.matrices not in (1, len(array)):
        raise ValueError(f"expected rows of length {geometry.shape[axis]}, not {array.shape}")
    if not (array < np.inf).all():
        raise ValueError("a vector has NaN or +inf")
    return array


def names_of(matrices: Sequence[Any]) -> list[str]:
    return ["the cost"] if len(matrices) == 1 else [f"cost {a}" for a in range(len(matrices))]


def check_widths(shapes: Sequence[tuple[int, ...]], names: Sequence[str]) -> None:
    for shape, name in zip(shapes, names, strict=True):
        if shape[1] != shapes[0][1]:
            raise ValueError(
                f"{name} has {shape[1]} columns and cost 0 has {shapes[0][1]}: "
                "all must end on the same barycenter points"
            )


def geometry_of(cost: Cost) -> Geometry:
    return behind(cost)


def cost_of(geometry: Geometry, meter: Meter | None = None) -> Cost:
    cost = front_for(COSTS[geometry.kind], geometry)
    cost._meter = meter  # noqa: SLF001 (this module's own class)
    return cost


def rebuild(kind: type[Cost], arguments: dict[str, Any]) -> Cost:
    return kind(**arguments)
