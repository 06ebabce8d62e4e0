"""The losses as functions of NumPy arrays: all that PyTorch's and JAX's have in common."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bench_ot._api.result import ConvergenceWarning, warn
from bench_ot._batch import losses
from bench_ot._batch.losses import Shape
from bench_ot._batch.stack import Effort
from bench_ot._engine.goal import Goal
from bench_ot._geometry.cost import Cost, geometry_of
from bench_ot._geometry.points import METRICS
from bench_ot._geometry.protocols import OnGrid
from bench_ot._problems.formulation import checked_eta
from bench_ot._problems.penalties import Penalties
from bench_ot._support import machine
from bench_ot._support.arrays import Floats, as_numbers
from bench_ot._support.host import ignoring_float_errors
from bench_ot._support.names import unknown

SECOND_DERIVATIVE = "bench_ot's losses have first derivatives only"
IN_ETA = "bench_ot's losses have no gradient in eta"
IN_RHO = "rho must be a plain number or a pair of them: it cannot be traced, and has no gradient"


class WarmStart:
    """Lets a loss start from the potentials of its last call.

    Give the same one at every step, and keep one for each place that a loss is used. That changes
    the time, and the answer only within `tol`.

    Examples
    --------
    >>> import torch
    >>> from bench_ot.torch import WarmStart, sinkhorn_divergence
    >>> x, warm = torch.tensor([[0.0], [1.0]]), WarmStart()
    >>> for shift in 3, 2, 1:
    ...     print(f"{sinkhorn_divergence(x, x + shift, eta=0.5, warm_start=warm):.3f}")
    9.000
    4.000
    1.000
    """

    def __init__(self) -> None:
        self._starts: dict[str, Floats] = {}


@dataclass(frozen=True)
class Options:
    rho: Any
    tol: float | None
    max_passes: float | None
    threads: int | None
    warm_start: WarmStart | None

    def __post_init__(self) -> None:
        if not isinstance(self.warm_start, WarmStart | None):
            raise ValueError(
                f"warm_start must be a WarmStart, not {type(self.warm_start).__name__}"
            )

    def request(self, eta: float, wanted: Sequence[str]) -> losses.Request:
        goal = Goal.of_residual(not eta, self.tol, self.max_passes, None)
        effort, warm = Effort(goal, machine.resolve_threads(self.threads)), self.warm_start
        starts = warm._starts if warm else None  # noqa: SLF001 (this module's own class)
        return losses.Request(eta, effort, wanted, starts, Penalties.if_given(self.rho, eta))


@dataclass(frozen=True)
class Loss(ABC):
    name: ClassVar[str]
    required: ClassVar[tuple[str, ...]]  # the other arguments may be None
    options: Options

    @property
    @abstractmethod
    def axes(self) -> Mapping[str, Sequence[str | int]]:
        """Each argument's last axes: their sizes, or letters for those that must agree."""

    @abstractmethod
    def _evaluate(
        self, arrays: dict[str, Floats], request: losses.Request
    ) -> losses.Evaluation: ...

    def own_shapes(self, shapes: Mapping[str, Shape]) -> tuple[Shape, dict[str, Shape]]:
        """The batch's shape, and each argument's without it."""
        sizes: dict[str | int, tuple[int, str]] = {}
        for name, shape in shapes.items():
            axes = self.axes[name]
            wanted = f"{name} must have shape (..., {', '.join(map(str, axes))})"
            if len(shape) < len(axes) or 0 in shape[-len(axes) :]:
                raise ValueError(f"{wanted}, not {shape}")
            for axis, size in zip(axes, shape[-len(axes) :], strict=True):
                known, source = sizes.setdefault(axis, (size, name))
                if isinstance(axis, int) and size != axis:
                    raise ValueError(f"{wanted}, not {shape}")
                if size != known:
                    raise ValueError(f"{wanted} with {axis} = {known} as in {source}, not {shape}")
        leading = {name: shape[: -len(self.axes[name])] for name, shape in shapes.items()}
        try:
            batch = np.broadcast_shapes(*leading.values())
        except ValueError:
            raise ValueError(f"the batch axes do not broadcast: {leading}") from None
        return batch, {name: shape[len(leading[name]) :] for name, shape in shapes.items()}

    @ignoring_float_errors
    def __call__(self, given: Mapping[str, Any], eta: Any, wanted: Sequence[str]) -> list[Floats]:
        """The values, and then each member's gradient in each wanted argument."""
        arrays = {name: np.asarray(as_numbers(x, name), float, "C") for name, x in given.items()}
        batch, shapes = self.own_shapes({name: array.shape for name, array in arrays.items()})
        request = self.options.request(checked_eta(eta), wanted)
        if not math.prod(batch):
            return [np.zeros(batch), *(np.zeros(batch + shapes[name]) for name in wanted)]
        found = self._evaluate(arrays, request)
        if complaint := found.complaint():
            if not np.isfinite(found.value).all():
                raise ValueError(f"{self.name} has no value: {complaint}")
            advice = "Raise max_passes, loosen tol, or raise eta."
            warnings.warn(f"{self.name}: {complaint} {advice}", ConvergenceWarning, stacklevel=2)
        return [
            found.value,
            *(found.gradient(name, warn).reshape(batch + shapes[name]) for name in wanted),
        ]


@dataclass(frozen=True)
class OfClouds(Loss):
    name, required = "sinkhorn_divergence", ("x", "y")
    metric: str

    def __post_init__(self) -> None:
        if str(self.metric) not in METRICS:
            raise unknown("metric", self.metric, METRICS)

    @property
    def axes(self) -> Mapping[str, Sequence[str | int]]:
        return {"x": "nd", "y": "kd", "a": "n", "b": "k"}

    def _evaluate(self, arrays: dict[str, Floats], request: losses.Request) -> losses.Evaluation:
        masses = arrays.get("a"), arrays.get("b")
        return losses.CloudDivergence(arrays["x"], arrays["y"], *masses, self.metric, request)


@dataclass(frozen=True)
class OfCosts(Loss):
    name, required = "transport_loss", ("cost",)

    @property
    def axes(self) -> Mapping[str, Sequence[str | int]]:
        return {"cost": "nk", "a": "n", "b": "k"}

    def _evaluate(self, arrays: dict[str, Floats], request: losses.Request) -> losses.Evaluation:
        return losses.TransportLoss(arrays["cost"], arrays.get("a"), arrays.get("b"), request)


@dataclass(frozen=True)
class OfImages(Loss):
    name, required = "image_divergence", ("a", "b")
    grid: Cost | None

    def __post_init__(self) -> None:
        is_grid = isinstance(self.grid, Cost) and isinstance(geometry_of(self.grid), OnGrid)
        if not (is_grid or self.grid is None):
            raise ValueError(f"grid must be a bench_ot.Grid, not {type(self.grid).__name__}")

    @property
    def axes(self) -> Mapping[str, Sequence[str | int]]:
        geometry = self.grid and geometry_of(self.grid)
        return dict.fromkeys(
            "ab", geometry.sides if isinstance(geometry, OnGrid) else ("height", "width")
        )

    def _evaluate(self, arrays: dict[str, Floats], request: losses.Request) -> losses.Evaluation:
        rank = len(self.axes["a"])
        a, b = (arrays[name].reshape(*arrays[name].shape[:-rank], -1) for name in "ab")
        geometry = geometry_of(self.grid) if self.grid else losses.unit_grid(arrays["a"].shape[-2:])
        return losses.SharedDivergence(geometry, a, b, request)
