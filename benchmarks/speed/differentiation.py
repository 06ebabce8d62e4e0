"""Turns anyone's divergence into a timed call on float32, whose error is taken afterwards."""

import time
from collections.abc import Callable
from typing import Any

from benchmarks.speed.inputs import Divergence
from benchmarks.speed.rows import Run

Loss = Callable[[Any, Any], Any]


def _judged(answer: Callable[[], Any], case: Divergence) -> Callable[[], Run]:
    def call() -> Run:
        started, found = time.perf_counter(), answer()
        return Run(time.perf_counter() - started, error=case.error_of(found))

    answer()  # compiles
    return call


def in_jax(loss: Loss, case: Divergence) -> Callable[[], Run]:
    import jax

    both, (x, y) = jax.jit(jax.value_and_grad(loss)), map(jax.numpy.float32, (case.x, case.y))
    return _judged(lambda: both(x, y)[1].block_until_ready(), case)


def in_torch(loss: Loss, case: Divergence, *, value_only: bool = False) -> Callable[[], Run]:
    import torch

    x, y = (torch.tensor(points, dtype=torch.float32) for points in (case.x, case.y))
    if value_only:
        return _judged(lambda: float(loss(x, y)), case)
    return _judged(lambda: torch.autograd.grad(loss(x.requires_grad_(), y), x)[0].numpy(), case)
