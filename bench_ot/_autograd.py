"""How a loss enters PyTorch: a function for autograd and `torch.func`, an operator for graphs."""

from __future__ import annotations  # the manual imports this with a mock of PyTorch

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from bench_ot._api import losses
from bench_ot._api.losses import Loss
from bench_ot._geometry.chosen_metric import checked_periods
from bench_ot._geometry.grids.grid import Grid

Names = tuple[str, ...]


@torch.compiler.disable  # or Dynamo would trace the solvers' NumPy code
def _on_host(loss: Loss, operands: Mapping[str, Any], wanted: Sequence[str]) -> list[torch.Tensor]:
    """The value and the wanted gradients, in float64 on the CPU."""
    arrays = {
        name: (x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True)
        for name, x in operands.items()
        if isinstance(x, torch.Tensor)
    }
    return [torch.from_numpy(x).contiguous() for x in loss({**operands, **arrays}, wanted)]


@dataclass(frozen=True)
class _Call:
    loss: Loss
    names: Names  # of the operands, of which only numbers need not be tensors
    dtype: torch.dtype  # of the value
    evaluate: Callable[[Mapping[str, Any], Names], list[torch.Tensor]]

    def __call__(
        self, operands: Sequence[Any], needed: Names = ()
    ) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        """The value, with the gradients that are needed and those that autograd will ask for."""
        wanted = tuple(
            name
            for name, x in zip(self.names, operands, strict=True)
            if name in needed or (getattr(x, "requires_grad", False) and torch.is_grad_enabled())
        )
        wanted = self.loss.outputs(self.names, wanted)
        value, *gradients = _LossFunction.apply(self, wanted, *operands)
        return value, dict(zip(wanted, gradients, strict=True))


class _FirstDerivative(torch.autograd.Function):
    """Passes a gradient on, and raises if anything tries to differentiate it."""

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

    jvp = backward


def _saved(ctx: Any) -> tuple[list[Any], dict[str, torch.Tensor]]:
    """The operands, and the outputs other than the value."""
    saved = iter(ctx.saved_tensors)
    operands = [
        ctx.numbers[name] if name in ctx.numbers else next(saved) for name in ctx.call.names
    ]
    return operands, dict(zip(ctx.wanted, saved, strict=True))


def _detached(operands: Sequence[Any]) -> list[Any]:
    return [x.detach() if isinstance(x, torch.Tensor) else x for x in operands]


def _final(derivative: torch.Tensor, operands: Sequence[Any]) -> torch.Tensor:
    return _FirstDerivative.apply(derivative, *(x for x in operands if isinstance(x, torch.Tensor)))


def _derivative(
    ctx: Any, vectors: Mapping[str, torch.Tensor], needed: Names, *, is_traced: bool
) -> list[torch.Tensor]:
    """For an array-valued function: the product with tangents, and those with a cotangent."""
    operands, found = _saved(ctx)
    further = {**found, **vectors}
    call, operands = (
        replace(ctx.call, names=(*ctx.call.names, *further)),
        [*operands, *further.values()],
    )
    value, gradients = call(_detached(operands), needed)
    products = list(gradients.values()) or [value]
    return [_final(x, operands) if is_traced else x for x in products]


def _gradients(ctx: Any, needed: Names, *, is_traced: bool) -> dict[str, torch.Tensor]:
    """Each member's gradients. `is_traced` says that something may differentiate them in turn."""
    operands, found = _saved(ctx)
    # `requires_grad` does not show what an outer transform, or forward mode, will ask for.
    if missing := tuple(name for name in needed if name not in found):
        found |= ctx.call(_detached(operands), missing)[1]
    return {x: _final(found[x], operands) if is_traced else found[x] for x in needed}


def _pulled_back(ctx: Any, cotangent: torch.Tensor, needed: Names) -> Iterable[torch.Tensor]:
    """For each member."""
    is_traced = torch.is_grad_enabled()
    if not ctx.call.loss.is_scalar:
        return _derivative(ctx, {losses.COTANGENT: cotangent}, needed, is_traced=is_traced)
    gradients = _gradients(ctx, needed, is_traced=is_traced).values()
    return (
        cotangent.reshape(cotangent.shape + (1,) * (x.ndim - cotangent.ndim)) * x for x in gradients
    )


