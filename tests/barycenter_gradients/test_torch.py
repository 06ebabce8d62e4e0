"""`bench_ot.torch.barycenter` under autograd, the transforms and the compiler."""

import numpy as np
import pytest
import scipy.sparse

import bench_ot as bo
from bench_ot import _loss_functions
from tests.barycenter_gradients.unrolled import assert_near, jacobians, random_case

torch = pytest.importorskip("torch")

from bench_ot.torch import WarmStart, barycenter  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")
KINDS = {"balanced": {}, "unbalanced": {"rho": (0.3, 0.7)}, "debiased": {"debiased": True}}
GRID, RNG = bo.Grid((2, 3)), np.random.default_rng(0)
COST, IMAGES = torch.tensor(GRID.block(0, 6)), torch.tensor(RNG.random((2, 3, 2, 3)) + 0.1)
FLAT, WEIGHTS = IMAGES.flatten(2), torch.tensor([0.2, 0.5, 1.0]).double()


def unrolled(measures, cost, weights, eta=0.5):
    kernel, weights = (-cost / eta).exp(), (weights / weights.sum(-1, keepdim=True))[..., None]
    measures, b = measures / measures.sum(-1, keepdim=True), torch.ones_like(cost[..., :1, :])
    for _ in range(12):
        sums = (measures / (b @ kernel.mT)) @ kernel
        b = (masses := (weights * sums.log()).sum(-2, keepdim=True).exp()) / sums
    return masses[..., 0, :]


def ours(measures, cost, weights, eta=0.5):
    return barycenter(measures, cost, weights, eta=eta)


def backward(function):
    def call(*given):
        value = function(*(leaves := [x.clone().requires_grad_() for x in given]))
        return value, torch.autograd.grad(value.square().sum(), leaves)

    return call


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_gradcheck_in_both_modes(options):
    def function(measures, cost, weights):
        cost = cost + cost.T if "debiased" in options else cost
        return barycenter(measures, cost, weights, eta=0.15, tol=1e-12, **options)

    inputs = [x.clone().requires_grad_() for x in (FLAT[:, :2], COST, WEIGHTS[:2])]
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize("options", [{}, {"rho": (np.inf, 4.0)}], ids=["balanced", "large rho"])
def test_forward_mode_at_empty_bins_and_a_weight_of_0(options):
    case = random_case(1, n=8, eta=0.03, **options)._replace(weights=np.array([0.4, 0.6, 0]))
    case.measures[:2, 4:] = 0
    _, expected = jacobians(case, ("measures", "weights"))
    given = tuple(map(torch.tensor, (case.measures, case.weights)))
    moves = [RNG.random(x.shape) for x in given]

    def function(measures, weights):
        return barycenter(measures, bo.Grid(8), weights, eta=case.eta, rho=case.rho)

    _, found = torch.func.jvp(function, given, tuple(map(torch.tensor, moves)))
    parts = zip(moves, expected.values(), strict=True)
    assert_near(found, sum(np.tensordot(move, x[0], move.ndim) for move, x in parts))


@pytest.mark.slow
def test_it_gives_pots_unrolled_gradients():
    import ot

    if not isinstance(ot.backend.get_backend(WEIGHTS), ot.backend.TorchBackend):
        pytest.skip("POT has no PyTorch backend here")
    images = torch.tensor(np.array(bo.make_problem("shapes", size=16).measures))
    weights, grid = torch.tensor([0.1, 0, 0.5, 0.4]).double(), bo.Grid((16, 16))

    def pots(images, weights):
        images, weights = images / images.sum((1, 2), keepdim=True), weights / weights.sum()
        options = {"numItermax": 300, "stopThr": 0, "stabThr": 0, "warn": False}
        return ot.bregman.convolutional_barycenter2d(images, 0.01, weights, **options)

    assert (images == 0).any()
    masses, found = backward(lambda x, w: ours(x, grid, w, 0.01))(images, weights)
    exact, expected = backward(pots)(images, weights)
    assert (masses - exact).abs().sum() < 1e-5
    for gradient, theirs in zip(found, expected, strict=True):
        assert_near(gradient, theirs.numpy(), 1e-4)


