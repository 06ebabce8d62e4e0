"""The losses with traced numbers, in 64 bits, and on several devices."""

import os
import subprocess
import sys

import numpy as np
import pytest

jax = pytest.importorskip("jax")

from bench_ot.jax import barycenter, sinkhorn_divergence, transport_loss  # noqa: E402


def test_traced_numbers_keep_64_bits_and_each_member_has_its_own():
    """Between unit masses at cost c, the share exp(-c / (eta + rho_a + rho_b)) is moved."""

    def loss(cost, eta, rho):
        return transport_loss(cost[None, None], jax.numpy.array([1]), eta=eta, rho=rho)

    costs, etas, rhos = np.array([0.1, 0.7, 2.3]), np.array([0.3, 0.2, 1.1]), [[1, 0.1], [3, 2]]
    each = jax.vmap(jax.vmap(jax.value_and_grad(loss), (0, 0, None)), (None, None, 0))
    # Behind this product, the callback runs on one of JAX's own threads.
    late = jax.jit(lambda x, busy: x + 0 * (busy @ busy)[0, 0])
    with jax.enable_x64(True):
        compiled = jax.jit(each)
        for _ in range(2):
            values, plans = compiled(late(costs, np.ones((500, 500))), etas, np.array(rhos))
            totals = etas + np.sum(rhos, axis=1, keepdims=True)
            np.testing.assert_allclose(plans, np.exp(-costs / totals), rtol=1e-12)
            np.testing.assert_allclose(values, -totals * np.expm1(-costs / totals), rtol=1e-12)


def test_vmap_over_numpys_arrays_without_jit_keeps_its_errors_plain():
    exact = jax.vmap(lambda cost: transport_loss(cost, eta=0))
    assert exact(np.float32([[[1, 3]], [[4, 8]]])).tolist() == [2, 6]
    with pytest.raises(ValueError, match="the cost has NaN"):
        exact(np.float32([[[1, np.nan]]]))


def on_four_devices():
    """A cloud's divergence from its shifted copy is the shift's squared length."""
    cloud, shifts = np.float32([[0, 0], [1, 0], [0, 2]]), np.float32([[1, 2], [-3, 0.5]])
    expected, rows = (np.square(shifts).sum(axis=1), 2 * shifts), jax.P("rows")

    def loss(shift, common=0.0):
        return sinkhorn_divergence(cloud + (shift + common)[..., None, :], cloud, eta=0.5)

    def both(own):
        value, pull = jax.vjp(loss, own)
        return value + 0 * own[:, 0], *pull(jax.numpy.ones_like(value))

    def check(found, wanted):
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-4), found, wanted)

    def mean(shift, common=0.0):
        """That of a barycenter of two point masses, with the shift's squares as its weights."""
        line = jax.numpy.arange(9.0)
        cost = (line[:, None] - line) ** 2 + common
        return barycenter(np.eye(9, dtype="f")[[3, 5]], cost, shift**2, eta=1) @ line

    def formula(shift):
        return 3 + 2 * shift[..., 1] ** 2 / (shift**2).sum(axis=-1)

    of_means = jax.vmap(jax.value_and_grad(formula))(shifts)
    in_both = jax.grad(lambda shift, common: mean(shift, common).sum(), (0, 1))

    def check_means(found):
        np.testing.assert_allclose(found, of_means[1], atol=2e-3)

    for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
        mesh = jax.make_mesh((2, 2), ("rows", "others"), (kind, kind))
        sharded = jax.device_put(shifts, jax.NamedSharding(mesh, rows))
        check(loss(sharded) + 0 * sharded[:, 0], expected[0])
        with jax.set_mesh(mesh):
            check(jax.jit(both)(sharded), expected)
            check(jax.vmap(jax.value_and_grad(loss))(sharded), expected)
            axes = {"rows"} if jax.__version_info__ >= (0, 10, 2) else {"rows", "others"}
            by_rows = jax.shard_map(both, in_specs=rows, out_specs=rows, axis_names=axes)
            check(jax.jit(by_rows)(sharded), expected)
            check_means(jax.jit(in_both)(sharded, 0.0)[0])
            own = jax.shard_map(
                lambda x: in_both(x, 0.0)[0], in_specs=rows, out_specs=rows, axis_names=axes
            )
            check_means(jax.jit(own)(sharded))
    total = jax.grad(lambda common, own: jax.lax.psum(loss(own, common).sum(), "rows"))
    mapped = jax.shard_map(total, mesh=mesh, in_specs=(jax.P(), rows), out_specs=jax.P())
    check(jax.jit(mapped)(np.zeros(2, np.float32), sharded), 2 * shifts.sum(axis=0))


@pytest.mark.slow
def test_sharded_batches_and_shard_map():
    """In a process of its own, since the number of devices is fixed at the start."""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    on_four_devices()