class _LossFunction(torch.autograd.Function):
    """Gradients stay in float64 until the incoming one, a loss's scale, has multiplied them."""

    @staticmethod
    def forward(call: _Call, wanted: Names, *operands: Any) -> tuple[torch.Tensor, ...]:
        value, *gradients = call.evaluate(dict(zip(call.names, operands, strict=True)), wanted)
        return value.to(operands[0].device, call.dtype), *gradients

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, ...]) -> None:
        ctx.call, ctx.wanted, *operands = inputs
        given = dict(zip(ctx.call.names, operands, strict=True))
        ctx.numbers = {name: x for name, x in given.items() if not isinstance(x, torch.Tensor)}
        tensors = {name: x for name, x in given.items() if name not in ctx.numbers}
        ctx.forms = {name: (x.shape, x.device, x.dtype) for name, x in tensors.items()}
        ctx.batch_axes = output[0].ndim
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*tensors.values(), *output[1:])
        ctx.save_for_forward(*tensors.values(), *output[1:])

    @staticmethod
    def backward(
        ctx: Any, weights: torch.Tensor | None, *_: Any
    ) -> tuple[torch.Tensor | None, ...]:
        names, found = ctx.call.names, {}
        if weights is not None:
            needed = tuple(
                x for x, is_so in zip(names, ctx.needs_input_grad[2:], strict=True) if is_so
            )
            for name, gradient in zip(
                needed, _pulled_back(ctx, weights.cpu(), needed), strict=True
            ):
                shape, device, dtype = ctx.forms[name]
                found[name] = gradient.sum_to_size(shape).to(device, dtype)
        return None, None, *map(found.get, names)

    @staticmethod
    def jvp(ctx: Any, *tangents: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        names = ctx.call.names
        moved = {name: x for name, x in zip(names, tangents[2:], strict=True) if x is not None}
        if ctx.call.loss.is_scalar:
            change: torch.Tensor = sum(
                (gradient * moved[name].cpu()).flatten(ctx.batch_axes).sum(-1)
                for name, gradient in _gradients(ctx, tuple(moved), is_traced=True).items()
            )
        else:
            losses.refuse_derivatives(moved)
            named = {losses.TANGENT.format(name): x for name, x in moved.items()}
            [change] = _derivative(ctx, named, (), is_traced=True)
        return change.to(ctx.forms[names[0]][1], ctx.call.dtype), *[None] * len(ctx.wanted)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int | None, ...], call: _Call, wanted: Names, *operands: Any
    ) -> tuple[tuple[torch.Tensor, ...], int]:
        """The mapped axis becomes the batch's first."""
        given = dict(zip(call.names, operands, strict=True))
        mapped = {
            name: given[name].movedim(axis, 0)
            for name, axis in zip(call.names, axes[2:], strict=True)
            if axis is not None
        }
        for name in {*call.loss.summed} & {*wanted} - {*mapped}:  # each needs its own gradient
            mapped[name] = given[name].expand(info.batch_size, *given[name].shape)
        shapes = _shapes(given) | {name: tuple(x.shape[1:]) for name, x in mapped.items()}
        batch, core = call.loss.split_shapes(shapes, torch.broadcast_shapes)
        for name, x in mapped.items():
            given[name] = x[(slice(None), *[None] * (len(batch) + len(core[name]) + 1 - x.ndim))]
        value, gradients = call(list(given.values()), wanted)
        return (value, *(gradients[name] for name in wanted)), 0


def _shapes(operands: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(x.shape) for name, x in operands.items() if isinstance(x, torch.Tensor)}


# A compiled graph holds only tensors and plain values, so there a loss goes by its description.


def _constant_cost(loss: Loss) -> Any:
    return getattr(loss, "grid", None) or getattr(loss, "cost", None)


def _can_be_described(loss: Loss) -> bool:
    cost = _constant_cost(loss)
    return not callable(getattr(loss, "metric", None)) and (cost is None or isinstance(cost, Grid))


def _description(loss: Loss) -> tuple[Any, ...]:
    shared = loss.label, loss.threads, losses.key_of(loss.warm_start)
    if grid := _constant_cost(loss):
        return *shared, grid.metric, grid.shape, grid.spacing
    if not isinstance(loss, losses.OfClouds):
        return *shared, "", (), ()
    # In the place of a grid's shape and spacing: the period's shape, the power and the periods.
    periods = checked_periods(loss.period)
    if isinstance(periods, tuple):
        return *shared, loss.metric, (len(periods),), (float(loss.power), *periods)
    return *shared, loss.metric, (), (float(loss.power), periods)


