"""Under the cosine metric, zero vectors without mass change no answer."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from tests.batch import references

pytestmark = pytest.mark.filterwarnings("error")
X, Y = np.random.default_rng(0).normal(size=(2, 6, 3))
PADDED_X, PADDED_Y = (np.insert(points, [0, 6], 0, axis=0) for points in (X, Y))
ONES, MASK = np.ones(6), np.r_[0, np.ones(6), 0]
PLAIN, PADDED = bo.PointCloud(X, Y, "cosine"), bo.PointCloud(PADDED_X, PADDED_Y, "cosine")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bo.Transport, {"eta": 0}),
        (bo.Transport, {"eta": 0.1}),
        (bo.UnbalancedTransport, {"eta": 0.1, "rho": 1}),
        (bo.PartialTransport, {"eta": 0.1, "mass": 4}),
    ],
)
def test_transport(kind, options, either_way):
    found = bo.solve(kind(MASK, MASK, PADDED, **options), tol=1e-10)
    expected = bo.solve(kind(ONES, ONES, cdist(X, Y, "cosine"), **options), tol=1e-10)
    np.testing.assert_allclose(found.plan(), np.pad(expected.plan(), 1), atol=1e-8)
    plain = bo.solve(kind(ONES, ONES, PLAIN, **options), tol=1e-10).gradient("y")
    np.testing.assert_allclose(found.gradient("y"), np.pad(plain, [(1, 1), (0, 0)]), atol=1e-8)
    assert np.isfinite([*found.duals(), found.gradient("a"), *found.barycentric_map().T]).all()


def test_a_barycenter_of_padded_samples():
    clouds = [bo.PointCloud(x, Y, "cosine") for x in (PADDED_X, X[:4])]
    found = bo.solve(bo.Barycenter([MASK, ONES[:4]], clouds, eta=0.1), tol=1e-10)
    costs = [cdist(x, Y, "cosine") for x in (X, X[:4])]
    expected = bo.solve(bo.Barycenter([ONES, ONES[:4]], costs, eta=0.1), tol=1e-10)
    np.testing.assert_allclose(found.barycenter, expected.barycenter, atol=1e-8)


def test_divergences_and_distances():
    expected = references.cloud_divergence(X, Y, ONES, ONES, 0.3, "cosine")
    found, plain = (
        bo.divergence(MASK, MASK, PADDED, eta=0.3),
        bo.divergence(ONES, ONES, PLAIN, eta=0.3),
    )
    assert found.value == pytest.approx(expected) and np.isfinite(found.gradient("a")).all()
    assert not found.gradient("x")[[0, -1]].any()
    np.testing.assert_allclose(found.gradient("x")[1:-1], plain.gradient("x"), atol=1e-6)
    clouds = [(PADDED_X, MASK), (PADDED_Y, MASK)]
    assert bo.distances(clouds, "cosine", eta=0.3, divergence=True)[0, 1] == pytest.approx(expected)
    exact = references.transport_cost(ONES, ONES, cdist(X, Y, "cosine"), 0)
    assert bo.distances([MASK], PADDED, eta=0, others=[MASK]).item() == pytest.approx(exact)


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (
            lambda: bo.Transport(None, MASK, PADDED, eta=1),
            "x has a zero point with mass at index 0",
        ),
        (lambda: bo.PartialTransport(MASK, None, PADDED, eta=1, mass=1), "y has a zero point"),
        (lambda: bo.Barycenter([MASK], PADDED, eta=1), "y has a zero point at index 0"),
        (lambda: bo.divergence(MASK, None, PADDED, eta=1), "y has a zero point"),
        (lambda: bo.distances([MASK, MASK + 1], PADDED, eta=1, others=[MASK]), "x has a zero"),
        (lambda: bo.distances([X, PADDED_Y], "cosine", eta=1), "cloud 1 of measures has a zero"),
        (
            lambda: bo.Barycenter(
                [ONES, MASK + 1], [PLAIN, bo.PointCloud(PADDED_X, Y, "cosine")], eta=1
            ),
            "cloud 1 has a zero point with mass",
        ),
    ],
)
def test_mass_at_the_origin_is_refused(call, complaint):
    with pytest.raises(ValueError, match=complaint):
        call()
