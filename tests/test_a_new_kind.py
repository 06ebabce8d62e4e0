"""A kind of problem defined here alone is solved, compared, saved and reported. It is transport
whose marginals are only penalised: no row is exact, no mass is 1, and no plan is rounded.
"""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import kl_div

import bench_ot as bo
from bench_ot._plans.gibbs import GibbsPlans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import Problem
from bench_ot._problems.sweep import Sweep
from tests import oracles


class SoftFormulation(Formulation):
    """Minimises <C, X> + eta <X, ln X - 1> + rho KL(X 1 | a) + rho KL(X' 1 | b)."""

    kind, plural = "soft", "soft transport"

    def __init__(self, a, b, cost, eta, rho):
        super().__init__(cost, eta)
        self.rho = rho
        self._set_masses([np.array(a, float)], np.ones(1), np.array(b, float))

    def _usable_columns(self):
        return np.flatnonzero(self.column_masses)

    def arguments(self):
        return {"a": self.measures[0], "b": self.column_masses, "rho": self.rho}

    def _rows_at(self, row_lse, eta):
        return (self.reduced.log_mu - row_lse) / (1 + eta / self.rho)

    def sweep(self, operator, v, eta):
        reduced, softness = self.reduced, eta / self.rho
        row_lse, log_q = operator.sweep(v, lambda lse: self._rows_at(lse, eta), eta)
        u = self._rows_at(row_lse, eta)
        log_target = reduced.log_beta - softness * v[0]
        q, target = np.exp(log_q), np.exp(log_target)
        kept = reduced.mu[0] @ np.expm1(-softness * u[0])
        kept += reduced.beta @ np.expm1(-softness * v[0])
        step, residual = (log_target - log_q) / (1 + softness), np.abs(q - target).sum()
        return Sweep(v, row_lse, log_q, q, target, step, residual, -kept / softness - q.sum(), 0.0)

    def row_potentials(self, state, eta):
        return self._rows_at(state.row_lse, eta)

    def plans_at(self, operator, state, eta):
        u = self.row_potentials(state, eta)
        return GibbsPlans(operator, u, state.v, eta, np.exp(u + state.row_lse), state.q)

    def residual(self, plans):
        return 0.0  # every plan is feasible

    def value(self, plans):
        reduced = self.reduced
        penalty = kl_div(plans.rows, reduced.mu).sum() + kl_div(plans.columns, reduced.beta).sum()
        return super().value(plans) - self.eta * plans.rows.sum() + self.rho * penalty

    def feasible(self, plans):
        return plans


class SoftTransport(Problem, formulation=SoftFormulation):
    def __init__(self, a, b, cost, *, eta, rho=0.5):
        super().__init__(SoftFormulation(a, b, cost, eta, rho))


class Scaling:
    """A solver for it, written against the manual."""

    name, kinds = "scaling", ("soft",)

    def start(self, task, rng):
        state = task.sweep(task.v0)
        while True:
            yield bo.Iterate(potentials=task.eta * state.v, estimate=state.residual)
            state = task.sweep(state.v + state.step)


POINTS = np.random.default_rng(1).random((2, 24, 2))
COSTS = {
    "grid": bo.Grid((2, 12)),
    "cityblock": bo.Grid((2, 12), "cityblock"),
    "cloud": bo.PointCloud(*POINTS),
    "dense": oracles.matrix(bo.PointCloud(*POINTS)),
}


def masses():
    a, b = np.random.default_rng(0).uniform(0.1, 1, (2, 24)) * [[0.1], [0.25]]
    a[3] = b[7] = 0
    return a, b


def soft(eta: float = 0.02, cost: str = "grid"):
    """A family, for the command line and for studies."""
    return SoftTransport(*masses(), COSTS[cost], eta=eta, rho=0.3)


def pots_plan(matrix, eta):
    """POT penalises the plan against a reference; against ones, that is our entropy."""
    (a, b), plan = masses(), np.zeros((24, 24))
    kept = np.ix_(a > 0, b > 0)
    options = {"c": np.ones((23, 23)), "numItermax": 100_000, "stopThr": 1e-14}
    plan[kept] = oracles.ot.sinkhorn_unbalanced(
        a[a > 0], b[b > 0], matrix[kept], eta, 0.3, **options
    )
    return plan


