"""The losses inside PyTorch's transforms, compiler, autocast and workers."""

import copy

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._batch import losses as batched

torch = pytest.importorskip("torch")

from bench_ot.torch import (  # noqa: E402
    WarmStart,
    image_divergence,
    sinkhorn_divergence,
    transport_loss,
)

POINTS = torch.tensor(np.random.default_rng(0).random((5, 2)))
SHIFTS = torch.tensor([[1.0, 2.0], [-3.0, 0.5], [0.0, 4.0]]).double()
GRID = bo.Grid(4, "cityblock", spacing=2)


def of_shift(shift, eta=0.3, **options):
    """Its squared length."""
    return sinkhorn_divergence(POINTS + shift[..., None, :], POINTS, eta=eta, **options)


def of_pair(shift, eta=0.3, rho=1.0):
    """Between two unit masses, at the cost of its squared length."""
    return transport_loss(shift.square().sum(-1)[..., None, None], eta=eta, rho=rho)


def pair_value(shift, eta=0.3, rho=1.0):
    return -(eta + 2 * rho) * torch.expm1(-shift.square().sum(-1) / (eta + 2 * rho))


def of_images(shift):
    """All of the mass goes to the first bin, from the second and the last."""
    masses = shift.exp() @ torch.eye(4).double()[[1, 3]]
    return image_divergence(masses, torch.eye(4)[0], eta=0, grid=GRID)


def images_value(shift):
    return shift.softmax(-1) @ torch.tensor([2.0, 6.0]).double()


CASES = {
    "clouds": (of_shift, lambda shift: shift.square().sum(-1)),
    "costs": (of_pair, pair_value),
    "images": (of_images, images_value),
}
each_loss = pytest.mark.parametrize(("loss", "formula"), CASES.values(), ids=CASES)


def backward(function):
    def call(given, *others):
        value = function(leaf := given.clone().requires_grad_(), *others)
        return value, torch.autograd.grad(value.square().sum(), leaf)

    return call


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


@each_loss
def test_transforms_give_what_they_give_for_a_formula(loss, formula):
    func = torch.func
    for transform in [
        lambda f: backward(torch.vmap(f)),
        lambda f: lambda shifts: torch.vmap(func.grad_and_value(f), in_dims=1)(shifts.T),
        lambda f: func.grad(lambda shifts: torch.vmap(f)(shifts).prod()),
        func.jacrev,
        func.jacfwd,
    ]:
        assert_close(transform(loss)(SHIFTS), transform(formula)(SHIFTS))


def test_each_mapped_member_has_its_own_eta_and_rho():
    etas, rhos = torch.tensor([0.1, 0.5, 2.0]).double(), torch.tensor([1.0, 3.0]).double()

    def table(f):
        """Each member is itself a batch, and only eta's axis maps the shifts too."""
        over_etas = torch.vmap(lambda shift, *rest: f(shift * SHIFTS, *rest), (0, 0, None))
        return backward(torch.vmap(over_etas, (None, None, 0)))(SHIFTS / 4, etas, rhos)

    assert_close(table(of_pair), table(pair_value))
    assert_close(table(lambda x, eta, rho: of_pair(x, eta, (rho, rho))), table(pair_value))


def test_an_outer_gradient_passes_through_an_inner_transform():
    def inner_value(shift):
        moved = POINTS + shift
        return torch.func.grad_and_value(sinkhorn_divergence)(POINTS, moved, eta=0.3)[1]

    assert_close(torch.func.grad(inner_value)(SHIFTS[0]), 2 * SHIFTS[0])
    assert_close(backward(inner_value)(SHIFTS[0]), backward(CASES["clouds"][1])(SHIFTS[0]))


def test_what_transforms_cannot_have_is_refused():
    func, shift = torch.func, SHIFTS[0]
    for second in func.hessian(of_shift), func.jacfwd(func.jacfwd(of_shift)):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            second(shift)
    with pytest.raises(NotImplementedError, match="no gradient in eta"):
        func.grad(lambda eta: func.grad_and_value(of_shift)(shift, eta)[1])(shift[0])
    with pytest.raises(NotImplementedError, match="no gradient in rho"):
        backward(torch.vmap(lambda own: of_pair(own, rho=(1, own.norm()))))(SHIFTS)
    with pytest.raises(ValueError, match=r"cost must have shape \(..., n, k\), not \(2,\)"):
        torch.vmap(transport_loss)(SHIFTS, eta=1)
    with pytest.raises(ValueError, match="x requires a gradient: detach it"):
        bo.PointCloud(POINTS.clone().requires_grad_())


@pytest.mark.slow
def test_all_three_compile_into_one_graph():
    def together(functions):
        return lambda x: sum(f(x) for f in functions) + torch.vmap(functions[0])(x)

    losses, formulas = zip(*CASES.values(), strict=True)
    compiled = torch.compile(together(losses), backend="aot_eager", fullgraph=True)
    assert_close(backward(compiled)(SHIFTS), backward(together(formulas))(SHIFTS))


def test_a_new_eta_size_or_warm_start_is_not_compiled_again(monkeypatch):
    graphs, starts, solve = [], [], batched.Request.solve

    def noting(request, term, *rest):
        starts.append((request.eta, term in request.starts))
        return solve(request, term, *rest)

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    def compiled(shifts, eta, warm):
        return of_shift(shifts, eta, warm_start=warm)

    monkeypatch.setattr(batched.Request, "solve", noting)
    first = WarmStart()
    for step, warm in enumerate([first, copy.deepcopy(first), WarmStart(), first], 1):
        shifts = SHIFTS.repeat(step, 1)
        assert_close(compiled(shifts, 1 / step, warm), shifts.square().sum(-1))
    assert len(graphs) <= 2
    assert starts[::3] == [(1, False), (1 / 2, False), (1 / 3, False), (1 / 4, True)]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_under_autocast_the_value_is_float32(dtype):
    x = torch.tensor([[0.0], [4.0]], dtype=dtype, requires_grad=True)
    with torch.autocast("cpu", dtype):
        loss = sinkhorn_divergence(x, x.detach() + 512, eta=1)
        assert of_shift(SHIFTS).dtype == torch.float64
    loss.backward()
    assert loss.dtype == torch.float32 and loss.item() == pytest.approx(512**2)
    assert x.grad.dtype == dtype and x.grad.tolist() == [[-512], [-512]]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_computes_what_its_parent_did_on_two_threads():
    def loss(cost):
        return transport_loss(cost, eta=0.1, threads=2)

    cost = torch.tensor(np.random.default_rng(0).random((600, 600)))
    expected = loss(cost)
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 60}
    [found] = torch.utils.data.DataLoader([cost], None, collate_fn=loss, **options)
    assert_close(found, expected)
