"""A geometry defined here alone is solved, compared, saved and reported. It is a ring of points
with none of the optional protocols, so the default operator sweeps its blocks.
"""

import pickle

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import Cost
from tests import oracles
from tests.peers import ABSENT


class RingGeometry(Geometry):
    """The squared share of a turn between two points, times `against` if it goes backwards."""

    kind = "Ring"

    def __init__(self, points, against, rows, columns):
        self._ring, self._rows, self._columns = (points, against), rows, columns
        self.shape = (len(rows), len(columns))

    def __repr__(self):
        return f"Ring({self._ring[0]})"

    def block(self, start, stop, index=0):
        points, against = self._ring
        half = points // 2
        turn = ((self._columns - self._rows[start:stop, None] + half) % points - half) / points
        return np.where(turn < 0, against, 1.0) * turn**2

    def transposed(self):
        return RingGeometry(*self._ring, -self._columns, -self._rows)

    def select(self, inputs, rows, columns):
        rows, columns = (slice(None) if part is None else part for part in (rows, columns))
        return RingGeometry(*self._ring, self._rows[rows], self._columns[columns])

    def arguments(self):
        return dict(zip(("points", "against"), self._ring, strict=True))


class Ring(Cost, geometry=RingGeometry):
    def __init__(self, points, against=1.0):
        super().__init__(RingGeometry(points, against, np.arange(points), np.arange(points)))


def measures(size=15):
    masses = np.random.default_rng(0).uniform(0.2, 1, (3, size))
    masses[:, 2] = masses[1, 5] = 0
    return masses / masses.sum(axis=1, keepdims=True)


def rings(size: int = 15, eta: float = 0.01):
    """A family, for the command line and for studies."""
    return bo.Barycenter(measures(size), Ring(size, 2.0), eta=eta, weights=[3, 2, 1])


def matrix(size, against):
    forwards = (np.arange(size) - np.arange(size)[:, None]) % size / size
    return np.where(forwards < 0.5, forwards**2, against * (1 - forwards) ** 2)


@pytest.mark.parametrize("solver", ["auto", "sinkhorn-relaxed", "apdagd", "lbfgs", "pot"])
def test_transport_matches_pot(solver):
    a, b, _ = measures()
    result = bo.solve(bo.Transport(a, b, Ring(15, 2.0), eta=0.01), solver, tol=1e-9)
    plan, cost = oracles.pot_plan(a, b, matrix(15, 2.0), 0.01), matrix(15, 2.0)
    assert result.converged and result.gap < 1e-8
    np.testing.assert_allclose(result.plan(), plan, atol=1e-8)
    np.testing.assert_allclose(result.apply(cost[0]), plan @ cost[0], atol=1e-8)
    assert result.transport_cost == pytest.approx((plan * cost).sum(), abs=1e-8)


def test_the_other_kinds_match_the_same_cost_as_a_matrix():
    a, b, _ = measures()
    exact = bo.solve(bo.Transport(a, b, Ring(15, 2.0), eta=0))
    assert exact.transport_cost == pytest.approx(oracles.ot.emd2(a, b, matrix(15, 2.0)))
    for kind, against in [(bo.Barycenter, 2.0), (bo.DebiasedBarycenter, 1.0)]:
        ours, dense = (
            bo.solve(kind(measures(), cost, eta=0.002), tol=1e-8).barycenter
            for cost in (Ring(15, against), matrix(15, against))
        )
        np.testing.assert_allclose(ours, dense, atol=1e-5)


def test_no_check_is_skipped_for_want_of_an_override():
    with pytest.raises(ValueError, match="symmetric"):
        bo.DebiasedBarycenter(measures(), Ring(15, 2.0), eta=0.01)
    one_way, here = Ring(15, np.inf), np.eye(15)
    assert one_way.range == (0, (7 / 15) ** 2)
    with pytest.raises(ValueError, match="no allowed pair"):
        bo.Transport(here[3], here[2], one_way, eta=0.01)
    with pytest.raises(ValueError, match="15 rows"):
        bo.Transport(here[3, :9], here[4], one_way, eta=0.01)
    assert bo.solve(bo.Transport(here[3], here[4], one_way, eta=0.01)).transport_cost == (
        pytest.approx(15**-2)
    )


def test_every_solver_converges_or_says_what_it_lacks():
    a, b, _ = measures()
    lacking = {}
    for problem in (rings(eta=0.05), bo.Transport(a, b, Ring(15), eta=0.05)):
        solvers = [name for name in bo.list_solvers() if name not in ("ott", "regot", *ABSENT)]
        for result in bo.compare(problem, solvers, tol=1e-3, repeats=1).results:
            if result.message.startswith("it needs"):
                lacking[result.solver] = result.message
            else:
                assert result.converged or result.message.startswith("it solves"), result
    assert "squared cost" in lacking.pop("coarse")
    assert all("rows on demand" in reason for reason in lacking.values())
    assert set(lacking) == {
        *("pdasgd", "pdasgd-bc", "pdasmd", "sgd-bc", "asgd", "sag"),
        *("greenkhorn", "stochastic-sinkhorn", "apdrcd", "newton"),
    }


def test_a_comparison_is_saved_and_reported(tmp_path):
    comparison = bo.compare(rings(), ["auto", "ibp"], tol=1e-6)
    comparison.save(tmp_path / "rings.npz")
    for copy in (bo.load(tmp_path / "rings.npz"), pickle.loads(pickle.dumps(comparison))):
        assert isinstance(copy.problem.cost, Ring) and repr(copy) == repr(comparison)
        np.testing.assert_allclose(copy.results[0].plan(1), comparison.results[0].plan(1))
    comparison.report(tmp_path / "page.html")
    assert "Ring(15)" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_it_enters_the_command_line_and_a_study(cli, tmp_path):
    family = f"{__name__}:rings"
    code, out, _ = cli("compare", family, "--solvers", "auto,ibp")
    assert code == 0 and out.count("converged") == 2
    (tmp_path / "s.toml").write_text(f'repeats = 1\nsolvers = ["auto"]\nfamilies = ["{family}"]')
    assert cli("run", "s.toml", "--out", "out")[0] == cli("report", "out")[0] == 0
    assert list(bo.load_study("out")["status"]) == ["converged"]
