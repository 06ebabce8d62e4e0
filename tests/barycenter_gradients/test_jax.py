"""`bench_ot.jax.barycenter` under jit, grad, jvp and vmap."""

import numpy as np
import pytest

import bench_ot as bo
from tests.barycenter_gradients.unrolled import assert_near, jacobians, random_case
from tests.marks import slow

jax = pytest.importorskip("jax")

from bench_ot.jax import barycenter  # noqa: E402

KINDS = [({"k": 4},), slow({"rho": (0.3, 0.7)}), slow({"debiased": True, "eta": 0.04})]


@pytest.mark.parametrize(("options",), KINDS, ids=["balanced", "unbalanced", "debiased"])
def test_both_modes_give_the_unrolled_jacobian_in_float32(options):
    case = random_case(0, **options)
    _, expected = jacobians(case)

    def function(measures, cost, weights, eta):
        return barycenter(measures, cost, weights, eta=eta, rho=case.rho, debiased=case.debiased)

    both = jax.jit(lambda *x: (jax.jacrev(function, (0, 1, 2))(*x), jax.jacfwd(function, 2)(*x)))
    backward, forward = both(*case[:4])
    for found, name in zip([*backward, forward], [*expected, "weights"], strict=True):
        assert found.dtype == np.float32
        assert_near(np.moveaxis(found, 0, -1), expected[name][0])


@pytest.mark.slow
def test_batches_broadcast_with_and_without_jit_in_64_bits():
    grid, rng = bo.Grid((2, 3)), np.random.default_rng(0)
    images, weights, p = (
        rng.dirichlet([3] * 6, (2, 3)).reshape(2, 3, 2, 3),
        np.ones(3) / 3,
        rng.random((2, 3)),
    )
    results = [bo.solve(bo.Barycenter(x, grid, eta=0.2)) for x in images]
    expected = [
        np.array([r.gradient(name, of=p) for r in results]) for name in ("measures", "weights")
    ]
    gradient = jax.grad(lambda x, w: (barycenter(x, grid, w, eta=0.2) * p).sum(), (0, 1))
    with jax.enable_x64(True):
        whole, each = (
            gradient(images, weights),
            jax.jit(jax.vmap(gradient, (0, None)))(images, weights),
        )
    assert whole[0].dtype == each[0].dtype == np.float64
    for found, exact in zip(
        [*whole, *each], [expected[0], expected[1].sum(0), *expected], strict=True
    ):
        assert_near(found, exact)


def test_second_derivatives_and_those_in_eta_are_refused():
    def loss(weights, eta=0.5):
        return barycenter(np.eye(2), bo.Grid(2), weights, eta=eta)[0]

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(loss), np.ones(2))
    with pytest.raises(NotImplementedError, match="no gradient in eta"):
        jax.eval_shape(jax.grad(loss, 1), np.ones(2), 0.5)
    with pytest.raises(ValueError, match="eta must be positive"):
        jax.jit(lambda weights: loss(weights, 0))(np.ones(2))
