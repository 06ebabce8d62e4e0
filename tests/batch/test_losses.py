"""The losses for PyTorch and JAX: first what they have in common, then what is each one's own."""

import importlib
import sys

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._batch import pairs
from tests import oracles
from tests.batch import references


class Torch:
    def __init__(self):
        self.library = pytest.importorskip("torch")
        self.losses = importlib.import_module("bench_ot.torch")
        self.array = self.library.tensor

    def run(self, name, given, weights=1.0, **options):
        """The values, and the gradients of their weighted sum."""
        tensors = {key: self.array(x, requires_grad=True) for key, x in given.items()}
        value = getattr(self.losses, name)(**tensors, **options)
        (value * self.array(weights).to(value)).sum().backward()
        return value.detach().numpy(), {key: x.grad.numpy() for key, x in tensors.items()}


class Jax:
    def __init__(self):
        self.library = pytest.importorskip("jax")
        self.losses = importlib.import_module("bench_ot.jax")
        self.array = self.library.numpy.asarray

    def run(self, name, given, weights=1.0, **options):
        arrays = {key: self.array(x) for key, x in given.items()}
        value, pull = self.library.vjp(lambda z: getattr(self.losses, name)(**z, **options), arrays)
        [gradients] = pull(self.array(np.broadcast_to(weights, value.shape), value.dtype))
        return np.asarray(value), {key: np.asarray(x) for key, x in gradients.items()}


@pytest.fixture
def torch():
    return Torch()


@pytest.fixture
def jax():
    framework = Jax()
    with framework.library.enable_x64(True):
        yield framework


@pytest.fixture(params=["torch", "jax"])
def framework(request):
    return request.getfixturevalue(request.param)


def drawn(**shapes):
    rng = np.random.default_rng(0)
    return {name: rng.random(shape) + 0.1 for name, shape in shapes.items()}


def of_clouds(x, y, a, b, eta):
    return references.cloud_divergence(x, y, a, b, eta)


def of_costs(cost, a, b, eta):
    return references.objective(a, b, cost, eta)


def of_images(a, b, eta):
    return references.divergence(a, b, oracles.matrix(bo.Grid(a.shape)), eta)


# Each loss with its reference, its arguments' own axes, and batch axes that broadcast to (2, 3).
CASES = {
    "sinkhorn_divergence": (
        of_clouds,
        {"x": (5, 2), "y": (4, 2), "a": (5,), "b": (4,)},
        {"x": (2, 1), "y": (3,), "a": (2, 3), "b": ()},
    ),
    "transport_loss": (
        of_costs,
        {"cost": (5, 4), "a": (5,), "b": (4,)},
        {"cost": (3,), "a": (2, 1), "b": ()},
    ),
    "image_divergence": (of_images, {"a": (2, 3), "b": (2, 3)}, {"a": (2, 1), "b": (3,)}),
}


@pytest.mark.parametrize("eta", [0, 0.2])
@pytest.mark.parametrize("name", CASES)
def test_a_batch_has_pots_values_and_their_slopes(name, eta, framework):
    reference, own, leading = CASES[name]
    given = drawn(**{key: leading[key] + own[key] for key in own})
    weights = np.arange(6.0).reshape(2, 3) - 2

    def by_pot(arrays):
        whole = {key: np.broadcast_to(x, (2, 3, *own[key])) for key, x in arrays.items()}
        members = ({key: x[index] for key, x in whole.items()} for index in np.ndindex(2, 3))
        return np.reshape([reference(**member, eta=eta) for member in members], (2, 3))

    values, gradients = framework.run(name, given, weights, eta=eta, tol=1e-11)
    np.testing.assert_allclose(values, by_pot(given), atol=1e-9)
    for key, at in given.items():
        direction = np.random.default_rng(1).normal(size=at.shape)
        slope = references.slope(lambda z, key=key: by_pot(given | {key: z}), at, direction)
        found = (gradients[key] * direction).sum()
        assert found == pytest.approx((slope * weights).sum(), rel=1e-4, abs=1e-5), key


