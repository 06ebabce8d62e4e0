"""The Sinkhorn divergence between two measures."""

import warnings
from typing import Any

from numpy.typing import ArrayLike

from bench_ot._api.many import within
from bench_ot._api.result import ConvergenceWarning
from bench_ot._batch import losses
from bench_ot._batch.stack import Effort
from bench_ot._engine import gradients
from bench_ot._engine.goal import Goal
from bench_ot._geometry.cost import geometry_of
from bench_ot._geometry.given import as_cost
from bench_ot._problems.formulation import checked_eta
from bench_ot._problems.penalties import Penalties
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, finite_copy
from bench_ot._support.front import Front
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.names import unknown


class Divergence(Front[losses.Evaluation]):
    """What `divergence` returns."""

    def __init__(self, evaluation: losses.Evaluation, shapes: dict[str, tuple[int, ...]]) -> None:
        super().__init__(evaluation)
        self._shapes = shapes

    @property
    def value(self) -> float:
        return float(self._inner.value)

    @property
    def converged(self) -> bool:
        """Whether all three of its terms did."""
        return self._inner.complaint() is None

    @ignoring_float_errors
    def gradient(self, name: str) -> Floats:
        """The derivative of `value` in the masses "a" or "b", or in a cloud's points "x" or "y"."""
        names = (*gradients.MASSES, *gradients.POINTS)
        if not isinstance(name, str) or name not in names:
            raise unknown("gradient", name, names)
        found = self._inner.gradient(name)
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
    threads: int | None = None,
) -> Divergence:
    """OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2, where OT is the optimum of `Transport`.

    `cost` is a `PointCloud`, a `Grid`, or a symmetric matrix. Each measure is divided by its
    total, and None stands for equal masses. `tol` and `max_passes` are for each term.

    With `rho`, OT is that of `UnbalancedTransport`, the masses keep their totals A and B, and
    eta (A - B)^2 / 2 is added (Sejourne et al., 2019).
    """
    geometry, eta = geometry_of(as_cost(cost)), checked_eta(eta)
    if geometry.matrices > 1:
        raise ValueError("a divergence takes one cost matrix, not a list of them")
    given = {name: finite_copy(x, name) for name, x in (("a", a), ("b", b)) if x is not None}
    for name, masses in given.items():
        geometry.check_masses(masses, name, axis=int(name == "b"))
    effort = Effort(
        Goal.of_residual(not eta, tol, max_passes, None), machine.resolve_threads(threads)
    )
    flat = [given[name].ravel() if name in given else None for name in gradients.MASSES]
    with within(max_seconds):
        request = losses.Request(eta, effort, gradients.POINTS, rho=Penalties.if_given(rho, eta))
        found = losses.divergence(geometry, flat[0], flat[1], request)
    if complaint := found.complaint():
        advice = "Raise max_passes or max_seconds, loosen tol, or raise eta."
        warnings.warn(f"the divergence: {complaint} {advice}", ConvergenceWarning, stacklevel=3)
    return Divergence(found, {name: masses.shape for name, masses in given.items()})
