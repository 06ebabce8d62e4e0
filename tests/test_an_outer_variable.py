"""A kind with an outer variable of its own is solved, judged, resumed and saved by the same code.

It is transport up to a translation of the targets, whose best value is the gap between the means.
"""

import copy
import dataclasses
import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._problems.outer import OuterVariable
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.transport import TransportFormulation
from tests import oracles

RNG = np.random.default_rng(0)
X, Y = RNG.random((7, 2)), RNG.random((5, 2)) + np.array([0.5, -0.25])
BEST, ETA = X.mean(axis=0) - Y.mean(axis=0), 0.05


@dataclasses.dataclass
class Shift(OuterVariable):
    name = "support"  # the one member of an iterate that the core gives no meaning of its own
    value: np.ndarray

    @property
    def as_given(self):
        return self.value

    def from_given(self, values):
        return np.array(values, float)


class ShiftedFormulation(TransportFormulation):
    kind, plural, takes_cost, has_concave_dual = "shifted", "shifted transport", False, False

    def __init__(self, x, y, eta):
        super().__init__(None, None, bo.PointCloud(x, y), eta)
        self.x, self.y, self.outer = x, y, Shift(np.zeros(2))

    def with_outer(self, value):
        other = copy.copy(self)
        other.outer, other.cost = Shift(value), bo.PointCloud(self.x, self.y + value)
        return other

    def arguments(self):
        return {"x": self.x, "y": self.y}

    def sweep(self, operator, v, eta):
        state = super().sweep(operator, v, eta)
        gap = np.abs(self.x.mean(axis=0) - self.y.mean(axis=0) - self.outer.value).sum()
        return dataclasses.replace(state, residual=state.residual + gap)

    def reference_tol(self, tol):
        return None


class ShiftedTransport(Problem, formulation=ShiftedFormulation):
    def __init__(self, x, y, *, eta):
        super().__init__(ShiftedFormulation(x, y, eta))


@dataclasses.dataclass
class Halving:
    """Goes a share of the way to the best shift, and solves the transport there."""

    share: float = 0.5
    name, kinds = "halving", ("shifted",)

    def start(self, task, rng):
        shift, v = task.outer, task.v0
        while True:
            inner = task.for_subproblem(formulation_of(task.problem).with_outer(shift), 1.0, None)
            for _ in range(10):
                state = inner.sweep(v)
                v = v + state.step
            yield bo.Iterate(potentials=task.eta * v, support=shift, estimate=state.residual)
            shift = shift + self.share * (BEST - shift)


def solved(solver=None, **options):
    return bo.solve(ShiftedTransport(X, Y, eta=ETA), solver or Halving(), tol=1e-8, **options)


def test_the_answer_is_that_of_the_transport_at_the_best_value(tmp_path):
    result = solved()
    result.save(tmp_path / "r.npz")
    plan = oracles.pot_plan(np.full(7, 1 / 7), np.full(5, 1 / 5), cdist(X, Y + BEST) ** 2, ETA)
    for each in result, bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result)):
        assert each.converged
        np.testing.assert_allclose(each.support, BEST, atol=1e-8)
        np.testing.assert_allclose(each.plan(), plan, atol=1e-7)


def test_the_referee_judges_at_the_value_that_the_iterate_holds():
    with pytest.warns(bo.ConvergenceWarning):
        result = solved(Halving(share=0), max_passes=300)
    assert result.residual == pytest.approx(np.abs(BEST).sum(), abs=1e-6)


def test_a_run_starts_from_a_given_value_or_from_a_result():
    cold = solved()
    assert solved(init=cold).passes == 10 < solved(Halving(share=0), init=BEST).passes < cold.passes