@pytest.mark.parametrize("name", CASES)
def test_float32_comes_back_as_float32_and_an_empty_batch_as_empty(name, framework):
    given = {key: x.astype(np.float32) for key, x in drawn(**CASES[name][1]).items()}
    value, gradients = framework.run(name, given, eta=0.1)
    wide, wanted = framework.run(name, {k: x.astype(float) for k, x in given.items()}, eta=0.1)
    assert value.shape == () and value.dtype == np.float32 and value == np.float32(wide)
    for key, gradient in gradients.items():
        assert gradient.dtype == np.float32
        np.testing.assert_array_equal(gradient, wanted[key].astype(np.float32))
    values, gradients = framework.run(name, {k: x[None][:0] for k, x in given.items()}, eta=0.1)
    assert values.shape == (0,) and all(not x.size for x in gradients.values())


def test_equal_measures_coincident_points_and_empty_bins(framework):
    x, a = drawn(x=(6, 2), a=(6,)).values()
    x[1], a[3] = x[0], 0
    given = {"x": x, "y": x, "a": a, "b": a}
    value, gradients = framework.run("sinkhorn_divergence", given, eta=0.01, metric="euclidean")
    assert value == 0 and not any(gradient.any() for gradient in gradients.values())
    images = references.histograms(np.random.default_rng(0), 2, 24, 0.3).reshape(2, 2, 3, 4)
    grid = bo.Grid((2, 3, 4), "cityblock")
    given = {"a": images[0], "b": images[1]}
    value, gradients = framework.run("image_divergence", given, eta=0.01, grid=grid)
    alone = bo.divergence(*images, grid, eta=0.01)
    assert value == alone.value > 0
    np.testing.assert_allclose(gradients["b"], alone.gradient("b"), atol=1e-5)
    assert np.abs(gradients["a"]).max() < 3


def test_padding_under_cosine_has_no_gradient_and_changes_no_other(framework):
    plain = drawn(x=(4, 3), y=(5, 3), a=(4,))
    padded = plain | {"x": np.pad(plain["x"], [(0, 2), (0, 0)]), "a": np.pad(plain["a"], (0, 2))}
    options = {"eta": 0.05, "metric": "cosine", "tol": 1e-10}
    value, found = framework.run("sinkhorn_divergence", padded, **options)
    expected = references.cloud_divergence(**plain, b=np.ones(5), eta=0.05, metric="cosine")
    assert value == pytest.approx(expected) and np.isfinite(found["a"]).all()
    wanted = framework.run("sinkhorn_divergence", plain, **options)[1]["x"]
    np.testing.assert_allclose(found["x"], np.pad(wanted, [(0, 2), (0, 0)]), atol=1e-9)


def test_a_blank_member_costs_rho_for_each_unit_of_the_other_side(framework):
    given = drawn(cost=(3, 4, 5), a=(3, 4), b=(3, 5))
    given["a"][2] = given["b"][1:] = 0
    values, found = framework.run("transport_loss", given, eta=0.1, rho=(0.3, 0.7))
    first, second = (
        bo.solve(bo.UnbalancedTransport(a, b, cost, eta=0.1, rho=(0.3, 0.7)))
        for cost, a, b, _ in zip(*given.values(), range(2), strict=False)
    )
    np.testing.assert_allclose(values, [first.objective, 0.3 * given["a"][1].sum(), 0])
    np.testing.assert_allclose(found["a"][1:], 0.3)
    np.testing.assert_allclose(found["b"][1:], [second.gradient("b"), [0.7] * 5], rtol=1e-5)
    assert not found["cost"][1:].any()


def test_a_loss_scale_rescues_a_gradient_that_float16_would_lose(framework):
    cost = np.float16([[0, 18], [18, 0]])
    value, found = framework.run("transport_loss", {"cost": cost}, 2.0**14, eta=1, tol=1e-12)
    assert value.dtype == found["cost"].dtype == np.float16
    assert found["cost"][0, 1] == pytest.approx(2.0**13 * np.exp(-18), rel=2e-3)


def test_scalars_and_bfloat16_of_either_library_are_ordinary_numbers(framework):
    array = framework.array
    cost = array([[0.0, 1.0], [1.0, 0.0]])
    cost = cost.bfloat16() if isinstance(framework, Torch) else cost.astype("bfloat16")
    half, two = cost.mean(), array(2)
    result = bo.solve(bo.Transport(None, None, cost, eta=half), tol=array(1e-9), threads=two)
    assert result.transport_cost == pytest.approx(1 / (1 + np.exp(2)))
    assert bo.UnbalancedTransport(None, None, cost, eta=half, rho=(half, two)).rho == (0.5, 2)
    assert bo.PartialTransport(None, None, cost, eta=half, mass=half).mass == 0.5
    assert bo.Barycenter(cost, bo.Grid(two, spacing=half), eta=half).cost.range == (0, 0.25)
    assert bo.PointCloud(cost).softmin([0, 0], half).dtype == np.float64
    assert bo.make_problem("gaussians", eta=half).eta == 0.5
    with pytest.raises(ValueError, match="eta must be a finite number"):
        bo.Transport(None, None, cost, eta=cost[0])


