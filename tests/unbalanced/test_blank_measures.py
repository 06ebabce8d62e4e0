"""With a rho a measure may have no mass at all. Then nothing moves, and the rest is destroyed."""

import math

import numpy as np
import pytest
from scipy import sparse

import bench_ot as bo
from tests.unbalanced import primal
from tests.unbalanced.cases import COSTS, A, B, X, Y, matrix

pytestmark = pytest.mark.filterwarnings("error")
ETA, RHO, BLANK = 0.05, 0.4, 0 * A


@pytest.mark.parametrize("form", ["grid", "cloud", "sparse"])
def test_transport_destroys_the_other_side(form, either_way, tmp_path):
    for a, b, full, rho in [(A, BLANK, 0, 0.3), (BLANK, B, 1, 0.7), (BLANK, BLANK, 0, 0.3)]:
        result = bo.solve(bo.UnbalancedTransport(a, b, COSTS[form], eta=ETA, rho=(0.3, 0.7)))
        assert result.converged and result.gap < 1e-10 and result.transport_cost == 0
        assert result.objective == pytest.approx(rho * (a + b).sum(), rel=1e-12)
        assert not result.plan().any() and np.isfinite(result.duals()).all()
        np.testing.assert_allclose(result.gradient("ab"[full]), rho)
    result.save(tmp_path / "blank.npz")
    assert not bo.load(tmp_path / "blank.npz").problem.a.any()


@pytest.mark.parametrize("rho", [(0.3, 0.7), (0.3, math.inf)])
def test_the_gradient_at_a_blank_is_that_at_a_millionth_of_the_other_total(rho):
    blank, faint = (
        bo.solve(bo.UnbalancedTransport(A, b, COSTS["cloud"], eta=ETA, rho=rho), tol=1e-11)
        for b in (BLANK, np.full(len(A), 1e-6 * A.sum() / len(A)))
    )
    np.testing.assert_allclose(blank.gradient("b"), faint.gradient("b"), rtol=1e-7)
    assert not blank.gradient("x").any() and blank.objective == pytest.approx(0.3 * A.sum())


def from_one_pile(mass):
    """The divergence to nothing, and its derivative.

    The pile's plan with itself holds a power of its mass.
    """
    power = (2 * ETA + 2 * RHO) / (ETA + 2 * RHO)
    return (ETA / 2 + RHO) * mass**power, (ETA + RHO) * mass ** (power - 1)


@pytest.mark.parametrize("cost", [bo.Grid(12), bo.PointCloud(X, Y)], ids=["grid", "cloud"])
def test_a_divergence_to_nothing(cost, either_way):
    pile, (value, derivative) = 3 * np.eye(12)[4], from_one_pile(3)
    for names, given in [("ab", (pile, BLANK)), ("ba", (BLANK, pile))]:
        found = bo.divergence(*given, cost, eta=ETA, rho=RHO)
        assert found.value == pytest.approx(value)
        assert found.gradient(names[0])[4] == pytest.approx(derivative)
        inward = found.gradient(names[1])
        assert -1e4 < inward.min() <= inward.max() < 0
        assert isinstance(cost, bo.PointCloud) or inward.argmin() == 4
    nothing = bo.divergence(BLANK, BLANK, cost, eta=ETA, rho=RHO)
    assert nothing.value == 0 and not nothing.gradient("a").any()


@pytest.mark.parametrize("form", ["rows", "sparse rows", "forbidden pairs", "clouds"])
def test_distances_among_blanks_and_piles(form, either_way):
    rows, cost = np.eye(5) * [0, 2, 0, 3, 0], bo.Grid(5)
    if form == "forbidden pairs":
        cost = np.where(np.eye(5), 0, np.inf)
    elif form == "clouds":
        rows, cost = [(X[:5], row) for row in rows], "cosine"
    elif form == "sparse rows":
        rows = sparse.csr_array(rows)
    found = bo.distances(rows, cost, eta=ETA, rho=RHO, divergence=True)
    expected = [0, from_one_pile(2)[0], 0, from_one_pile(3)[0], 0]
    np.testing.assert_allclose(found[::2], [expected] * 3, rtol=1e-6)
    assert not bo.distances(rows, cost, eta=ETA, rho=RHO, others=rows)[:, ::2].any()


@pytest.mark.parametrize("weights", [[0.2, 0.5, 0.3], [0.5, 0, 0.5]])
@pytest.mark.parametrize(("form", "rho"), [("grid", (math.inf, 1)), ("sparse", (0.3, 0.7))])
def test_a_blank_input_only_lightens_a_barycenter(form, rho, weights):
    measures = [A, BLANK, B]
    problem = bo.UnbalancedBarycenter(measures, COSTS[form], eta=ETA, rho=rho, weights=weights)
    result = bo.solve(problem, tol=1e-11)
    plans = [result.plan(index, rounded=True) for index in range(3)]
    given = [matrix(form)] * 3, measures, weights, ETA, rho
    assert not plans[1].any() and result.gap < 1e-8
    assert result.objective == pytest.approx(float(primal.barycenter(plans, *given)), abs=1e-8)
    faint = bo.UnbalancedBarycenter(
        [A, BLANK + 1e-60, B], COSTS[form], eta=ETA, rho=rho, weights=weights
    )
    np.testing.assert_allclose(result.barycenter, bo.solve(faint, tol=1e-11).barycenter, atol=1e-9)


def test_the_barycenter_of_blanks_is_blank():
    result = bo.solve(bo.UnbalancedBarycenter([BLANK] * 2, COSTS["grid"], eta=ETA, rho=RHO))
    assert result.objective == 0 and not result.barycenter.any() and not result.plan(1).any()


def test_an_exact_side_cannot_face_a_blank():
    with pytest.raises(ValueError, match="b is empty, which needs a finite rho on the other side"):
        bo.UnbalancedTransport(A, BLANK, COSTS["grid"], eta=ETA, rho=(math.inf, 1))
    with pytest.raises(ValueError, match=r"row 1 of others is empty, .* some pairs are forbidden"):
        bo.distances([A], COSTS["sparse"], eta=ETA, rho=(1, math.inf), others=[B, BLANK])
