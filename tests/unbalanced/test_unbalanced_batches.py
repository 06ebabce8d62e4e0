"""`rho` in distances, divergences and the losses, against one plain solve at a time."""

import math
import pickle

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._batch.matrix import Work, gathered, solve_block
from bench_ot._engine.goal import Goal
from bench_ot._problems.penalties import Penalties
from tests.unbalanced.cases import COSTS, A, B, C, X, Y, matrix, slope

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
ETA, RHO = 0.05, 0.3


@pytest.fixture(params=["kernel", "driver"])
def route(request, monkeypatch, stepwise):
    if request.param == "driver":
        monkeypatch.setattr("bench_ot._batch.pairs.PairBatch._in_kernel", lambda _: None)


def alone(a, b, cost, rho=RHO):
    problem = bo.UnbalancedTransport(a, b, cost, eta=ETA, rho=rho)
    return bo.solve(problem, "sinkhorn-invariant", tol=1e-11)


def divergence_by_terms(a, b, x, y):
    terms = [
        alone(*masses, bo.PointCloud(*points)).objective
        for masses, points in [((a, b), (x, y)), ((a, a), (x, x)), ((b, b), (y, y))]
    ]
    return terms[0] - (terms[1] + terms[2]) / 2 + ETA * (a.sum() - b.sum()) ** 2 / 2


