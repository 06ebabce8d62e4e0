"""Optimal transport as a loss for JAX, under `jit`, `grad` and `vmap`. See docs/gradients.md.

The work is done in float64 on the host, and answers come back in the inputs' dtype.
"""

from __future__ import annotations  # the manual imports this with a mock of JAX

from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError('bench_ot.jax needs JAX: pip install "bench_ot[jax]"') from error

from bench_ot._api import losses
from bench_ot._api.losses import Loss, Options, WarmStart
from bench_ot._geometry.grid import Grid
from bench_ot._problems.formulation import checked_eta

__all__ = ["WarmStart", "image_divergence", "sinkhorn_divergence", "transport_loss"]


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


class _Call:
    """One use of a loss. Its operands are the arrays, and then eta if that is traced."""

    def __init__(self, loss: Loss, eta: Any, given: dict[str, jax.Array]) -> None:
        self._loss, self._names = loss, list(given)
        self._batch, self._shapes = loss.own_shapes({name: x.shape for name, x in given.items()})
        self._dtype = jnp.result_type(float, *given.values())
        self._eta = None if _is_traced(eta) else checked_eta(np.asarray(eta).tolist())
        # With as many axes each, those that vmap adds in front line up.
        self.operands = [
            x.reshape((1,) * (len(self._batch) + len(self._shapes[name]) - x.ndim) + x.shape)
            for name, x in given.items()
        ] + ([eta] if self._eta is None else [])

    def _on_host(self, wanted: Sequence[str], *operands: Any) -> list[Any]:
        arrays = [np.asarray(x).astype(np.float64) for x in operands]
        if self._eta is None and arrays[-1].size != 1:
            raise ValueError("eta must be one number for the whole batch")
        eta = arrays.pop().item() if self._eta is None else self._eta
        found = self._loss(dict(zip(self._names, arrays, strict=True)), eta, wanted)
        return [x.astype(self._dtype) for x in found]

    def _solved(self, wanted: Sequence[str], *operands: Any) -> list[jax.Array]:
        """The value, and the wanted gradients."""
        if not any(map(_is_traced, operands)):  # then an error reaches the caller as it is
            found, place = self._on_host(wanted, *operands), operands[0]
            device = next(iter(place.devices())) if place.committed else None
            return [jax.device_put(x, device) for x in found]
        shapes = [self._batch, *(self._batch + self._shapes[name] for name in wanted)]
        kinds = [jax.ShapeDtypeStruct(shape, self._dtype) for shape in shapes]
        return jax.pure_callback(
            lambda *own: self._on_host(wanted, *own), kinds, *operands, vmap_method="expand_dims"
        )

    def _with_tangent(self, operands: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        named = zip([*self._names, "eta"], tangents, strict=False)
        moved = {k: x for k, x in named if not isinstance(x, jax.custom_derivatives.SymbolicZero)}
        if "eta" in moved:
            raise NotImplementedError(losses.IN_ETA)
        final = jax.custom_jvp(lambda *own: self._solved(list(moved), *own))
        final.defjvp(_refuse)
        value, *gradients = final(*operands)
        change = jnp.zeros_like(value)
        for gradient, tangent in zip(gradients, moved.values(), strict=True):
            change += (gradient * tangent).sum(axis=tuple(range(value.ndim, gradient.ndim)))
        return value, change

    def value(self) -> jax.Array:
        function = jax.custom_jvp(lambda *own: self._solved([], *own)[0])
        function.defjvp(self._with_tangent, symbolic_zeros=True)
        return function(*self.operands)


def _refuse(*_: Any) -> None:
    raise NotImplementedError(losses.SECOND_DERIVATIVE)


def _apply(loss: Loss, eta: Any, **arguments: Any) -> jax.Array:
    given = {name: x for name, x in arguments.items() if x is not None or name in loss.required}
    for name, x in given.items():
        if not isinstance(x, jax.Array | np.ndarray) or jnp.iscomplexobj(x):
            raise ValueError(f"{name} must be a real array, not {type(x).__name__}")
    if any(map(_is_traced, jax.tree.leaves(loss.options.rho))):
        raise NotImplementedError(losses.IN_RHO)
    return _Call(loss, eta, {name: jnp.asarray(x) for name, x in given.items()}).value()


def sinkhorn_divergence(
    x: jax.Array,
    y: jax.Array,
    a: jax.Array | None = None,
    b: jax.Array | None = None,
    *,
    eta: float,
    rho: Any = None,
    metric: str = "sqeuclidean",
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> jax.Array:
    """`bench_ot.divergence` between point clouds, differentiable in the points and the masses.

    Parameters
    ----------
    x, y : jax.Array
        The points, (..., n, d) and (..., k, d). Leading axes broadcast.
    a, b : jax.Array, optional
        Their masses, (..., n) and (..., k). Equal by default.
    eta : float
        In the cost's units. It may be 0 if there is no `rho`, and it has no gradient.
    rho : float, optional
        As for `bench_ot.divergence`.
    metric : str, default "sqeuclidean"
        As for `bench_ot.PointCloud`.
    tol, max_passes : float, optional
        As for `bench_ot.solve`, for each term.
    threads : int, optional
        As for `bench_ot.solve`.
    warm_start : WarmStart, optional
        Keeps the potentials from one call to the next.

    Returns
    -------
    jax.Array
        A value for each member of the batch, (...).

    Raises
    ------
    ValueError
        For shapes that disagree, malformed masses, or a member that has no value.
    NotImplementedError
        For a second derivative, or one in `eta` or `rho`.

    Warns
    -----
    ConvergenceWarning
        If a member missed its target.

    Examples
    --------
    A shift by 3 has the divergence 9, and each of two points bears half of the slope -6.

    >>> import jax
    >>> from bench_ot.jax import sinkhorn_divergence
    >>> x = jax.numpy.array([[0.0], [1.0]])
    >>> loss, slopes = jax.value_and_grad(sinkhorn_divergence)(x, x + 3, eta=0.5)
    >>> print(f"{loss:.3f}", np.asarray(slopes).ravel().round(3))
    9.000 [-3. -3.]
    """
    loss = losses.OfClouds(Options(rho, tol, max_passes, threads, warm_start), metric)
    return _apply(loss, eta, x=x, y=y, a=a, b=b)


def transport_loss(
    cost: jax.Array,
    a: jax.Array | None = None,
    b: jax.Array | None = None,
    *,
    eta: float,
    rho: Any = None,
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> jax.Array:
    """The optimum of `bench_ot.Transport`, differentiable in the cost and the masses.

    That is the least ``<C, X> + eta <X, ln X>``. Its gradient in the cost is the plan.

    Parameters
    ----------
    cost : jax.Array
        Of shape (..., n, k). Leading axes broadcast.
    a, b : jax.Array, optional
        The masses, (..., n) and (..., k). Equal by default. Without `rho`, each is divided by its
        total.
    eta : float
        In the cost's units. It may be 0 if there is no `rho`, and it has no gradient.
    rho : float or (float, float), optional
        Makes it the optimum of `bench_ot.UnbalancedTransport`.
    tol, max_passes : float, optional
        As for `bench_ot.solve`, for each member.
    threads : int, optional
        As for `bench_ot.solve`.
    warm_start : WarmStart, optional
        Keeps the potentials from one call to the next.

    Returns
    -------
    jax.Array
        A value for each member of the batch, (...).

    Raises
    ------
    ValueError
        For shapes that disagree, malformed masses, or a member that has no value.
    NotImplementedError
        For a second derivative, or one in `eta` or `rho`.

    Warns
    -----
    ConvergenceWarning
        If a member missed its target.

    Examples
    --------
    >>> import jax
    >>> from bench_ot.jax import transport_loss
    >>> cost = jax.numpy.array([[1.0, 5.0], [4.0, 2.0]])
    >>> loss, plan = jax.value_and_grad(transport_loss)(cost, eta=0)
    >>> print(f"{loss:.3f}", plan.tolist())
    1.500 [[0.5, 0.0], [0.0, 0.5]]
    """
    loss = losses.OfCosts(Options(rho, tol, max_passes, threads, warm_start))
    return _apply(loss, eta, cost=cost, a=a, b=b)


def image_divergence(
    a: jax.Array,
    b: jax.Array,
    *,
    eta: float,
    rho: Any = None,
    grid: Grid | None = None,
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> jax.Array:
    """`bench_ot.divergence` between images, differentiable in their pixels.

    Parameters
    ----------
    a, b : jax.Array
        The masses, (..., height, width), or in the shape of `grid`. Leading axes broadcast.
    eta : float
        In the cost's units. It may be 0 if there is no `rho`, and it has no gradient.
    rho : float, optional
        As for `bench_ot.divergence`.
    grid : Grid, optional
        The cost. By default ``Grid((height, width))``.
    tol, max_passes : float, optional
        As for `bench_ot.solve`, for each term.
    threads : int, optional
        As for `bench_ot.solve`.
    warm_start : WarmStart, optional
        Keeps the potentials from one call to the next.

    Returns
    -------
    jax.Array
        A value for each member of the batch, (...).

    Raises
    ------
    ValueError
        For shapes that disagree, malformed masses, or a member that has no value.
    NotImplementedError
        For a second derivative, or one in `eta` or `rho`.

    Warns
    -----
    ConvergenceWarning
        If a member missed its target.

    Examples
    --------
    Between single pixels it is their squared distance, where the image's side is 1.

    >>> from bench_ot.jax import image_divergence
    >>> dots = np.eye(9).reshape(9, 3, 3)
    >>> print(np.asarray(image_divergence(dots[0], dots[[1, 2, 8]], eta=0.1)).round(3))
    [0.25 1.   2.  ]
    """
    loss = losses.OfImages(Options(rho, tol, max_passes, threads, warm_start), grid)
    return _apply(loss, eta, a=a, b=b)
