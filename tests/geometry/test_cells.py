"""Sweeps by cells and the models that they leave, against sums in long double."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._geometry.choose import CpuOperators, modelling_operator
from bench_ot._geometry.clouds.cells import Cells
from bench_ot._geometry.meter import Meter
from bench_ot._geometry.operators.by_cells import CellOperator
from bench_ot._geometry.operators.modelling import Forecast
from bench_ot._geometry.row_rules import PowerRule
from bench_ot._support.front import behind

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def on_a_torus(x, y):
    steps = np.abs(x[:, None] - y) % 7
    return np.square(np.minimum(steps, 7 - steps)).sum(axis=2)


COSTS = {
    **{
        name: ({"metric": name}, lambda x, y, name=name: cdist(x, y, name))
        for name in ("sqeuclidean", "euclidean", "cityblock", "chebyshev", "cosine")
    },
    "cubed": ({"metric": "euclidean", "power": 3}, lambda x, y: cdist(x, y) ** 3),
    "root": ({"metric": "euclidean", "power": 0.5}, lambda x, y: cdist(x, y) ** 0.5),
    "torus": ({"period": 7}, on_a_torus),
    "function": ({"metric": lambda x, y: cdist(x, 2 * y) - 3}, lambda x, y: cdist(x, 2 * y) - 3),
}


def clusters(rng, dimension, sizes=(230, 270)):
    centres = 4 * rng.normal(size=(5, dimension))
    return [centres[rng.integers(5, size=n)] + rng.normal(size=(n, dimension)) for n in sizes]


def case(seed, name="sqeuclidean", dimension=3, share=0.01):
    """A geometry, its matrix, eta, and potentials at which no column is light."""
    rng, (options, between) = np.random.default_rng(seed), COSTS[name]
    x, y = clusters(rng, dimension)
    cost = between(x, y)
    eta = share * cost.std()
    v = (cost - cost.min(axis=1, keepdims=True)).min(axis=0) / eta + rng.normal(size=len(y))
    return behind(bo.PointCloud(x, y, **options)), cost, eta, v[None]


def lse(exponents, axis):
    top = exponents.max(axis=axis, keepdims=True).clip(-1e300)
    return (top + np.log(np.exp(exponents - top).sum(axis=axis, keepdims=True))).squeeze(axis)


def expected(cost, v, rule, eta):
    exponents = v.astype(np.longdouble) - cost.astype(np.longdouble) / eta
    row_lse = lse(exponents, 1)
    u = rule(row_lse[None].astype(float))[0]
    means = (np.exp(exponents - row_lse[:, None]) * cost).sum(axis=1)
    return [x.astype(float)[None] for x in (row_lse, lse(exponents + u[:, None], 0), means)]


def uniform(n):
    return PowerRule.of_masses(np.full((1, n), 1 / n), np.full((1, n), -np.log(n)))


def by_cells(geometry, rounding=0.0, threads=1):
    return CellOperator(geometry, Meter(), CpuOperators(threads, rounding=rounding))


@pytest.mark.parametrize("dimension", [2, 13])
@pytest.mark.parametrize("name", COSTS)
def test_a_sweep_has_the_digits_of_its_precision(name, dimension, vector_path):
    geometry, cost, eta, v = case(dimension, name, dimension)
    row_lse, log_q, means = expected(cost, v, rule := uniform(len(cost)), eta)
    for rounding, error in (1e-3, 1e-4), (1e-7, 1e-5), (0.0, 2e-11):
        found = (operator := by_cells(geometry, rounding)).sweep(v, rule, eta)
        np.testing.assert_allclose(found[0], row_lse, rtol=0, atol=error)
        np.testing.assert_allclose(found[1], log_q, rtol=0, atol=error)
        estimate = operator.precision(eta, rounding).error
        assert np.abs(np.exp(found[1]) - np.exp(log_q)).sum() < 1e-12 + 2 * estimate
        assert (operator.mean_costs_at(v, eta) is None) == (rounding > 0)
    np.testing.assert_allclose(operator.mean_costs_at(v, eta), means, rtol=1e-10)
    assert operator.mean_costs_at(v + 1, eta) is operator.mean_costs_at(v, 2 * eta) is None


@pytest.mark.parametrize("rounding", [0.0, 1e-3])
@pytest.mark.parametrize("exponent", [0.0, 0.3, 1.0, None])
def test_light_columns_empty_rows_and_every_rule(exponent, rounding):
    geometry, cost, eta, v = case(1, dimension=5)
    rng, (n, k) = np.random.default_rng(0), cost.shape
    v = v - 900 * rng.random(k) ** 6
    v[0, :7] = -np.inf
    weights = -300 * rng.random((1, n)) ** 4
    weights[0, :40] = -np.inf
    if exponent is None:
        rule = lambda row_lse: np.minimum(weights - row_lse, np.median(row_lse))  # noqa: E731
    else:
        rule = PowerRule(weights, exponent)
    row_lse, log_q, _ = expected(cost, v, rule, eta)
    found, error = by_cells(geometry, rounding).sweep(v, rule, eta), 1e-4 if rounding else 1e-10
    np.testing.assert_allclose(found[0][:, 40:], row_lse[:, 40:], rtol=0, atol=error)
    np.testing.assert_allclose(found[1], log_q, rtol=0, atol=error)


@pytest.mark.parametrize("name", [name for name in COSTS if name not in ("function", "cosine")])
def test_the_bounds_are_below_the_costs_and_blocks_are_skipped(name):
    geometry, cost, eta, v = case(2, name, share=0.003)
    operator = by_cells(geometry)
    rows, columns, (row_terms, column_terms) = (
        (pair := operator.pair(0)).rows,
        pair.columns,
        pair.terms,
    )
    bounds = columns.repeated(row_terms) + rows.repeated(column_terms.T).T
    assert (bounds <= cost[np.ix_(rows.order, columns.order)] + 1e-10).all()
    cell_pass = operator.new_pass(0, v[0], eta, precision := operator.precision(eta, 0.0))
    operator.run(0, cell_pass, precision)
    assert (np.sum(cell_pass.visited) < 0.85 * bounds.size) == (name not in ("root", "torus"))


@pytest.mark.parametrize("offset", [0.0, 1e7])
def test_distant_clusters_cost_a_float32_product_no_digits(offset):
    x, y = clusters(np.random.default_rng(3), 30)
    x, y = (offset + z + 1e3 * np.round(z[:, :1] / 20) for z in (x, y))
    cost, v = cdist(x, y, "sqeuclidean"), np.zeros((1, len(y)))
    operator = by_cells(behind(bo.PointCloud(x, y)), 1e-5)
    assert operator.precision(20.0, 1e-5).multiplies
    row_lse = expected(cost, v, uniform(len(x)), 20.0)[0]
    np.testing.assert_allclose(operator.row_lse(v, 20.0), row_lse, rtol=0, atol=1e-5)


def test_threads_change_no_bit():
    x, y = clusters(np.random.default_rng(4), 4, (900, 800))
    geometry, v = behind(bo.PointCloud(x, y)), np.zeros((1, 800))
    one, two = (by_cells(geometry, 1e-3, n).sweep(v, uniform(900), 30.0) for n in (1, 2))
    np.testing.assert_array_equal(np.hstack(one), np.hstack(two))


@pytest.mark.parametrize("places", [1, 3])
def test_a_cloud_with_few_places_has_as_few_cells(places):
    points = np.arange(300.0)[:, None] % places * np.ones(2)
    cells = Cells.of(points, 50, is_padded=True)
    assert len(cells) == places and not cells.squared_radii.any()
    np.testing.assert_array_equal(cells.unsorted(cells.sorted(points.T)), points.T)


def test_a_sample_keeps_outliers_heavy_points_and_each_cells_mass():
    rng = np.random.default_rng(5)
    points, masses = rng.normal(size=(4000, 2)), rng.random(4000)
    points[:3], masses[3] = [[90, 0], [0, -70], [50, 50]], 500
    cells = Cells.of(points, 50, is_padded=False)
    sample = cells.sample(chances := cells.chances(0.25, masses))
    assert sample[:4].tolist() == [0, 1, 2, 3] and 1000 <= len(sample) < 1300
    totals = np.bincount(cells.labels[sample], cells.reweighted(masses, chances, sample))
    np.testing.assert_allclose(totals, np.bincount(cells.labels, masses))


def modelled(geometry, v, eta, rounding):
    n, k = geometry.shape
    forecast = Forecast(np.full((1, n), 1 / n), np.full((1, k), 1 / k))
    operator = modelling_operator(CpuOperators()(geometry), forecast)
    operator.rounding = rounding
    return operator, operator.sweep(v, uniform(n), eta)


@pytest.mark.parametrize("rounding", [0.0, 1e-6])
@pytest.mark.parametrize("name", ["sqeuclidean", "cityblock", "function"])
def test_a_model_is_exact_at_its_anchor_and_good_near_it(name, rounding, vector_path):
    geometry, cost, eta, v = case(6, name, share=0.03)
    rule, (operator, found) = uniform(len(cost)), modelled(geometry, v, eta, rounding)

    def errors(sums, at):
        row_lse, log_q, _ = expected(cost, at, rule, eta)
        return np.abs(sums[0] - row_lse).max(), np.abs(np.exp(sums[1]) - np.exp(log_q)).sum()

    assert max(errors(found, v)) < 1e-11 + 5 * rounding
    assert max(errors(operator.model.sweep(v + 3, rule, eta), v + 3)) < 1e-11 + 5 * rounding
    moved = v + 0.3 * np.random.default_rng(0).normal(size=v.shape)
    assert errors(operator.model.sweep(moved, rule, eta), moved)[1] < 0.02 * errors(found, moved)[1]


def test_a_step_on_a_model_is_charged_as_its_share_of_a_pass():
    x, y = clusters(np.random.default_rng(7), 3, (1500, 1500))
    operator, _ = modelled(behind(bo.PointCloud(x, y)), v := np.zeros((1, 1500)), 2.0, 1e-4)
    before = operator.meter.passes
    operator.model.sweep(v, uniform(1500), 2.0)
    assert 30 / 1500 < operator.meter.passes - before < 140 / 1500 and before >= 1
