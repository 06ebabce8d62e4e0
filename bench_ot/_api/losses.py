"""The losses as functions of NumPy arrays: all that PyTorch's and JAX's have in common."""

import math
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bench_ot._api.result import ConvergenceWarning, warn
from bench_ot._batch import barycenters, losses
from bench_ot._batch.barycenters import COTANGENT, POTENTIALS, TANGENT
from bench_ot._batch.losses import Shape
from bench_ot._geometry.chosen_metric import NameOrFunction, Period, metric_of
from bench_ot._geometry.cost import Cost, geometry_of
from bench_ot._geometry.protocols import OnGrid
from bench_ot._problems.formulation import checked_eta
from bench_ot._support.arrays import Floats, as_numbers
from bench_ot._support.host import ignoring_float_errors

SECOND_DERIVATIVE = "bench_ot's losses have first derivatives only"
NUMBERS = ("eta", "rho", "rho_a", "rho_b", "tol", "max_passes")
_WARM_STARTS: "weakref.WeakValueDictionary[int, WarmStart]" = weakref.WeakValueDictionary()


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
        self._starts: dict[Any, dict[str, Floats]] = {}  # by place under vmap, and by term
        self._key = id(self)
        _WARM_STARTS[self._key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (), {"_starts": self._starts}  # a copy gets a key of its own


def key_of(warm_start: WarmStart | None) -> int:
    """An integer that stands for it, since a compiled graph can hold no object."""
    return 0 if warm_start is None else warm_start._key  # noqa: SLF001 (our own class)


def warm_start_of(key: int) -> WarmStart | None:
    return _WARM_STARTS.get(key)


def _has_axes(value: Any) -> bool:
    if isinstance(value, (int, float)):  # Dynamo cannot ask its symbols for attributes
        return False
    return isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0


def numbers(eta: Any, rho: Any, tol: Any, max_passes: Any) -> dict[str, Any]:
    """The numeric options that were given, named as in `NUMBERS`. Each may be a 0-d array."""
    optional = {"tol": tol, "max_passes": max_passes}
    found = {"eta": eta, **{name: x for name, x in optional.items() if x is not None}}
    if _has_axes(rho):
        if len(rho) != 2:
            raise ValueError(f"rho must be a number or a pair of them, not {len(rho)} values")
        found["rho_a"], found["rho_b"] = rho[0], rho[1]
    elif rho is not None:
        found["rho"] = rho
    for name, x in found.items():
        if _has_axes(x):
            raise ValueError(f"{name} must be one number; vmap can give each member its own")
    return found


def refuse_derivatives(names: Iterable[str]) -> None:
    for name in names:
        if name in NUMBERS:
            raise NotImplementedError(f"bench_ot's losses have no gradient in {name}")


def _member(given: Any, core_axes: int, place: Shape, spread: Shape) -> Any:
    """An argument's part for one place in `spread`, with as many axes as before."""
    count = np.ndim(given) - core_axes
    part = [slice(None)] * count
    for axis in range(-min(count, len(spread)), 0):
        if spread[axis] > 1 and given.shape[count + axis] > 1:
            part[axis] = slice(place[axis], place[axis] + 1)
    return given[tuple(part)] if count else given


@dataclass(frozen=True)
class Loss(ABC):
    """Its operands are its arrays and its `numbers`. Under vmap those have batch axes too."""

    name: ClassVar[str]
    required: ClassVar[tuple[str, ...]]  # the other arrays may be None
    # If its value is an array, a derivative takes a call of its own. That has the further operands
    # `POTENTIALS`, and `COTANGENT` or tangents.
    is_scalar: ClassVar[bool] = True
    summed: ClassVar[
        tuple[str, ...]
    ] = ()  # whose gradients are summed over members that share them
    threads: int | None
    warm_start: WarmStart | None

    def __post_init__(self) -> None:
        if not (self.warm_start is None or isinstance(self.warm_start, WarmStart)):
            raise ValueError(
                f"warm_start must be a WarmStart, not {type(self.warm_start).__name__}"
            )

    @property
    @abstractmethod
    def axes(self) -> Mapping[str, Sequence[str | int]]:
        """Each array's last axes: their sizes, or letters for those that must agree."""

    @abstractmethod
    def _evaluate(self, arrays: dict[str, Floats], request: losses.Request) -> losses.Answers: ...

    @property
    def solves_members_apart(self) -> bool:
        return False

    @property
    def label(self) -> str:
        """Its name, and then any of its switches that are on."""
        return self.name

    def outputs(self, names: Sequence[str], wanted: Sequence[str]) -> tuple[str, ...]:
        """What a call with these operands must give beside its value, for the wanted gradients."""
        refuse_derivatives(wanted)
        return tuple(wanted) if self.is_scalar or POTENTIALS in names else (POTENTIALS,)

    def given(self, arrays: Mapping[str, Any]) -> dict[str, Any]:
        return {name: x for name, x in arrays.items() if x is not None or name in self.required}

    def split_shapes(
        self, shapes: Mapping[str, Shape], broadcast: Callable[..., Shape] = np.broadcast_shapes
    ) -> tuple[Shape, dict[str, Shape]]:
        """The batch's shape, and each operand's core shape. A compiler brings its `broadcast`."""
        sizes: dict[str | int, tuple[int, str]] = {}
        leading, core, all_axes = {}, {}, self.axes
        for name, shape in shapes.items():
            axes = all_axes.get(name, ())
            count = max(len(shape) - len(axes), 0)
            leading[name], core[name] = shape[:count], shape[count:]
            wanted = f"{name} must have shape (..., {', '.join(map(str, axes))})"
            if len(shape) < len(axes) or 0 in core[name]:
                raise ValueError(f"{wanted}, not {shape}")
            for axis, size in zip(axes, core[name], strict=True):
                known, source = sizes.setdefault(axis, (size, name))
                if isinstance(axis, int) and size != axis:
                    raise ValueError(f"{wanted}, not {shape}")
                if size != known:
                    raise ValueError(f"{wanted} with {axis} = {known} as in {source}, not {shape}")
        try:
            return tuple(broadcast(*leading.values())), core
        except (ValueError, RuntimeError):
            raise ValueError(f"the batch axes do not broadcast: {leading}") from None

    def output_shapes(
        self,
        shapes: Mapping[str, Shape],
        wanted: Sequence[str],
        broadcast: Callable[..., Shape] = np.broadcast_shapes,
    ) -> list[Shape]:
        """Those of the values, and then of each wanted gradient."""
        batch, core = self.split_shapes(shapes, broadcast)
        return [batch, *(batch + core[name] for name in wanted)]

    def request(
        self, given: Mapping[str, Any], wanted: Sequence[str] = (), place: Shape = ()
    ) -> losses.Request:
        """Checks the numbers of the members at a place in the batch."""
        if "rho_a" in given:
            given = {**given, "rho": (given["rho_a"], given["rho_b"])}
        warm = self.warm_start
        starts = warm._starts.setdefault(place, {}) if warm else None  # noqa: SLF001 (our own class)
        return losses.Request.of(given, self.threads, wanted, starts)

    def _solved(
        self, arrays: dict[str, Floats], request: losses.Request, place: Shape = ()
    ) -> list[Floats]:
        found = self._evaluate(arrays, request)
        if complaint := found.complaint():
            axes = "the batch" if self.solves_members_apart else "vmap's axes"
            name = f"{self.name} at {list(place)} of {axes}" if place else self.name
            if not np.isfinite(found.value).all():
                raise ValueError(f"{name} has no value: {complaint}")
            advice = " Raise max_passes, loosen tol, or raise eta." * found.is_short_of_work
            warnings.warn(f"{name}: {complaint}{advice}", ConvergenceWarning, stacklevel=3)
        return [found.value, *(found.gradient(name, warn) for name in request.wanted)]

    @ignoring_float_errors
    def __call__(self, operands: Mapping[str, Any], wanted: Sequence[str]) -> list[Floats]:
        """The values, and then each member's gradient in each wanted array."""
        given = {name: x for name, x in operands.items() if name in NUMBERS}
        arrays = {
            name: np.asarray(as_numbers(x, name), float, "C")
            for name, x in operands.items()
            if name not in NUMBERS
        }
        mapped = {name: x for name, x in given.items() if _has_axes(x)}
        sizes = {key: x.shape for key, x in (arrays | mapped).items()}
        batch, shapes, axes = (
            self.split_shapes(sizes)[0],
            self.output_shapes(sizes, wanted),
            self.axes,
        )
        is_apart = self.solves_members_apart and math.prod(batch) > 1
        if not (mapped or is_apart):
            request = self.request(given, wanted)
            if math.prod(batch):
                found = self._solved(arrays, request)
                return [x.reshape(shape) for x, shape in zip(found, shapes, strict=True)]
        found = [np.zeros(shape) for shape in shapes]
        spread = batch if is_apart else np.broadcast_shapes(*(x.shape for x in mapped.values()))
        # The members of one solve share their numbers.
        for place in np.ndindex(spread) if math.prod(batch) else []:
            given |= {name: _member(x, 0, place, spread).item() for name, x in mapped.items()}
            part = {name: _member(x, len(axes[name]), place, spread) for name, x in arrays.items()}
            request = self.request(given, wanted, place)
            for output, x in zip(found, self._solved(part, request, place), strict=True):
                view = _member(output, output.ndim - len(batch), place, spread)
                view += x.reshape(view.shape)
        return found


@dataclass(frozen=True)
class OfClouds(Loss):
    name, required = "sinkhorn_divergence", ("x", "y")
    metric: NameOrFunction
    power: float = 1.0
    period: Period = None

    def __post_init__(self) -> None:
        super().__post_init__()
        metric_of(self.metric, self.power, self.period)

    @property
    def solves_members_apart(self) -> bool:
        return callable(self.metric)  # or it would be called between different members' points

    @property
    def axes(self) -> Mapping[str, Sequence[str | int]]:
        return {"x": "nd", "y": "kd", "a": "n", "b": "k"}

    def _evaluate(self, arrays: dict[str, Floats], request: losses.Request) -> losses.Evaluation:
        masses = arrays.get("a"), arrays.get("b")
        metric = metric_of(self.metric, self.power, self.period, arrays["x"].shape[-1])
        return losses.CloudDivergence(arrays["x"], arrays["y"], *masses, metric, request)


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
        super().__post_init__()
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


@dataclass(frozen=True)
class OfBarycenter(Loss):
    name, required, is_scalar, summed = "barycenter", ("measures",), False, ("cost",)
    cost: Cost | None  # None if it is an operand
    debiased: bool

    @property
    def label(self) -> str:
        return f"{self.name} debiased" if self.debiased else self.name

    @property
    def axes(self) -> Mapping[str, Sequence[str | int]]:
        n, k = "nk" if self.cost is None else geometry_of(self.cost).shape
        given = {"measures": ("m", n), "weights": ("m",), "cost": (n, k)}
        tangents = {TANGENT.format(name): axes for name, axes in given.items()}
        return {**given, **tangents, POTENTIALS: ("m", k), COTANGENT: (k,)}

    def output_shapes(
        self,
        shapes: Mapping[str, Shape],
        wanted: Sequence[str],
        broadcast: Callable[..., Shape] = np.broadcast_shapes,
    ) -> list[Shape]:
        batch, core = self.split_shapes(shapes, broadcast)
        k = core["cost"][1] if self.cost is None else geometry_of(self.cost).shape[1]
        found = {name: batch + own for name, own in core.items()}
        found[POTENTIALS] = (*batch, core["measures"][0], k)
        if self.cost is None:
            found["cost"] = (1,) * (len(batch) + 2 - len(shapes["cost"])) + shapes["cost"]
        return [(*batch, k), *(found[name] for name in wanted)]

    def request(
        self, given: Mapping[str, Any], wanted: Sequence[str] = (), place: Shape = ()
    ) -> losses.Request:
        if not checked_eta(given["eta"]):
            raise ValueError(
                "eta must be positive: at 0 a barycenter has no gradient; bench_ot.solve finds one"
            )
        request = super().request(given, wanted, place)
        if request.rho and self.debiased:
            raise ValueError("a debiased barycenter is balanced, so it takes no rho")
        return request

    def _evaluate(self, arrays: dict[str, Floats], request: losses.Request) -> losses.Answers:
        batch = self.split_shapes({name: x.shape for name, x in arrays.items()})[0]
        derivative = barycenters.PulledBack if COTANGENT in arrays else barycenters.PushedForward
        kind = derivative if POTENTIALS in arrays else barycenters.Solved
        found = kind(arrays, batch, self.cost, request, is_debiased=self.debiased)
        found.compute()
        for complaint in found.warnings():
            warn(f"{self.name}: {complaint}")
        return found