@pytest.mark.parametrize("size", [40, 500])
def test_a_warm_start_saves_passes_and_changes_no_answer(size, framework, monkeypatch):
    passes, solve = [], pairs.PairBatch.__init__

    def counting(self, *arguments):
        solve(self, *arguments)
        passes[-1] += self.reports.passes.sum()

    def step(given, warm):
        passes.append(0)
        return framework.run("sinkhorn_divergence", given, eta=0.01, warm_start=warm)

    monkeypatch.setattr(pairs.PairBatch, "__init__", counting)
    given, warm = drawn(x=(size, 4), y=(size, 4)), framework.losses.WarmStart()
    step(drawn(x=(3, 4), y=(9, 4)), warm)  # of another shape, so it is not used
    step(given, warm)
    given["x"] += 1e-5 * given["y"]
    (cold, wanted), (value, found) = step(given, None), step(given, warm)
    assert passes[3] < 0.7 * passes[2] and value == pytest.approx(cold, rel=1e-8)
    np.testing.assert_allclose(found["x"], wanted["x"], atol=1e-6)


def test_a_miss_warns_with_its_place_in_the_batch(framework):
    cost = drawn(cost=(2, 9, 9))["cost"] * [[[0]], [[1]]]
    with pytest.warns(bo.ConvergenceWarning, match=r"1 of 2 problems .*: \[1\] \(max_passes\)"):
        values, _ = framework.run("transport_loss", {"cost": cost}, eta=1e-2, max_passes=4)
    assert np.isfinite(values).all()


def test_bad_input_is_named(framework):
    x, y, a = drawn(x=(2, 5, 3), y=(4, 3), a=(2, 5)).values()
    for name, given, options, cause in [
        ("sinkhorn_divergence", {"x": x, "y": y[:, :2]}, {}, r"y must .* with d = 3 as in x"),
        ("sinkhorn_divergence", {"x": x, "y": y[0]}, {}, r"y must have shape \(..., k, d\)"),
        ("sinkhorn_divergence", {"x": x, "y": np.stack([y] * 3)}, {}, "do not broadcast"),
        ("sinkhorn_divergence", {"x": x * np.nan, "y": y}, {}, "x has NaN"),
        ("sinkhorn_divergence", {"x": x, "y": y, "a": a * [[1], [0]]}, {}, r"a\[1\] is empty"),
        ("sinkhorn_divergence", {"x": x, "y": y}, {"metric": "l2"}, "unknown metric"),
        ("sinkhorn_divergence", {"x": x, "y": y}, {"eta": -1}, "eta must be"),
        ("sinkhorn_divergence", {"x": x, "y": y}, {"eta": np.ones(2)}, "eta must be one number"),
        ("sinkhorn_divergence", {"x": x, "y": y}, {"rho": (1, 1, 1)}, "a number or a pair"),
        ("sinkhorn_divergence", {"x": x, "y": y * 0}, {"metric": "cosine"}, "y has a zero point"),
        ("transport_loss", {"cost": -np.inf * x}, {}, "the cost has -inf"),
        ("transport_loss", {"cost": np.inf * y}, {}, "no value.*infeasible|every pair"),
        ("transport_loss", {"cost": y}, {"warm_start": {}}, "must be a WarmStart"),
        ("image_divergence", {"a": y, "b": y.T}, {}, "height = 4 as in a"),
        ("image_divergence", {"a": y, "b": y}, {"grid": bo.Grid((3, 4))}, r"\(..., 3, 4\)"),
        ("image_divergence", {"a": y, "b": y}, {"grid": y}, "must be a bench_ot.Grid"),
    ]:
        with pytest.raises(ValueError, match=cause):
            framework.run(name, given, **{"eta": 0.1} | options)
    with pytest.raises(ValueError, match="cost must be a"):
        framework.losses.transport_loss("no", eta=0.1)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_library_names_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"bench_ot.{name}", raising=False)
    with pytest.raises(ImportError, match=rf"bench_ot\[{name}\]"):
        importlib.import_module(f"bench_ot.{name}")


