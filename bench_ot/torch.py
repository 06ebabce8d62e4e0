"""Optimal transport as a loss for PyTorch. See docs/gradients.md.

The work is done in float64 on the CPU, and answers come back in the inputs' dtype and device.
"""

from __future__ import annotations  # the manual imports this with a mock of PyTorch

import functools
from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError('bench_ot.torch needs PyTorch: pip install "bench_ot[torch]"') from error

from bench_ot._api import losses
from bench_ot._api.losses import Loss, Options, WarmStart
from bench_ot._geometry.grid import Grid

__all__ = ["WarmStart", "image_divergence", "sinkhorn_divergence", "transport_loss"]


class _Final(torch.autograd.Function):
    """A gradient that depends on the inputs in a way that we do not know."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: torch.Tensor, *_inputs: torch.Tensor) -> torch.Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> None:
        raise NotImplementedError(losses.SECOND_DERIVATIVE)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        loss: Loss,
        eta: Any,
        names: tuple[str, ...],
        wanted: tuple[str, ...],
        *tensors: torch.Tensor,
    ) -> tuple[torch.Tensor, ...]:
        given = dict(zip(names, tensors, strict=True))
        arrays = {name: x.cpu().double().numpy(force=True) for name, x in given.items()}
        value, *gradients = map(torch.from_numpy, loss(arrays, eta, wanted))
        floats = [x.dtype for x in tensors if x.is_floating_point()] or [torch.get_default_dtype()]
        dtype = functools.reduce(torch.promote_types, floats)
        own = (gradient.to(given[name]) for name, gradient in zip(wanted, gradients, strict=True))
        return value.to(tensors[0].device, dtype), *own

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, ...]) -> None:
        _, _, ctx.names, ctx.wanted, *tensors = inputs
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors, *output[1:])

    @staticmethod
    def backward(
        ctx: Any, weights: torch.Tensor | None, *_: Any
    ) -> tuple[torch.Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(ctx.names)
        given, found = dict(zip(ctx.names, saved[:count], strict=True)), {}
        for name, gradient in zip(ctx.wanted, saved[count:], strict=True):
            if weights is None:
                break
            if torch.is_grad_enabled():
                gradient = _Final.apply(gradient, *given.values())
            spread = weights.reshape(weights.shape + (1,) * (gradient.ndim - weights.ndim))
            found[name] = (spread.to(gradient) * gradient).sum_to_size(given[name].shape)
        return None, None, None, None, *map(found.get, ctx.names)


def _apply(loss: Loss, eta: Any, **arguments: Any) -> torch.Tensor:
    given = {name: x for name, x in arguments.items() if x is not None or name in loss.required}
    for name, x in given.items():
        if not isinstance(x, torch.Tensor) or x.is_complex() or x.layout != torch.strided:
            raise ValueError(f"{name} must be a dense, real tensor, not {type(x).__name__}")
    if getattr(loss.options.rho, "requires_grad", False):
        raise NotImplementedError(losses.IN_RHO)
    if isinstance(eta, torch.Tensor):
        if eta.requires_grad and torch.is_grad_enabled():
            raise NotImplementedError(losses.IN_ETA)
        eta = eta.tolist()
    wanted = tuple(name for name, x in given.items() if x.requires_grad and torch.is_grad_enabled())
    return _Solved.apply(loss, eta, tuple(given), wanted, *given.values())[0]


def sinkhorn_divergence(
    x: torch.Tensor,
    y: torch.Tensor,
    a: torch.Tensor | None = None,
    b: torch.Tensor | None = None,
    *,
    eta: float,
    rho: Any = None,
    metric: str = "sqeuclidean",
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> torch.Tensor:
    """`bench_ot.divergence` between point clouds, differentiable in the points and the masses.

    Parameters
    ----------
    x, y : torch.Tensor
        The points, (..., n, d) and (..., k, d). Leading axes broadcast.
    a, b : torch.Tensor, optional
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
    torch.Tensor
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

    >>> import torch
    >>> from bench_ot.torch import sinkhorn_divergence
    >>> x = torch.tensor([[0.0], [1.0]], requires_grad=True)
    >>> loss = sinkhorn_divergence(x, torch.tensor([[3.0], [4.0]]), eta=0.5)
    >>> loss.backward()
    >>> print(f"{loss:.3f}", x.grad.numpy().ravel().round(3))
    9.000 [-3. -3.]
    """
    loss = losses.OfClouds(Options(rho, tol, max_passes, threads, warm_start), metric)
    return _apply(loss, eta, x=x, y=y, a=a, b=b)


def transport_loss(
    cost: torch.Tensor,
    a: torch.Tensor | None = None,
    b: torch.Tensor | None = None,
    *,
    eta: float,
    rho: Any = None,
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> torch.Tensor:
    """The optimum of `bench_ot.Transport`, differentiable in the cost and the masses.

    That is the least ``<C, X> + eta <X, ln X>``. Its gradient in the cost is the plan.

    Parameters
    ----------
    cost : torch.Tensor
        Of shape (..., n, k). Leading axes broadcast.
    a, b : torch.Tensor, optional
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
    torch.Tensor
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
    >>> import torch
    >>> from bench_ot.torch import transport_loss
    >>> cost = torch.tensor([[1.0, 5.0], [4.0, 2.0]], requires_grad=True)
    >>> loss = transport_loss(cost, eta=0)
    >>> loss.backward()
    >>> print(f"{loss:.3f}", cost.grad.tolist())
    1.500 [[0.5, 0.0], [0.0, 0.5]]
    """
    loss = losses.OfCosts(Options(rho, tol, max_passes, threads, warm_start))
    return _apply(loss, eta, cost=cost, a=a, b=b)


def image_divergence(
    a: torch.Tensor,
    b: torch.Tensor,
    *,
    eta: float,
    rho: Any = None,
    grid: Grid | None = None,
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> torch.Tensor:
    """`bench_ot.divergence` between images, differentiable in their pixels.

    Parameters
    ----------
    a, b : torch.Tensor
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
    torch.Tensor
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

    >>> import torch
    >>> from bench_ot.torch import image_divergence
    >>> dots = torch.eye(9).reshape(9, 3, 3)
    >>> print(image_divergence(dots[0], dots[[1, 2, 8]], eta=0.1).numpy().round(3))
    [0.25 1.   2.  ]
    """
    loss = losses.OfImages(Options(rho, tol, max_passes, threads, warm_start), grid)
    return _apply(loss, eta, a=a, b=b)
