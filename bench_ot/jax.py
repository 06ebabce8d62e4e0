"""Transport losses and barycenters for JAX, under `jit`, `grad` and `vmap`. See docs/gradients.md.

The work is done in float64 on the host, and answers come back in the inputs' dtype.
"""

from __future__ import annotations  # the manual imports this with a mock of JAX

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

try:
    import jax
    import jax.numpy as jnp
    from jax import lax
except ImportError as error:
    raise ImportError('bench_ot.jax needs JAX: pip install "bench_ot[jax]"') from error

from bench_ot._api import losses
from bench_ot._api.losses import Loss, WarmStart
from bench_ot._batch.losses import Shape
from bench_ot._loss_functions import LossFunctions
from bench_ot._support.arrays import unboxed

__all__ = ["WarmStart", "barycenter", "image_divergence", "sinkhorn_divergence", "transport_loss"]


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _is_wide(dtype: Any) -> bool:
    return np.dtype(dtype).itemsize == 8


def _called_back(
    function: Callable[..., list[Any]], shapes: Sequence[Shape], dtype: Any, operands: Sequence[Any]
) -> list[jax.Array]:
    """A callback's thread does not see `jax.enable_x64`, so 64 bits cross as two halves."""
    dtypes = [x.dtype for x in operands]

    def on_host(*sent: Any) -> list[Any]:
        arrays = (
            np.ascontiguousarray(x).view(kind)[..., 0] if _is_wide(kind) else np.asarray(x)
            for x, kind in zip(sent, dtypes, strict=True)
        )
        found = function(*arrays)
        return [x[..., None].view(np.uint32) for x in found] if _is_wide(dtype) else found

    sent = [lax.bitcast_convert_type(x, np.uint32) if _is_wide(x.dtype) else x for x in operands]
    halves, crossing = ((2,), np.uint32) if _is_wide(dtype) else ((), dtype)
    kinds = [jax.ShapeDtypeStruct(shape + halves, crossing) for shape in shapes]
    callback, mesh = partial(jax.pure_callback, on_host, kinds), jax.sharding.get_abstract_mesh()
    # A callback needs all of a mesh's axes to be manual, or none.
    if mesh.manual_axes and (rest := {*mesh.axis_names} - {*mesh.manual_axes}):
        callback = jax.shard_map(callback, in_specs=jax.P(), out_specs=jax.P(), axis_names=rest)
    found = callback(*sent)
    # `shard_map` types a callback's results as equal on all devices, but not these zeros.
    zero = sum(jnp.zeros_like(x, dtype, shape=()) for x in operands)
    return [lax.bitcast_convert_type(x, dtype) + zero for x in found]


def _batch_spec(operands: Sequence[Any], batch: Shape) -> jax.P:
    """How an output's batch axes are sharded, according to the operands' types."""
    specs = [(*jax.typeof(x).sharding.spec, *[None] * len(batch))[: len(batch)] for x in operands]
    axes = zip(batch, *specs, strict=True)
    return jax.P(*(next(filter(None, names), None) if size > 1 else None for size, *names in axes))