@pytest.mark.parametrize("name", CASES)
def test_torchs_gradcheck(name, torch):
    tensors = [torch.array(x, requires_grad=True) for x in drawn(**CASES[name][1]).values()]
    loss = getattr(torch.losses, name)
    assert torch.library.autograd.gradcheck(lambda *own: loss(*own, eta=0.2, tol=1e-12), tensors)


def test_torch_refuses_a_second_derivative_and_one_in_eta(torch):
    cost, loss = torch.array(drawn(c=(4, 4))["c"], requires_grad=True), torch.losses.transport_loss
    [plan] = torch.library.autograd.grad(loss(cost, eta=0.1), cost, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        (plan.square().sum() + cost.sum()).backward()
    with pytest.raises(NotImplementedError, match="no gradient in eta"):
        loss(cost, eta=torch.array(0.1, requires_grad=True))


def test_torchs_other_dtypes_and_transforms(torch):
    library, loss = torch.library, torch.losses.transport_loss
    cost = torch.array(drawn(c=(3, 4, 5))["c"])
    plans = library.func.grad(lambda own: loss(own, eta=0.1).sum())(cost)
    assert library.allclose(plans.sum(dim=2), library.tensor(0.25).double())
    assert loss(cost.bfloat16(), eta=0.1).dtype == library.bfloat16
    assert loss(1 - library.eye(3, dtype=library.int64), eta=0) == 0
    with library.no_grad():
        assert not loss(cost.requires_grad_(), eta=library.tensor(0.1)).requires_grad


def test_jax_under_jit_grad_and_vmap(jax):
    library, (x, y, a) = jax.library, drawn(x=(3, 5, 2), y=(2, 4, 2), a=(5,)).values()

    def loss(x, y, a, eta):
        return jax.losses.sinkhorn_divergence(x, y, a, eta=eta, tol=1e-10)

    each = library.value_and_grad(loss, argnums=(0, 2))
    mapped = library.vmap(library.vmap(each, (None, 0, None, None)), (0, None, None, None))
    values, (in_x, in_a) = library.jit(mapped)(x, y, a, 0.1)
    summed = library.grad(lambda x: library.vmap(loss, (0, None, None, None))(x, y, a, 0.1).sum())
    np.testing.assert_allclose(library.jit(summed)(x), in_x.sum(axis=1), atol=1e-9)
    for i, j in np.ndindex(3, 2):
        alone = bo.divergence(a, None, bo.PointCloud(x[i], y[j]), eta=0.1, tol=1e-10)
        assert values[i, j] == pytest.approx(alone.value, rel=1e-9)
        np.testing.assert_allclose(in_x[i, j], alone.gradient("x"), atol=1e-9)
        np.testing.assert_allclose(in_a[i, j], alone.gradient("a"), atol=1e-9)
    _, change = library.jvp(lambda own: loss(own, y[0], a, 0.1), [x[0]], [x[1]])
    assert change == pytest.approx((in_x[0, 0] * x[1]).sum())


def test_jax_warns_under_jit_and_refuses_what_it_cannot_derive(jax):
    library, cost, loss = jax.library, drawn(c=(9, 9))["c"], jax.losses.transport_loss
    with pytest.warns(bo.ConvergenceWarning, match="max_passes"):
        library.jit(lambda own: loss(own, eta=1e-2, max_passes=4))(cost).block_until_ready()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        library.hessian(lambda own: loss(own, eta=0.1))(cost)
    with pytest.raises(NotImplementedError, match="no gradient in eta"):
        library.grad(lambda eta: loss(cost, eta=eta))(0.1)


@pytest.mark.slow
def test_ott_jax_finds_the_same_divergence_and_gradients(jax):
    pytest.importorskip("ott")
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    def by_ott(z):
        masses = {key: z[key] / z[key].sum() for key in "ab"}
        options = {"epsilon": 0.05, "solve_kwargs": {"threshold": 1e-10}}
        return sinkhorn_divergence(PointCloud, z["x"], z["y"], **masses, **options)[0]

    given = drawn(x=(12, 3), y=(9, 3), a=(12,), b=(9,))
    theirs, wanted = jax.library.jit(jax.library.value_and_grad(by_ott))(given)
    value, gradients = jax.run("sinkhorn_divergence", given, eta=0.05, tol=1e-10)
    assert value == pytest.approx(float(theirs), rel=1e-8)
    for key, gradient in gradients.items():
        np.testing.assert_allclose(gradient, wanted[key], atol=1e-8)