@pytest.mark.parametrize("rho", [RHO, (0.1, math.inf)])
@pytest.mark.parametrize("form", ["grid", "matrix", "sparse"])
def test_distances_are_transport_costs(form, rho, route):
    found = bo.distances([A, B, C], COSTS[form], eta=ETA, rho=rho, tol=1e-9, progress=False)
    expected = [
        [alone(a, b, COSTS[form], rho).transport_cost for b in (A, B, C)] for a in (A, B, C)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_measures_with_no_allowed_pair_are_destroyed_whole(route):
    cost, options = np.where(np.eye(2), 0, np.inf), {"eta": ETA, "rho": RHO, "progress": False}
    assert not bo.distances(np.eye(2), cost, **options).any()
    assert bo.distances(np.eye(2), cost, divergence=True, **options)[0, 1] == pytest.approx(
        ETA + 2 * RHO
    )
    # A total T at no cost from itself keeps T**power, and the rest of each side is destroyed.
    totals, power = np.array([2.0, 5.0]), 2 * (ETA + RHO) / (ETA + 2 * RHO)
    found = bo.distances(np.diag(totals), cost, divergence=True, **options)[0, 1]
    assert found == pytest.approx((ETA / 2 + RHO) * (totals**power).sum())


def test_a_block_travels_to_a_worker_with_its_rho_and_its_journal_knows_it():
    def work(rho, scale=1):
        given = gathered([scale * A, B], COSTS["grid"], None)
        return Work.of(
            *given,
            ETA,
            Penalties.if_given(rho, ETA),
            False,
            Goal.of_residual(False, 1e-9, None, None),
        )

    block = solve_block(pickle.loads(pickle.dumps(work(RHO))), 0, 1, np.empty(0))
    assert block.values[1] == pytest.approx(alone(A, B, COSTS["grid"]).transport_cost)
    assert len({x.fingerprint() for x in (work(None), work(RHO), work(1.0), work(RHO, 2))}) == 4


def test_images_on_a_shared_kernel(vector_path):
    images, grid = np.random.default_rng(0).random((5, 64)) ** 2, bo.Grid((8, 8))
    found = bo.distances(images, grid, eta=ETA, rho=RHO, tol=1e-9, progress=False)
    expected = [alone(images[1], b, grid).transport_cost for b in images]
    np.testing.assert_allclose(found[1], expected, rtol=1e-7)


def test_divergences_of_clouds_are_zero_only_between_equal_measures(route):
    clouds = [(X, A), (Y, B), (X, 2 * A)]
    found = bo.distances(clouds, "sqeuclidean", eta=ETA, rho=RHO, divergence=True, tol=1e-9)
    expected = [[divergence_by_terms(a, b, x, y) for y, b in clouds] for x, a in clouds]
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert (found > 0).sum() == 6
    same, doubled = (bo.divergence(A, x * A, bo.PointCloud(X), eta=ETA, rho=RHO) for x in (1, 2))
    assert same.value == 0 and not same.gradient("a").any() and not same.gradient("x").any()
    assert doubled.value == pytest.approx(found[0, 2])


def test_a_divergence_keeps_its_digits_at_huge_totals():
    """With eta / rho tiny it is nearly homogeneous in the masses, and each term is quadratic."""
    values = [
        bo.divergence(x * A, x * B, bo.PointCloud(X, Y), eta=1e-3, rho=1e3).value / x
        for x in (1, 1e20)
    ]
    assert values[1] == pytest.approx(values[0], rel=1e-3)


def test_a_divergences_gradients(route):
    given = {"a": A, "b": B, "x": X, "y": Y}
    found = bo.divergence(A, B, bo.PointCloud(X, Y), eta=ETA, rho=RHO, tol=1e-10)
    assert found.value == pytest.approx(divergence_by_terms(**given), abs=1e-11)
    for name, index in [("a", 0), ("a", 3), ("b", 5), ("b", 7), ("x", (1, 0)), ("y", (4, 1))]:
        expected = slope(
            lambda at, name=name: divergence_by_terms(**given | {name: at}), given[name], index
        )
        assert found.gradient(name)[index] == pytest.approx(expected, abs=5e-5)


def test_a_large_self_term_takes_symmetric_steps():
    cost = bo.PointCloud(np.random.default_rng(0).random((500, 2)))
    problem = bo.UnbalancedTransport(None, None, cost, eta=1e-3, rho=10)
    quick, usual = (bo.solve(problem, x) for x in ("auto", "auto:symmetric=off"))
    assert quick.objective == pytest.approx(usual.objective, abs=1e-9)
    assert quick.passes < usual.passes / 2


def test_pytorch_passes_gradcheck():
    torch = pytest.importorskip("torch")
    from bench_ot import torch as losses

    def tensors(*arrays):
        return [torch.tensor(x, requires_grad=True) for x in arrays]

    options, a, b = {"eta": 0.2, "tol": 1e-12}, np.array([A[:3], C[1:4]]), B[:4]
    calls = {
        lambda *x: losses.sinkhorn_divergence(*x, rho=RHO, **options): (X[:3], Y[:4], a, b),
        lambda *x: losses.transport_loss(*x, rho=(RHO, math.inf), **options): (
            X[:3] @ Y[:4].T,
            a,
            b,
        ),
        lambda *x: losses.image_divergence(*x, rho=RHO, **options): (X[:2], Y[:2]),
    }
    for call, arrays in calls.items():
        assert torch.autograd.gradcheck(call, tensors(*arrays), atol=1e-6)
    with pytest.raises(NotImplementedError, match="rho"):
        losses.transport_loss(*tensors(X), eta=0.2, rho=tensors(1.0)[0])


def test_jax_under_jit_and_vmap():
    jax = pytest.importorskip("jax")
    from bench_ot import jax as losses

    def loss(a, rho=RHO):
        return losses.transport_loss(matrix("cloud"), a, B, eta=ETA, rho=rho)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(np.array([A, C]))
    expected = alone(C, B, matrix("cloud"))
    assert values[1] == pytest.approx(expected.objective, rel=1e-5)
    np.testing.assert_allclose(slopes[1], expected.gradient("a"), atol=1e-4)
    assert jax.jit(loss)(C, RHO) == pytest.approx(expected.objective, rel=1e-5)
    with pytest.raises(NotImplementedError, match="rho"):
        jax.grad(loss, argnums=1)(A, 1.0)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"rho": (1, 2), "divergence": True}, "the same rho on both sides"),
        ({"rho": math.inf}, "different totals"),
        ({"rho": 0}, "rho must be positive"),
        ({"rho": 1, "eta": 0}, "eta must be positive"),
        ({"rho": 1, "others": [1e200 * A]}, "total must lie between"),
    ],
)
def test_bad_input_is_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        bo.distances([A, B], COSTS["grid"], **{"eta": ETA} | options)
