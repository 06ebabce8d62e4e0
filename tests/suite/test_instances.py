"""Suite 1 is frozen, and its optima are right."""

import functools
import hashlib

import numpy as np
import pytest
from scipy.special import xlogy

import bench_ot as bo
from bench_ot._bench.families import mnist, packaged
from bench_ot._bench.families.suite import frozen, instances, sources
from bench_ot._bench.families.suite.instances import INSTANCES, TRACKS
from bench_ot._bench.families.suite.stream import Stream
from tests import oracles

FROZEN = "5b4ed2c4030ef20c"
FIRSTS = [instances.of_track(track)[0] for track in TRACKS]


@pytest.fixture(autouse=True, scope="module")
def digits_are_parsed_once():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mnist, "digits", functools.cache(mnist.digits))
        yield


def test_the_stream_is_shake_256():
    stream = Stream("key")
    for draw in range(2):
        digest = hashlib.shake_256(f"key#{draw}".encode()).digest(16)
        words = [int.from_bytes(digest[at : at + 8], "little") for at in (0, 8)]
        assert stream.below(1000, 2).tolist() == [word % 1000 for word in words]


def test_draws_have_their_distributions():
    stream = Stream("")
    assert sorted(stream.chosen(50, 50)) == list(range(50))
    counts = np.bincount(stream.weighted(40_000, np.array([0, 1, 0, 3])))
    assert counts[0] == counts[2] == 0 and counts[3] == pytest.approx(30_000, rel=0.02)
    bell = stream.bell(40_000) / 1024
    assert abs(bell.mean()) < 0.02 and bell.std() == pytest.approx(1, rel=0.02)


def test_names_targets_fingerprints_and_optima_never_change():
    """A change belongs in another suite: this digest is never to be updated."""
    lines = sorted(f"{x.name} {x.target} {frozen.references()[x.name]}" for x in INSTANCES.values())
    assert hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16] == FROZEN
    assert len(lines) == 60


@pytest.mark.parametrize(
    "part", [slice(3), pytest.param(slice(3, None), marks=pytest.mark.slow)], ids=["easy", "hard"]
)
def test_every_instance_has_its_fingerprint_without_numpys_generators(monkeypatch, part):
    monkeypatch.delattr(np.random, "default_rng")
    for x in (x for track in TRACKS for x in instances.of_track(track)[part]):
        assert x.statement().fingerprint(x.eta) == frozen.references()[x.name].fingerprint, x.name


def independent_optimum(problem):
    """By POT, whose plans are feasible; at eta = 0, by HiGHS's or POT's simplex."""
    ot, [cost, *_] = oracles.ot, oracles.matrices(problem)
    if not problem.eta:
        return bo.solve(problem, "lp").objective
    if isinstance(problem, bo.UnbalancedTransport):
        a, b, eta, rho = problem.a.ravel(), problem.b.ravel(), problem.eta, problem.rho[0]
        a, b, cost = a[a > 0], b[b > 0], cost[a > 0][:, b > 0]
        plan = ot.sinkhorn_unbalanced(a, b, cost, eta, rho, stopThr=1e-14, numItermax=9999)

        def divergence(p, q):
            return (xlogy(p, p / q) - p + q).sum()

        penalties = divergence(plan.sum(axis=1), a) + divergence(plan.sum(axis=0), b)
        return (plan * cost).sum() + eta * divergence(plan, np.outer(a, b)) + rho * penalties
    if isinstance(problem, bo.Transport):
        pairs = [(problem.a, problem.b, cost)]
    else:  # the objective is flat at the barycenter, so a wrong one would show
        barycenter = bo.solve(problem, "ibp", tol=1e-8).barycenter
        costs = oracles.matrices(problem)
        pairs = [(a, barycenter, matrix) for a, matrix in zip(problem.measures, costs, strict=True)]
    values = []
    for a, b, cost in pairs:
        a, b = a.ravel(), b.ravel()
        a, b, cost = a[a > 0], b[b > 0], cost[a > 0][:, b > 0]
        plan = ot.sinkhorn(a, b, cost, problem.eta, stopThr=1e-12, numItermax=9999)
        values.append(oracles.objective(plan, cost, problem.eta))
    return np.mean(values)


@pytest.mark.parametrize("instance", FIRSTS, ids=lambda x: x.name)
def test_a_tracks_first_optimum_is_pots(instance):
    problem = bo.make_problem("suite", instance=instance.name)
    assert frozen.references()[instance.name].admits(independent_optimum(problem), 1e-10)


def test_a_seed_draws_other_data_of_the_same_kind():
    for instance in FIRSTS:
        statements = [instance.statement(seed) for seed in (0, 1, 1)]
        prints = [statement.fingerprint(instance.eta) for statement in statements]
        assert prints[0] != prints[1] == prints[2]
        assert len({repr(statement.problem(instance.eta)) for statement in statements}) == 1


def test_changed_or_missing_data_is_refused_by_name(monkeypatch):
    photograph = sources._photograph  # noqa: SLF001
    monkeypatch.setattr(sources, "_photograph", lambda name: photograph(name) ^ 1)
    with pytest.raises(ValueError, match=r"grids/photos-64 has the fingerprint .* pip install"):
        bo.make_problem("suite", instance="grids/photos-64")
    with pytest.raises(ValueError, match=r"x\.png comes with absent: pip install absent"):
        packaged.packaged("absent", "absent_module", "data/x.png")
    with pytest.raises(ValueError, match=r"this release of NumPy has no data/x\.png"):
        packaged.packaged("NumPy", "numpy", "data/x.png")
    with pytest.raises(ValueError, match="grids/digits"):
        instances.find("grids/digit")
