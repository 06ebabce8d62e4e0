"""The lower bounds by which blocks of pairs are skipped."""

import numpy as np
import pytest

from bench_ot._geometry.cost import geometry_of
from tests.costs.cases import COMPILED


@pytest.mark.parametrize("name", COMPILED)
def test_tangents_lie_below_every_cost(name):
    case = COMPILED[name]
    x, y = case.points(20, 0), case.points(25, 1)
    y[0], y[1] = x[0], x[1] * [-1, 1] - [0, np.pi] if case.metric == "haversine" else -x[1]
    geometry, costs = geometry_of(case.cloud(x, y)), case.matrix(x, y).ravel()
    x, y = geometry.embedded_points
    steps = (x[:, None] - y).reshape(len(costs), -1)
    slopes, intercepts = geometry.metric.norm.tangents(np.vstack([steps, 0.7 * steps]))
    bounds = steps @ slopes.T + intercepts
    assert (bounds <= costs[:, None] + 1e-12).all()
    if "period" not in case.options and name not in ("root", "concave line"):
        is_tight = np.isclose(bounds.diagonal(), costs)
        assert is_tight.all() or (case.metric == "haversine" and is_tight[costs < 2.8].all())
