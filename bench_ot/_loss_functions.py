"""The functions that `bench_ot.torch` and `bench_ot.jax` both export."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from bench_ot._api.losses import OfBarycenter, OfClouds, OfCosts, OfImages, WarmStart, numbers
from bench_ot._geometry.chosen_metric import NameOrFunction, Period
from bench_ot._geometry.cost import Cost
from bench_ot._geometry.given import as_cost
from bench_ot._geometry.grids.grid import Grid

Array = TypeVar("Array")


class LossFunctions(Generic[Array]):
    """`apply` evaluates a loss on one library's arrays, in a way that it can differentiate."""

    def __init__(self, apply: Callable[..., Array]) -> None:
        self._apply = apply

    def sinkhorn_divergence(
        self,
        x: Array,
        y: Array,
        a: Array | None = None,
        b: Array | None = None,
        *,
        eta: float | Array,
        rho: Any = None,
        metric: NameOrFunction = "sqeuclidean",
        power: float = 1.0,
        period: Period = None,
        tol: float | None = None,
        max_passes: float | None = None,
        threads: int | None = None,
        warm_start: WarmStart | None = None,
    ) -> Array:
        """`bench_ot.divergence` between point clouds, differentiable in the points and the masses.

        Parameters
        ----------
        x, y : array
            The points, of shapes (..., n, d) and (..., k, d). Leading axes broadcast.
        a, b : array, optional
            Their masses, of shapes (..., n) and (..., k). They are equal by default.
        eta : float or array
            One number, in the cost's units. It may be 0 if there is no `rho`.
        rho : float, optional
            As for `bench_ot.divergence`.
        metric, power, period : optional
            As for `bench_ot.PointCloud`. They are constants, and a function gets NumPy arrays.
        tol, max_passes, threads : optional
            As for `bench_ot.solve`, for each transport problem that is solved.
        warm_start : WarmStart, optional
            Keeps the potentials from one call to the next.

        Returns
        -------
        array
            A value for each member of the batch, of shape (...).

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
        A shift by 3 has the divergence 9, and each of two points has half of the derivative -6.

        >>> import torch, bench_ot.torch
        >>> x = torch.tensor([[0.0], [1.0]], requires_grad=True)
        >>> loss = bo.torch.sinkhorn_divergence(x, x.detach() + 3, eta=0.5)
        >>> loss.backward()
        >>> print(f"{loss:.3f}", x.grad.numpy().ravel().round(3))
        9.000 [-3. -3.]
        """
        loss = OfClouds(threads, warm_start, metric, power, period)
        return self._apply(loss, numbers(eta, rho, tol, max_passes), x=x, y=y, a=a, b=b)

    def transport_loss(
        self,
        cost: Array,
        a: Array | None = None,
        b: Array | None = None,
        *,
        eta: float | Array,
        rho: Any = None,
        tol: float | None = None,
        max_passes: float | None = None,
        threads: int | None = None,
        warm_start: WarmStart | None = None,
    ) -> Array:
        """The optimum of `bench_ot.Transport`, differentiable in the cost and the masses.

        Its gradient in the cost is the plan. It raises and warns as `sinkhorn_divergence` does.

        Parameters
        ----------
        cost : array
            Of shape (..., n, k). Leading axes broadcast.
        a, b : array, optional
            The masses, of shapes (..., n) and (..., k). They are equal by default. Without `rho`,
            each is divided by its total.
        eta : float or array
            One number, in the cost's units. It may be 0 if there is no `rho`.
        rho : float or (float, float), optional
            Makes it the optimum of `bench_ot.UnbalancedTransport`.
        tol, max_passes, threads, warm_start : optional
            As for `sinkhorn_divergence`.

        Returns
        -------
        array
            A value for each member of the batch, of shape (...).

        Examples
        --------
        >>> import jax, bench_ot.jax
        >>> cost = jax.numpy.array([[1.0, 5.0], [4.0, 2.0]])
        >>> loss, plan = jax.value_and_grad(bo.jax.transport_loss)(cost, eta=0)
        >>> print(f"{loss:.3f}", plan.tolist())
        1.500 [[0.5, 0.0], [0.0, 0.5]]
        """
        loss = OfCosts(threads, warm_start)
        return self._apply(loss, numbers(eta, rho, tol, max_passes), cost=cost, a=a, b=b)

    def image_divergence(
        self,
        a: Array,
        b: Array,
        *,
        eta: float | Array,
        rho: Any = None,
        grid: Grid | None = None,
        tol: float | None = None,
        max_passes: float | None = None,
        threads: int | None = None,
        warm_start: WarmStart | None = None,
    ) -> Array:
        """`bench_ot.divergence` between images, differentiable in their pixels.

        It raises and warns as `sinkhorn_divergence` does.

        Parameters
        ----------
        a, b : array
            The masses, of shape (..., height, width) or that of `grid`. Leading axes broadcast.
        eta, rho : float
            As for `sinkhorn_divergence`.
        grid : Grid, optional
            The cost. By default it is ``Grid((height, width))``.
        tol, max_passes, threads, warm_start : optional
            As for `sinkhorn_divergence`.

        Returns
        -------
        array
            A value for each member of the batch, of shape (...).

        Examples
        --------
        Between single pixels it is their squared distance, where the image's side is 1.

        >>> import torch, bench_ot.torch
        >>> dots = torch.eye(9).reshape(9, 3, 3)
        >>> print(bo.torch.image_divergence(dots[0], dots[[1, 2, 8]], eta=0.1).numpy().round(3))
        [0.25 1.   2.  ]
        """
        loss = OfImages(threads, warm_start, grid)
        return self._apply(loss, numbers(eta, rho, tol, max_passes), a=a, b=b)

    def barycenter(
        self,
        measures: Array,
        cost: Any,
        weights: Array | None = None,
        *,
        eta: float | Array,
        rho: Any = None,
        debiased: bool = False,
        tol: float | None = None,
        max_passes: float | None = None,
        threads: int | None = None,
        warm_start: WarmStart | None = None,
    ) -> Array:
        """The masses of `bench_ot.Barycenter`, differentiable in the measures, weights and cost.

        A derivative takes one linear solve, and no iteration is stored. It raises and warns as
        `sinkhorn_divergence` does.

        Parameters
        ----------
        measures : array
            The m inputs, of shape (..., m, n), or with a grid's shape in place of n. Leading axes
            broadcast. Without `rho`, each input is divided by its total.
        cost : array, or any cost of `bench_ot.Barycenter`
            An array has the shape (..., n, k), and serves all the inputs. Any other cost is a
            constant.
        weights : array, optional
            Of shape (..., m). They are divided by their total, and are equal by default.
        eta : float or array
            One positive number, in the cost's units.
        rho : float or (float, float), optional
            Makes it the solution of `bench_ot.UnbalancedBarycenter`.
        debiased : bool, default False
            Makes it the solution of `bench_ot.DebiasedBarycenter`, which takes no `rho`.
        tol, max_passes, threads, warm_start : optional
            As for `sinkhorn_divergence`. A debiased barycenter always starts afresh.

        Returns
        -------
        array
            Of shape (..., k), or with the grid's shape in place of k if the measures have it.

        Examples
        --------
        The barycenter of point masses at 2 and 8 has the mean ``(2 w0 + 8 w1) / (w0 + w1)``.

        >>> import torch, bench_ot.torch
        >>> piles, weights = torch.eye(11)[[2, 8]], torch.tensor([0.5, 0.5], requires_grad=True)
        >>> masses = bo.torch.barycenter(piles, bo.Grid(11, spacing=1), weights, eta=2)
        >>> mean = masses @ torch.arange(11.0)
        >>> mean.backward()
        >>> print(f"{mean:.3f}", weights.grad.numpy().round(3))
        5.000 [-3.  3.]
        """
        if not isinstance(debiased, bool):
            raise ValueError(f"debiased must be True or False, not {debiased!r}")
        is_array = not (isinstance(cost, (Cost, list, tuple)) or hasattr(cost, "tocsr"))
        if cost is None:
            raise ValueError("cost must be an array, or a cost such as bench_ot.Grid, not None")
        constant = None if is_array else cost if isinstance(cost, Cost) else as_cost(cost)
        sides, shape = cost.shape if isinstance(cost, Grid) else (), getattr(measures, "shape", ())
        is_shaped = 1 < len(sides) < len(shape) and tuple(shape[-len(sides) :]) == sides
        flat: Any = measures
        if is_shaped:
            flat = flat.reshape((*shape[: -len(sides)], math.prod(sides)))
        found: Any = self._apply(
            OfBarycenter(threads, warm_start, constant, debiased),
            numbers(eta, rho, tol, max_passes),
            measures=flat,
            weights=weights,
            cost=cost if is_array else None,
        )
        return found.reshape((*found.shape[:-1], *sides)) if is_shaped else found
