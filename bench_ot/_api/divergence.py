"""The Sinkhorn divergence between two measures."""

import warnings
from typing import Any

from numpy.typing import ArrayLike

from bench_ot._api.many import within
from bench_ot._api.result import ConvergenceWarning, warn
from bench_ot._batch import losses, measures
from bench_ot._engine import gradients
from bench_ot._support import memory
from bench_ot._support.arrays import Floats, finite_copy
from bench_ot._support.front import Front
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.names import unknown


class Divergence(Front[losses.Evaluation]):
    """What `divergence` returns: a value, and its gradients.

    Examples
    --------
    >>> d = bo.divergence(None, None, bo.PointCloud([0], [3]), eta=1)
    >>> round(d.value, 6), d.converged
    (9.0, True)
    """

    def __init__(
        self,
        evaluation: losses.Evaluation,
        shapes: dict[str, tuple[int, ...]],
        max_memory: float | str | None = None,
    ) -> None:
        super().__init__(evaluation)
        self._shapes, self._max_memory = shapes, max_memory

    @property
    def value(self) -> float:
        """The divergence, in the cost's units."""
        return float(self._inner.value)

    @property
    def converged(self) -> bool:
        """Whether all three of its terms converged, and float64 can tell their difference."""
        return self._inner.complaint() is None

    @ignoring_float_errors
    def gradient(self, name: str) -> Floats:
        """A derivative of `value`.

        Parameters
        ----------
        name : {"a", "b", "x", "y"}
            In the masses as they were given, or in the points of a `PointCloud`.

        Returns
        -------
        ndarray
            In the shape of those masses, or (n, d) or (k, d).

        Raises
        ------
        ValueError
            For another name, or for the points of a cost that is no cloud, or whose function has
            no gradient.

        Examples
        --------
        Between two single points the divergence is ``(x - y)**2``, with derivative ``2 (x - y)``.

        >>> bo.divergence(None, None, bo.PointCloud([0], [3]), eta=1).gradient("x").round(6)
        array([[-6.]])
        """
        names = (*gradients.MASSES, *gradients.POINTS)
        if not isinstance(name, str) or name not in names:
            raise unknown("gradient", name, names)
        with memory.within(self._max_memory):
            found = self._inner.gradient(name, warn)
        return found.reshape(self._shapes.get(name, found.shape))

    def __repr__(self) -> str:
        return f"Divergence({self.value:.9g}{'' if self.converged else ', not converged'})"


@ignoring_float_errors
def divergence(
    a: ArrayLike | None,
    b: ArrayLike | None,
    cost: Any,
    *,
    eta: float,
    rho: float | None = None,
    tol: float | None = None,
    max_passes: float | None = None,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    threads: int | None = None,
) -> Divergence:
    """The Sinkhorn divergence: an entropic cost that is 0 from a measure to itself.

    With OT the optimum of `Transport`, it is::

        OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2

    Parameters
    ----------
    a, b : array_like or None
        The masses. Without `rho`, each is divided by its total. None stands for equal masses.
    cost : PointCloud, Grid, array_like or SciPy sparse matrix
        A matrix or a function must be symmetric, since it serves all three terms.
    eta : float
        In the cost's units. It may be 0 if there is no `rho`.
    rho : float, optional
        Makes OT that of `UnbalancedTransport`. The masses then keep their totals A and B, and
        ``eta (A - B)**2 / 2`` is added (Séjourné et al., 2019).
    tol, max_passes : float, optional
        As for `solve`, for each term.
    max_seconds : float, optional
        For the whole call, which has no limit by default.
    max_memory, threads : optional
        As for `solve`.

    Returns
    -------
    Divergence
        Its value and its gradients.

    Raises
    ------
    ValueError
        For a matrix that is not symmetric, or masses or costs that are malformed as in `Transport`.

    Warns
    -----
    ConvergenceWarning
        If a term did not converge.

    Examples
    --------
    Under the squared cost, a shift by (3, 4) has the divergence 25 at any eta.

    >>> x = np.random.default_rng(0).random((50, 2))
    >>> round(bo.divergence(None, None, bo.PointCloud(x, x + [3, 4]), eta=0.1).value, 4)
    25.0
    """
    geometry = measures.single_geometry(cost)
    given = {name: finite_copy(x, name) for name, x in (("a", a), ("b", b)) if x is not None}
    for name, masses in given.items():
        geometry.check_masses(masses, name, axis=int(name == "b"))
    options = {"eta": eta, "rho": rho, "tol": tol, "max_passes": max_passes}
    request = losses.Request.of(options, threads, gradients.POINTS)
    flat = [given[name].ravel() if name in given else None for name in gradients.MASSES]
    with within(max_seconds), memory.within(max_memory):
        found = losses.divergence(geometry, flat[0], flat[1], request)
    if complaint := found.complaint():
        advice = " Raise max_passes or max_seconds, loosen tol, or raise eta."
        complaint += advice * found.is_short_of_work
        warnings.warn(f"the divergence: {complaint}", ConvergenceWarning, stacklevel=3)
    return Divergence(found, {name: masses.shape for name, masses in given.items()}, max_memory)
