"""The losses of PyTorch and JAX on the new costs, against `divergence` member by member."""

import numpy as np
import pytest

import bench_ot as bo
from tests.costs.cases import FEW

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", FEW)]


def batch(case):
    x, y = np.array([case.points(6, seed) for seed in range(3)]), case.points(8, 5)
    found = [bo.divergence(None, None, case.cloud(each, y), eta=0.2) for each in x]
    gradients = [[each.gradient(name) for each in found] for name in "xy"]
    return x, y, [[each.value for each in found], gradients[0], np.sum(gradients[1], axis=0)]


def assert_close(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=2e-4)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_torch(name, is_compiled):
    torch, case = pytest.importorskip("torch"), FEW[name]
    from bench_ot.torch import sinkhorn_divergence

    def loss(x, y):
        return sinkhorn_divergence(x, y, eta=0.2, metric=case.metric, **case.options)

    if is_compiled:
        torch.compiler.reset()
        loss = torch.compile(loss, backend="aot_eager", fullgraph=not callable(case.metric))
    *points, expected = batch(case)
    x, y = (torch.tensor(each, requires_grad=True) for each in points)
    values = loss(x, y)
    values.sum().backward()
    assert_close([values.detach(), x.grad, y.grad], expected)


def test_jax(name):
    jax, case = pytest.importorskip("jax"), FEW[name]
    from bench_ot.jax import sinkhorn_divergence

    def loss(x, y):
        return sinkhorn_divergence(x, y, eta=0.2, metric=case.metric, **case.options)

    x, y, expected = batch(case)
    values, (in_x, in_y) = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))(x, y)
    assert_close([values, in_x, in_y.sum(axis=0)], expected)
