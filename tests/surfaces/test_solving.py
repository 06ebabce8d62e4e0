"""Each kind of problem on the heat kernel of a sphere, against exact great-circle costs."""

import pickle
import tracemalloc

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._bench.families.surfaces import sphere_mesh
from tests.marks import slow
from tests.surfaces.meshes import ETA, SIZE, bump, great_circles, sheet, sphere

pytestmark = pytest.mark.filterwarnings("error::bench_ot.ConvergenceWarning")


@pytest.fixture(scope="module")
def exact():
    return great_circles(sphere().vertices, sphere().vertices)


def place_and_width(masses):
    mean = masses @ sphere().vertices
    mean /= np.linalg.norm(mean)
    return mean, np.sqrt(masses @ great_circles(sphere().vertices, mean) / masses.sum())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bo.Transport, {}),
        (bo.UnbalancedTransport, {"rho": 2.0}),
        (bo.PartialTransport, {"mass": 0.6}),
    ],
)
@pytest.mark.parametrize("eta", [ETA, slow(0.3)])
def test_transport_has_the_values_of_the_exact_cost(exact, kind, options, eta):
    a, b = bump(0, least=0.01), bump(1.5, 0.25, least=0.01)
    ours, theirs = (bo.solve(kind(a, b, x, eta=eta, **options)) for x in (sphere(), exact))
    assert ours.transport_cost == pytest.approx(theirs.transport_cost, rel=0.02)
    assert ours.objective == pytest.approx(theirs.objective, abs=0.02 * theirs.transport_cost)


@pytest.mark.slow
def test_at_a_huge_eta_the_cost_is_that_of_independent_measures(exact):
    a, b = bump(0), bump(1.5)
    result = bo.solve(bo.Transport(a, b, sphere(), eta=1e14))
    assert result.transport_cost == pytest.approx(a @ exact @ b, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bo.Barycenter, {}),
        slow(bo.UnbalancedBarycenter, {"rho": 5.0}),
        slow(bo.PartialBarycenter, {"mass": 0.7}),
    ],
)
def test_a_barycenter_has_the_place_and_the_width_of_the_exact_one(exact, kind, options):
    measures = [bump(0, least=0.01), bump(2, least=0.01)]
    ours, theirs = (
        bo.solve(kind(measures, cost, eta=ETA, weights=[3, 1], **options)).barycenter
        for cost in (sphere(), exact)
    )
    (place, width), (exact_place, exact_width) = map(place_and_width, (ours, theirs))
    assert np.linalg.norm(place - exact_place) < 0.005
    assert width == pytest.approx(exact_width, rel=0.02)
    assert np.abs(ours - theirs).sum() < 0.05
    if kind is bo.Barycenter:  # under a cost that grew linearly, it would stay at the heavier input
        assert np.arccos(place[0]) == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_the_debiased_barycenter_of_one_bump_is_that_bump():
    masses = bump(1, 0.15)
    debiased, blurred = (
        bo.solve(kind([masses, masses], sphere(), eta=ETA), tol=1e-4).barycenter
        for kind in (bo.DebiasedBarycenter, bo.Barycenter)
    )
    assert np.abs(debiased - masses).sum() < 0.02 < 0.3 < np.abs(blurred - masses).sum()


def test_a_results_readings_agree_with_plain_sinkhorn_on_the_kernels_entries(tmp_path):
    a, b = bump(0, 0.15, least=0.1), bump(1, 0.15, least=0.1)
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    singles = np.full((len(columns), SIZE), -np.inf)
    singles[np.arange(len(columns)), columns] = 0.0
    entries = sphere().softmin(singles, ETA)[:, rows].T
    expected = np.exp(-entries / ETA)
    for _ in range(500):
        expected *= b[columns] / expected.sum(axis=0)
        expected *= (a[rows] / expected.sum(axis=1))[:, None]
    result = bo.solve(bo.Transport(a, b, sphere(), eta=ETA), tol=1e-9)
    result.save(tmp_path / "r.npz")
    for found in result, bo.load(tmp_path / "r.npz"), pickle.loads(pickle.dumps(result)):
        plan = found.plan(sparse=True)
        assert np.abs(plan[rows][:, columns] - expected).sum() < 1e-7
        assert np.allclose(found.apply(sphere().vertices), plan @ sphere().vertices, atol=1e-9)
        assert repr(found.problem.cost) == "Surface(2100 vertices, 4196 faces)"
    f, g = result.duals()
    exponents = (f[rows, None] + g[columns] - entries) / ETA
    assert np.allclose(np.outer(a[rows], b[columns]) * np.exp(exponents), expected, atol=1e-8)
    assert result.transport_cost == pytest.approx((expected * entries).sum(), rel=0.01)
    assert 0 <= result.gap < 1e-6


