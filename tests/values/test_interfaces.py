"""The same values through batches, divergences, the losses and the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from tests import optima
from tests.optima import LONG, error_in_range, log
from tests.sweep import HAS_LONG_DOUBLE
from tests.values.hard import PAIRS, squared

pytestmark = [
    pytest.mark.skipif(not HAS_LONG_DOUBLE, reason="the oracle needs long double"),
    pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning"),
]


def right_to(value, share=1e-4):
    return pytest.approx(float(value), rel=share, abs=0)


def divergence_of(pair, rho=None):
    return optima.divergence(pair.a, pair.b, [pair.matrix] * 3, pair.eta, rho)


def test_solve_many(either_way):
    results = bo.solve_many([pair.problem() for pair in PAIRS.values()], progress=False)
    for result, pair in zip(results, PAIRS.values(), strict=True):
        best = pair.optimum()
        assert result.transport_cost == right_to(best.cost)
        assert result.objective == right_to(best.objective)
        assert error_in_range(result.barycentric_map(), best.means(pair.points)) < 1e-3


@pytest.mark.parametrize("name", PAIRS)
def test_distances_and_divergences(name, either_way):
    pair = PAIRS[name]
    given, options = ([pair.a, pair.b], pair.cost), {"eta": pair.eta, "progress": False}
    value, (cross, self_term, _) = divergence_of(pair)
    assert list(bo.distances(*given, **options)[0]) == [
        right_to(self_term.cost),
        right_to(cross.cost),
    ]
    assert list(bo.distances(*given, divergence=True, **options)[0]) == [0, right_to(value)]
    found = bo.divergence(pair.a, pair.b, pair.cost, eta=pair.eta)
    assert found.converged and found.value == right_to(value)
    right = cross.duals[0] - (self_term.duals[0] + self_term.duals[1]) / 2
    assert error_in_range(found.gradient("a"), right, but_for_a_constant=True) < 1e-3


@pytest.mark.parametrize("name", ["power laws", "nearly equal", "boxes on 1e-8"])
def test_an_unbalanced_divergence(name, either_way):
    pair = PAIRS[name]
    found = bo.divergence(pair.a, pair.b, pair.cost, eta=pair.eta, rho=1e4 * pair.eta)
    assert found.value == right_to(divergence_of(pair, 1e4 * pair.eta)[0])


@pytest.mark.parametrize("shift", [1e-3, 1e-5])
def test_a_loss_between_nearly_equal_clouds(shift, either_way):
    torch = pytest.importorskip("torch")
    from bench_ot.torch import sinkhorn_divergence

    rng, eta = np.random.default_rng(3), 0.05
    x, even = rng.random((20, 2)), np.ones(20)
    y = rng.permutation(x + shift * rng.normal(size=x.shape))
    costs = [squared(x, y), squared(x, x), squared(y, y)]
    value, (cross, self_term, _) = optima.divergence(even, even, costs, eta)
    right = 2 * (self_term.plans[0] @ LONG(x) - cross.plans[0] @ LONG(y))
    points = torch.tensor(x, requires_grad=True)
    loss = sinkhorn_divergence(points, torch.tensor(y), eta=eta)
    loss.backward()
    assert loss.item() == right_to(value)
    assert error_in_range(points.grad.numpy(), right) < 1e-3


@pytest.mark.parametrize("name", ["boxes on 1e-8", "softmax images", "power laws"])
def test_a_losss_gradient_in_light_masses(name, either_way):
    torch = pytest.importorskip("torch")
    from bench_ot.torch import transport_loss

    pair = PAIRS[name]
    a, best = torch.tensor(pair.a, requires_grad=True), pair.optimum()
    loss = transport_loss(
        torch.tensor(np.float64(pair.matrix)), a, torch.tensor(pair.b), eta=pair.eta
    )
    loss.backward()
    right = best.duals[0] + pair.eta * log(pair.a)
    assert loss.item() == right_to(best.objective)
    assert error_in_range(a.grad.numpy(), right, but_for_a_constant=True) < 1e-3


def test_the_command_line(cli):
    pair = PAIRS["power laws"]
    for name, masses in ("a.csv", pair.a), ("b.csv", pair.b):
        np.savetxt(name, np.c_[pair.points, masses], "%.17g", ",", header="x,mass", comments="")
    given, best = ["a.csv", "b.csv", "--points", "--eta", pair.eta], pair.optimum()
    code, out, _ = cli("transport", *given, "--json", "--map", "map.npy")
    assert code == 0 and json.loads(out)["transport_cost"] == right_to(best.cost)
    assert error_in_range(np.load("map.npy"), best.means(pair.points)) < 1e-3
    assert cli("distances", *given, "--divergence", "--out", "d.npy")[0] == 0
    assert np.load("d.npy")[0, 1] == right_to(divergence_of(pair)[0])


def test_the_command_line_takes_a_blank_image_with_rho_and_padding_under_cosine(cli):
    np.save("blank.npy", np.zeros((3, 3)))
    np.save("full.npy", np.ones((3, 3)))
    code, out, _ = cli("transport", "blank.npy", "full.npy", "--rho", 0.5, "--eta", 0.1, "--json")
    assert code == 0 and json.loads(out)["objective"] == pytest.approx(0.5 * 9)
    assert "is empty" in cli("transport", "blank.npy", "full.npy")[2]
    for name, rows in ("p.csv", "1,0,1\n0,0,0"), ("q.csv", "0,0,0\n0,2,1"):
        Path(name).write_text(f"x,y,mass\n{rows}\n")
    flags = ["--points", "--metric", "cosine", "--eta", 0, "--json"]
    code, out, _ = cli("transport", "p.csv", "q.csv", *flags)
    assert code == 0 and json.loads(out)["transport_cost"] == pytest.approx(1)