_grid = functools.lru_cache(maxsize=8)(Grid)


def _described(
    label: str,
    threads: int | None,
    warm_start: int | torch.SymInt,
    metric: str,
    sides: Sequence[int],
    spacing: Sequence[float],
) -> Loss:
    # The key is a symbol only while the graph is traced, when nothing is solved.
    shared = threads, losses.warm_start_of(warm_start) if isinstance(warm_start, int) else None
    name, *switches = label.split()
    if name in (losses.OfImages.name, losses.OfBarycenter.name):
        grid = _grid(tuple(map(int, sides)), metric, tuple(map(float, spacing))) if sides else None
        if name == losses.OfImages.name:
            return losses.OfImages(*shared, grid)
        return losses.OfBarycenter(*shared, grid, "debiased" in switches)
    if not metric:
        return losses.OfCosts(*shared)
    power, *periods = map(float, spacing)
    return losses.OfClouds(*shared, metric, power, periods if sides else periods[0])


@torch.library.custom_op(
    "bench_ot::loss",
    mutates_args=(),
    schema="(Tensor[] operands, str names, str wanted, str label, SymInt? threads, "
    "SymInt warm_start, str metric, int[] sides, float[] spacing) -> Tensor[]",
)
def _operator(
    operands: list[torch.Tensor], names: str, wanted: str, *description: Any
) -> list[torch.Tensor]:
    given = dict(zip(names.split(), operands, strict=True))
    return _on_host(_described(*description), given, wanted.split())


@_operator.register_fake
def _(
    operands: list[torch.Tensor], names: str, wanted: str, *description: Any
) -> list[torch.Tensor]:
    shapes = _shapes(dict(zip(names.split(), operands, strict=True)))
    sizes = _described(*description).output_shapes(shapes, wanted.split(), torch.broadcast_shapes)
    return [torch.empty(size, dtype=torch.float64, device="cpu") for size in sizes]


@torch.compiler.allow_in_graph  # Dynamo's own tracing of a Function would lose `vmap` and `jvp`
def _in_graph(
    description: tuple[Any, ...], names: Names, dtype: torch.dtype, *operands: torch.Tensor
) -> torch.Tensor:
    def evaluate(given: Mapping[str, Any], wanted: Names) -> list[torch.Tensor]:
        return _operator(list(given.values()), " ".join(given), " ".join(wanted), *description)

    return _Call(_described(*description), names, dtype, evaluate)(operands)[0]


def _at_once(loss: Loss, names: Names, dtype: torch.dtype, *operands: Any) -> torch.Tensor:
    return _Call(loss, names, dtype, functools.partial(_on_host, loss))(operands)[0]


_between_graphs = torch.compiler.disable(_at_once)


def _as_tensor(number: Any) -> torch.Tensor:
    """A product is the one conversion for which a new float does not recompile the graph."""
    if isinstance(number, torch.Tensor):
        return number
    return torch.ones((), dtype=torch.float64, device="cpu") * number


def apply(loss: Loss, numbers: dict[str, Any], **arrays: Any) -> torch.Tensor:
    given = loss.given(arrays)
    for name, x in given.items():
        if not isinstance(x, torch.Tensor) or x.is_complex() or x.layout != torch.strided:
            raise ValueError(f"{name} must be a dense, real tensor, not {type(x).__name__}")
    dtypes = [x.dtype for x in given.values() if x.is_floating_point()]
    dtypes = dtypes or [torch.get_default_dtype()]
    if torch.is_autocast_enabled(given[loss.required[0]].device.type):
        dtypes.append(torch.float32)  # as PyTorch's own losses do
    dtype, names = functools.reduce(torch.promote_types, dtypes), (*given, *numbers)
    if not torch.compiler.is_compiling():
        return _at_once(loss, names, dtype, *given.values(), *numbers.values())
    if not _can_be_described(loss):  # so the graph is broken
        return _between_graphs(loss, names, dtype, *given.values(), *numbers.values())
    tensors = [_as_tensor(x) for x in numbers.values()]
    return _in_graph(_description(loss), names, dtype, *given.values(), *tensors)