def test_transforms_give_what_they_give_for_unrolled_steps():
    func, every, costs = torch.func, (0, 1, 2), torch.stack([COST, COST.sqrt()])

    def loss(f):
        return lambda *given: f(*given).square().sum()

    for transform, given in [
        (backward, (FLAT, COST, WEIGHTS)),
        (backward, (FLAT[:, None], costs, WEIGHTS)),
        (lambda f: backward(torch.vmap(f, (0, None, None))), (FLAT, COST, WEIGHTS)),
        (lambda f: torch.vmap(func.grad(loss(f), every), (0, None, None)), (FLAT, COST, WEIGHTS)),
        (lambda f: torch.vmap(func.grad(loss(f), every), (None, 0, None)), (FLAT, costs, WEIGHTS)),
        (lambda f: func.jacrev(f, every), (FLAT, COST, WEIGHTS)),
        (lambda f: func.jacfwd(f, 2), (FLAT, COST, WEIGHTS)),
    ]:
        assert_close(transform(ours)(*given), transform(unrolled)(*given))


def test_each_mapped_member_has_its_own_eta():
    etas = torch.tensor([0.5, 0.9]).double()

    def mapped(f):
        return backward(lambda *given: torch.vmap(lambda eta: f(*given, eta))(etas))

    assert_close(mapped(ours)(FLAT, COST, WEIGHTS), mapped(unrolled)(FLAT, COST, WEIGHTS))


def test_each_form_of_a_cost_gives_the_same():
    expected = backward(lambda x: unrolled(x, COST, WEIGHTS))(FLAT)
    points = np.indices((2, 3)).reshape(2, -1).T / 2
    for cost in (
        GRID,
        bo.PointCloud(points),
        scipy.sparse.csr_array(COST.numpy() + 1),
        [COST.numpy()] * 3,
    ):
        assert_close(backward(lambda x, cost=cost: ours(x, cost, WEIGHTS))(FLAT), expected)
    found, (gradient,) = backward(lambda x: ours(x, GRID, WEIGHTS))(IMAGES)
    assert_close(
        (found, gradient), (expected[0].reshape(2, 2, 3), expected[1][0].reshape(IMAGES.shape))
    )
    assert ours(IMAGES[:0], GRID, None).shape == (0, 2, 3)


def test_dtypes_and_autocast():
    for dtype in torch.float32, torch.bfloat16:
        value, (gradient,) = backward(lambda x: ours(x, GRID, None))(IMAGES.to(dtype))
        assert value.dtype == gradient.dtype == dtype
    with torch.autocast("cpu", torch.bfloat16):
        assert ours(IMAGES.bfloat16(), GRID, None).dtype == torch.float32
    assert ours(torch.ones(2, 6, dtype=torch.int64), GRID, None).dtype == torch.float32


def test_second_derivatives_and_those_in_eta_are_refused():
    def loss(weights, eta=0.5):
        return ours(FLAT[0], GRID, weights, eta)[0]

    func, leaf = torch.func, WEIGHTS.clone().requires_grad_()
    [gradient] = torch.autograd.grad(loss(leaf), leaf, create_graph=True)
    for second in (
        func.hessian(loss),
        func.jacfwd(func.jacfwd(loss)),
        lambda _: gradient[0].backward(),
    ):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            second(WEIGHTS)
    for transform in func.grad, func.jacfwd:
        with pytest.raises(NotImplementedError, match="no gradient in eta"):
            transform(loss, 1)(WEIGHTS, WEIGHTS[0])
    with pytest.raises(ValueError, match="measures must be a dense, real tensor, not list"):
        ours(list(FLAT[0]), GRID, None)


@pytest.fixture
def without_leftovers():
    """A graph break leaves a copy of the function in its module, where doctest would find it."""
    names = vars(_loss_functions)
    before = set(names)
    yield
    for name in set(names) - before:
        if callable(names[name]):
            names[name].__doc__ = None


@pytest.mark.slow
def test_it_compiles_into_one_graph_with_a_grid_or_a_tensor(without_leftovers):
    warm, cloud = WarmStart(), bo.PointCloud(np.arange(6.0) / 5)

    def together(images, cost, weights):
        sharp = barycenter(images, GRID, weights, eta=0.2, debiased=True)
        plain = barycenter(images.flatten(2), cost, weights, eta=0.5, warm_start=warm)
        return sharp.flatten(1) + plain

    def on_cloud(measures):
        return 2 * barycenter(measures, cloud, eta=0.5)

    compiled = torch.compile(together, backend="aot_eager", fullgraph=True)
    assert_close(
        backward(compiled)(IMAGES, COST, WEIGHTS), backward(together)(IMAGES, COST, WEIGHTS)
    )
    assert_close(
        backward(torch.compile(on_cloud, backend="aot_eager"))(FLAT), backward(on_cloud)(FLAT)
    )