@pytest.mark.parametrize("solver", ["auto", Scaling()], ids=["auto", "scaling"])
@pytest.mark.parametrize("cost", COSTS)
def test_it_matches_pot_on_every_geometry(cost, solver):
    problem = soft(0.004, cost)
    matrix = problem.cost.block(0, 24)
    result, plan = bo.solve(problem, solver, tol=1e-10), pots_plan(matrix, 0.004)
    penalty = sum(kl_div(plan.sum(1 - side), given).sum() for side, given in enumerate(masses()))
    optimum = oracles.objective(plan, matrix, 0.004) - 0.004 * plan.sum() + 0.3 * penalty
    assert result.converged and abs(plan.sum() - 1) > 0.5
    np.testing.assert_allclose(result.plan(), plan, atol=1e-8)
    np.testing.assert_allclose(result.apply(matrix[0]), plan @ matrix[0], atol=1e-8)
    assert result.objective == pytest.approx(optimum, abs=1e-10)
    assert result.transport_cost == pytest.approx((plan * matrix).sum(), abs=1e-8)
    assert result.potentials.shape == (24,) and result.barycenter is None
    assert bo.solve(problem, solver, init=result, max_passes=2).converged


def test_its_own_certificate_is_a_target():
    optimum = bo.solve(soft(), tol=1e-11).objective
    rough = bo.solve(soft(), Scaling(), gap=1e-2)
    assert rough.converged and rough.objective < optimum - 1e-5
    assert optimum <= rough.objective + rough.gap <= rough.objective + 1e-2


def test_auto_speeds_it_up_and_the_others_decline():
    assert bo.list_solvers(soft()) == ["auto"]
    assert list(bo.compare(soft()).table["solver"]) == ["auto"]
    ours, scaling, sinkhorn = bo.compare(soft(0.004), ["auto", Scaling(), "sinkhorn"]).results
    assert ours.converged and scaling.converged and ours.passes < scaling.passes / 2
    assert sinkhorn.message.endswith("and partial transport, not soft transport")


def test_a_comparison_is_saved_and_reported(tmp_path):
    comparison = bo.compare(soft(), ["auto", Scaling()], tol=1e-6)
    comparison.save(tmp_path / "soft.npz")
    first = comparison.results[0]
    for copy in (bo.load(tmp_path / "soft.npz"), pickle.loads(pickle.dumps(comparison))):
        assert isinstance(copy.problem, SoftTransport) and repr(copy) == repr(comparison)
        np.testing.assert_allclose(copy.results[0].plan(), first.plan())
    assert json.loads(json.dumps(first.to_dict()))["kind"] == "soft"
    comparison.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "SoftTransport(Grid" in page and "residual against passes" in page


def test_where_it_is_not_defined_its_archive_is_refused_by_name(tmp_path):
    bo.solve(soft()).save(tmp_path / "soft.npz")
    command = [sys.executable, "-c", "import bench_ot as bo; bo.load('soft.npz')"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "soft.npz cannot be read" in process.stderr and "kind 'soft'" in process.stderr


def test_a_kinds_name_cannot_be_taken_twice():
    with pytest.raises(TypeError, match="'soft' is taken"):
        type("Another", (Problem,), {}, formulation=SoftFormulation)


@pytest.mark.slow
def test_it_enters_the_command_line_and_a_study(cli, tmp_path):
    family, solver = f"{__name__}:soft", f"{__name__}:Scaling"
    code, out, _ = cli("compare", family, "--solvers", f"auto,{solver}")
    assert code == 0 and out.count("converged") == 2
    (tmp_path / "s.toml").write_text(
        f'repeats = 1\nsolvers = ["auto", "{solver}"]\nfamilies = ["{family}"]'
    )
    assert cli("run", "s.toml", "--out", "out")[0] == cli("report", "out")[0] == 0
    assert list(bo.load_study("out")["status"]) == ["converged"] * 2
