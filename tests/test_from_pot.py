"""Each row of docs/from-pot.md is evaluated as it is written, and its two sides agree."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import bench_ot as bo
from tests import oracles

PAGE = (Path(__file__).parents[1] / "docs/from-pot.md").read_text()
CALLS = PAGE.partition("\n## Options")[0]
AGREEMENT = 1e-4  # of the largest entry
STOP_EARLY = [
    "barycenter",
    "barycenter_debiased",
    "convolutional_barycenter2d",
    "convolutional_barycenter2d_debiased",
    "free_support_sinkhorn_barycenter",
]


def rows():
    """POT's expression, the problem if the table has one, and our expression."""
    problem = None
    for line in re.findall(r"^\| (?!POT|---)(.*) \|$", CALLS, re.MULTILINE):
        theirs, *middle, ours = (cell.strip("`") for cell in line.split(" | "))
        if middle != ["the same"]:
            problem = middle[0] if middle else None
        yield theirs, problem, ours


ON_TENSORS = [row for row in rows() if row[2].startswith(("transport_loss", "sinkhorn_divergence"))]
ON_ARRAYS = [row for row in rows() if row not in ON_TENSORS]


@pytest.fixture(autouse=True)
def patient_pot(monkeypatch):
    pytest.importorskip("ot", minversion="0.9.7")  # the release that the page describes
    for name in STOP_EARLY:
        function = functools.partial(getattr(oracles.ot.bregman, name), stopThr=1e-11)
        monkeypatch.setattr(oracles.ot.bregman, name, function)


@pytest.fixture
def names():
    rng = np.random.default_rng(0)
    x, y, z = (rng.random((n, 2)) for n in (7, 6, 3))
    a, b, w = (rng.dirichlet(np.full(n, 5)) for n in (7, 6, 3))
    measures, dist = rng.dirichlet(np.full(7, 5), 3).T, oracles.ot.dist
    allowed = (np.arange(7)[:, None] + np.arange(6)) % 4 > 0
    return {
        **{"np": np, "ot": oracles.ot, "bo": bo, "reg": 0.1, "reg_m": 0.7, "m": 0.8},
        **{"x": x, "y": y, "z": z, "a": a, "b": b, "w": w, "p": 1.5 * a, "q": 2 * b},
        **{"M": dist(x, y), "C": dist(x), "A": measures, "P": measures * [1, 2, 3]},
        "Ms": rng.random((3, 4, 5)),
        "sparse_M": sparse.coo_array(dist(x, y) * allowed),
        "images": rng.dirichlet(np.full(16, 5), 2).reshape(2, 4, 4),
    }


def assert_agree(ours, theirs):
    ours, theirs = (x.toarray() if sparse.issparse(x) else np.asarray(x) for x in (ours, theirs))
    assert ours.shape == theirs.shape
    assert np.abs(ours - theirs).max() <= AGREEMENT * np.abs(theirs).max()


@pytest.mark.parametrize(("theirs", "problem", "ours"), ON_ARRAYS, ids=[r[0] for r in ON_ARRAYS])
def test_a_row_gives_pots_answer(theirs, problem, ours, names):
    if problem:
        names["problem"] = eval(problem, names)
        names["r"] = bo.solve(names["problem"], tol=1e-9)
    assert_agree(eval(ours, names), eval(theirs, names))


@pytest.mark.slow
@pytest.mark.parametrize(("theirs", "_", "ours"), ON_TENSORS, ids=[r[0] for r in ON_TENSORS])
def test_a_loss_gives_pots_value_and_gradient(theirs, _, ours, names):
    torch = pytest.importorskip("torch")
    names |= vars(pytest.importorskip("bench_ot.torch"))
    names |= {name: torch.tensor(names[name], requires_grad=name in "Mx") for name in "Mxyab"}
    moved = names["M" if "M" in ours else "x"]
    values = [eval(side, names) for side in (ours, theirs)]
    assert_agree(*(value.item() for value in values))
    assert_agree(*(torch.autograd.grad(value, moved)[0].numpy() for value in values))


def test_pots_empirical_divergence_combines_transport_costs(names):
    x, y, reg = names["x"], names["y"], names["reg"]
    across, *within = (
        bo.solve(bo.Transport(None, None, bo.PointCloud(*pair), eta=reg)).transport_cost
        for pair in [(x, y), (x, x), (y, y)]
    )
    theirs = oracles.ot.bregman.empirical_sinkhorn_divergence(x, y, reg)
    assert_agree(across - sum(within) / 2, theirs)
    assert abs(bo.divergence(None, None, bo.PointCloud(x, y), eta=reg).value / theirs - 1) > 0.01


def test_pots_scaling_is_a_warm_start(names):
    a, b, cost, reg = (names[name] for name in ("a", "b", "M", "reg"))
    potentials = reg * np.log(oracles.ot.sinkhorn(a, b, cost, reg, log=True)[1]["v"])
    assert bo.solve(bo.Transport(a, b, cost, eta=reg), "sinkhorn", init=potentials).passes <= 1


def test_an_oblong_image_needs_pots_spacing():
    images = np.random.default_rng(0).dirichlet(np.full(15, 5), 2).reshape(2, 3, 5)
    ours = bo.solve(bo.Barycenter(images, bo.Grid((3, 5), spacing=(1 / 2, 1 / 4)), eta=0.1))
    assert_agree(ours.barycenter, oracles.ot.bregman.convolutional_barycenter2d(images, 0.1))