@pytest.mark.slow
def test_the_gradient_in_sparse_masses_is_the_objectives_slope():
    a, b, other = (bump(angle, least=0.01) for angle in (0, 1, 0.02))
    change = (other - a) * (a > 0)
    change -= a * change.sum()
    low, result, high = (
        bo.solve(bo.Transport(a + step * change, b, sphere(), eta=ETA), tol=1e-10)
        for step in (-1e-3, 0, 1e-3)
    )
    slope = (high.objective - low.objective) / 2e-3
    assert result.gradient("a") @ change == pytest.approx(slope, rel=1e-4)


def test_divergences_distances_and_lists_give_squared_angles():
    measures = [bump(angle, 0.15) for angle in (0, 0.5, 1.5)]
    assert bo.divergence(*measures[:2], sphere(), eta=ETA).value == pytest.approx(0.25, rel=0.04)
    assert bo.divergence(measures[0], measures[0], sphere(), eta=ETA).value == 0
    found = bo.distances(measures[:1], sphere(), others=measures[1:], eta=ETA)
    problems = [bo.Transport(measures[0], b, sphere(), eta=ETA) for b in measures[1:]]
    assert np.allclose(found[0], [r.transport_cost for r in bo.solve_many(problems)], rtol=1e-4)
    assert np.allclose(found[0], [0.25, 2.25], rtol=0, atol=ETA)


@pytest.mark.parametrize("size", [30, SIZE])
def test_eta_0_is_refused_with_a_pointer_to_graphs(size):
    surface, masses = sphere() if size == SIZE else bo.Surface(*sphere_mesh(size)), np.ones(size)
    for call in (
        lambda: bo.Transport(None, None, surface, eta=0),
        lambda: bo.PartialTransport(None, None, surface, eta=0, mass=0.5),
        lambda: bo.Barycenter([masses], surface, eta=0),
        lambda: bo.distances([masses, masses], surface, eta=0),
        lambda: bo.divergence(masses, masses, surface, eta=0),
    ):
        with pytest.raises(ValueError, match=r"positive eta.*bo\.Graph"):
            call()


@pytest.mark.slow
def test_solvers_are_compared_and_those_that_need_rows_decline():
    problem = bo.make_problem("sphere-bumps", size=SIZE, eta=ETA, inputs=2)
    auto, ibp, by_rows = bo.compare(problem, ["auto", "ibp", "pdasgd-bc"], tol=1e-4).results
    assert auto.status == ibp.status == "converged" and auto.passes < ibp.passes / 2
    assert by_rows.status == "declined" and "rows" in by_rows.message


@pytest.mark.slow
def test_a_large_mesh_is_solved_without_its_matrix_and_within_a_limit():
    points, faces = sheet(np.linspace(0, 1, 120), np.linspace(0, 1, 120))
    measures = np.exp(-((points - [[[0.3, 0.3]], [[0.7, 0.5]]]) ** 2).sum(axis=2) / 0.005)
    problem = bo.Barycenter(measures, bo.Surface(points, faces), eta=2e-3)
    with pytest.warns(bo.ConvergenceWarning, match="max_memory is 30 MB"):
        assert bo.solve(problem, max_memory="30MB").status == "declined"
    tracemalloc.start()
    try:
        result = bo.solve(problem, max_memory="60MB", tol=1e-4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60e6 < 8 * len(points) ** 2 / 10
    assert np.allclose(result.barycenter @ points, [0.5, 0.4], atol=2e-3)


def test_building_the_kernel_can_be_cut_short_and_leaves_nothing_behind(ticks, ctrl_c_at):
    surface = bo.Surface(sphere().vertices, sphere().faces)
    problem = bo.Transport(bump(0), bump(1), surface, eta=ETA)
    # Finding the nodes reads the clock once for each vertex, and marching comes next.
    with pytest.warns(bo.ConvergenceWarning):
        stopped = bo.solve(problem, max_seconds=SIZE + 100)
    assert stopped.status == "max_seconds" and stopped.passes <= 1
    ctrl_c_at(SIZE + 100)
    with pytest.raises(KeyboardInterrupt):
        surface.softmin(np.zeros(SIZE), ETA)
    fresh = bo.Transport(bump(0), bump(1), sphere(), eta=ETA)
    assert bo.solve(problem).objective == bo.solve(fresh).objective