class _Call:
    """One use of a loss. Its operands are the arrays, and the numbers that are traced."""

    def __init__(self, loss: Loss, numbers: dict[str, Any], arrays: dict[str, jax.Array]) -> None:
        traced = {name: x for name, x in numbers.items() if _is_traced(x)}
        self._fixed = {name: unboxed(x) for name, x in numbers.items() if name not in traced}
        if not traced:
            loss.request(self._fixed)  # now, since JAX wraps the errors of a callback
        given = arrays | traced
        self._loss, self._names, self._numbers = loss, list(given), numbers
        batch, shapes = loss.split_shapes({name: x.shape for name, x in given.items()})
        self._core_axes = len(shapes[self._names[0]])
        self._dtype = jnp.result_type(float, *arrays.values())
        # A gradient in 16 bits would underflow before a loss's scale had multiplied it.
        self._working_dtype = np.promote_types(self._dtype, np.float32)
        # With as many axes each, those that vmap adds in front line up.
        self._operands = [
            x.reshape((1,) * (len(batch) + len(shapes[name]) - x.ndim) + x.shape)
            for name, x in given.items()
        ]

    def _on_host(self, wanted: Sequence[str], *operands: Any) -> list[Any]:
        given = dict(zip(self._names, map(np.asarray, operands), strict=True))
        return [x.astype(self._working_dtype) for x in self._loss(given | self._fixed, wanted)]

    def _shardings(self, mesh: Any, operands: Sequence[Any], found: Sequence[Any]) -> list[Any]:
        axes = operands[0].ndim - self._core_axes
        return [jax.NamedSharding(mesh, _batch_spec(operands, x.shape[:axes])) for x in found]

    def _at_once(self, wanted: Sequence[str], *operands: jax.Array) -> list[jax.Array]:
        """Solves without a callback, so that an error reaches the caller as it is."""
        found = self._on_host(wanted, *operands)
        place = next((x.sharding for x in operands if x.committed), None)
        if isinstance(place, jax.NamedSharding):
            return jax.device_put(found, self._shardings(place.mesh, operands, found))
        return [jax.device_put(x, place) for x in found]

    def _staged(self, wanted: Sequence[str], *operands: Any) -> list[jax.Array]:
        named = zip(self._names, operands, strict=True)
        shapes = self._loss.output_shapes({name: x.shape for name, x in named}, wanted)
        found = _called_back(partial(self._on_host, wanted), shapes, self._working_dtype, operands)
        meshes = (jax.typeof(x).sharding.mesh for x in operands)
        if mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None):
            return jax.sharding.reshard(found, self._shardings(mesh, operands, found))
        return found

    def _solved(self, wanted: Sequence[str], *operands: Any) -> list[jax.Array]:
        """The value, and the wanted gradients."""
        if not any(map(_is_traced, operands)):
            return self._at_once(wanted, *map(jnp.asarray, operands))  # vmap passes NumPy's on

        # A callback's own rule for vmap loses the sharding of the mapped axis.
        def rule(size: int, are_mapped: Sequence[bool], *given: Any) -> tuple[Any, Any]:
            lined_up = [x if is_so else x[None] for x, is_so in zip(given, are_mapped, strict=True)]
            for place in map(self._names.index, {*self._loss.summed} & {*wanted}):
                own = lined_up[place]  # each mapped member needs a gradient of its own
                lined_up[place] = jnp.broadcast_to(own, (size, *own.shape[1:]))
            return self._solved(wanted, *lined_up), [True] * (1 + len(wanted))

        function = jax.custom_batching.custom_vmap(lambda *given: self._staged(wanted, *given))
        function.def_vmap(rule)
        return function(*operands)

    def _with_tangent(self, operands: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        named = zip(self._names, tangents, strict=True)
        moved = {k: x for k, x in named if not isinstance(x, jax.custom_derivatives.SymbolicZero)}
        wanted = self._loss.outputs(self._names, list(moved))
        final = jax.custom_jvp(lambda *given: self._solved(wanted, *given))
        final.defjvp(_refuse)
        value, *gradients = final(*operands)
        if not self._loss.is_scalar:
            return value, self._implicit_change(operands, value, gradients[0], moved)
        change = jnp.zeros_like(value)
        for gradient, tangent in zip(gradients, moved.values(), strict=True):
            products = gradient * tangent.astype(gradient.dtype)
            change += products.sum(axis=tuple(range(value.ndim, gradient.ndim)))
        return value, change

    def _implicit_change(
        self, operands: Sequence[Any], value: Any, potentials: Any, moved: dict[str, Any]
    ) -> jax.Array:
        """The change of an array-valued function, by a linear map with a transpose of its own.

        JAX offers that only for square maps, so this one takes (tangents, 0) to (0, change).
        """
        named = dict(zip(self._names, operands, strict=True))
        numbers = {name: named.pop(name, x) for name, x in self._numbers.items()}
        named[losses.POTENTIALS], axes = potentials, value.ndim - 1

        def solved(vectors: dict[str, Any], wanted: Sequence[str]) -> list[jax.Array]:
            call = _Call(self._loss, numbers, named | vectors)
            return call._solved(wanted, *call._operands)

        def forward(_: Any, given: Any) -> Any:
            tangents = dict(zip(map(losses.TANGENT.format, moved), given[0], strict=True))
            return list(map(jnp.zeros_like, given[0])), solved(tangents, [])[0]

        def backward(_: Any, given: Any) -> Any:
            return solved({losses.COTANGENT: given[1]}, list(moved))[1:], jnp.zeros_like(given[1])

        def spread(name: str, tangent: Any) -> jax.Array:
            """With the shape and the type that its gradient will have."""
            if name in self._loss.summed:
                return tangent.astype(value.dtype) + jnp.zeros_like(value, shape=())
            zeros = jnp.expand_dims(jnp.zeros_like(value[..., 0]), range(axes, tangent.ndim))
            return tangent.astype(value.dtype) + zeros

        tangents = [spread(name, x) for name, x in moved.items()]
        start = tangents, jnp.zeros_like(value) * tangents[0].sum()  # all of it must be linear
        return lax.custom_linear_solve(lambda x: x, start, forward, backward)[1]

    def value(self) -> jax.Array:
        function = jax.custom_jvp(lambda *given: self._solved([], *given)[0])
        function.defjvp(self._with_tangent, symbolic_zeros=True)
        return function(*self._operands).astype(self._dtype)


def _refuse(*_: Any) -> None:
    raise NotImplementedError(losses.SECOND_DERIVATIVE)


def _apply(loss: Loss, numbers: dict[str, Any], **arrays: Any) -> jax.Array:
    given = loss.given(arrays)
    for name, x in given.items():
        if not isinstance(x, jax.Array | np.ndarray) or jnp.iscomplexobj(x):
            raise ValueError(f"{name} must be a real array, not {type(x).__name__}")
    return _Call(loss, numbers, {name: jnp.asarray(x) for name, x in given.items()}).value()


_functions = LossFunctions(_apply)
sinkhorn_divergence = _functions.sinkhorn_divergence
transport_loss = _functions.transport_loss
image_divergence = _functions.image_divergence
barycenter = _functions.barycenter
