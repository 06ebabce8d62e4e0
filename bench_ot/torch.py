"""Optimal transport as a loss for PyTorch. See docs/gradients.md.

The work is done in float64 on the CPU, and answers come back in the inputs' dtype and device.
Under autocast a value is float32 at least.
"""

from __future__ import annotations  # the manual imports this with a mock of PyTorch

from typing import Any

try:
    import torch
except ImportError as error:
    raise ImportError('bench_ot.torch needs PyTorch: pip install "bench_ot[torch]"') from error

from bench_ot._api import losses
from bench_ot._api.loss_docs import documented
from bench_ot._api.losses import WarmStart
from bench_ot._autograd import apply
from bench_ot._geometry.grids.grid import Grid

__all__ = ["WarmStart", "image_divergence", "sinkhorn_divergence", "transport_loss"]


@documented("torch.Tensor")
def sinkhorn_divergence(
    x: torch.Tensor,
    y: torch.Tensor,
    a: torch.Tensor | None = None,
    b: torch.Tensor | None = None,
    *,
    eta: float | torch.Tensor,
    rho: Any = None,
    metric: str = "sqeuclidean",
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> torch.Tensor:
    """`bench_ot.divergence` between point clouds, differentiable in the points and the masses.

    Examples
    --------
    A shift by 3 has the divergence 9, and each of two points has half of the derivative -6.

    >>> import torch
    >>> from bench_ot.torch import sinkhorn_divergence
    >>> x = torch.tensor([[0.0], [1.0]], requires_grad=True)
    >>> loss = sinkhorn_divergence(x, torch.tensor([[3.0], [4.0]]), eta=0.5)
    >>> loss.backward()
    >>> print(f"{loss:.3f}", x.grad.numpy().ravel().round(3))
    9.000 [-3. -3.]
    """
    loss = losses.OfClouds(threads, warm_start, metric)
    return apply(loss, losses.numbers(eta, rho, tol, max_passes), x=x, y=y, a=a, b=b)


@documented("torch.Tensor")
def transport_loss(
    cost: torch.Tensor,
    a: torch.Tensor | None = None,
    b: torch.Tensor | None = None,
    *,
    eta: float | torch.Tensor,
    rho: Any = None,
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> torch.Tensor:
    """The optimum of `bench_ot.Transport`, differentiable in the cost and the masses.

    That is the least ``<C, X> + eta <X, ln X>``. Its gradient in the cost is the plan.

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
    loss = losses.OfCosts(threads, warm_start)
    return apply(loss, losses.numbers(eta, rho, tol, max_passes), cost=cost, a=a, b=b)


@documented("torch.Tensor")
def image_divergence(
    a: torch.Tensor,
    b: torch.Tensor,
    *,
    eta: float | torch.Tensor,
    rho: Any = None,
    grid: Grid | None = None,
    tol: float | None = None,
    max_passes: float | None = None,
    threads: int | None = None,
    warm_start: WarmStart | None = None,
) -> torch.Tensor:
    """`bench_ot.divergence` between images, differentiable in their pixels.

    Examples
    --------
    Between single pixels it is their squared distance, where the image's side is 1.

    >>> import torch
    >>> from bench_ot.torch import image_divergence
    >>> dots = torch.eye(9).reshape(9, 3, 3)
    >>> print(image_divergence(dots[0], dots[[1, 2, 8]], eta=0.1).numpy().round(3))
    [0.25 1.   2.  ]
    """
    loss = losses.OfImages(threads, warm_start, grid)
    return apply(loss, losses.numbers(eta, rho, tol, max_passes), a=a, b=b)
