"""`wasserstein_1d` against SciPy, POT and a search over all shifts."""

import numpy as np
import ot
import pytest
from scipy import stats
from scipy.special import logsumexp

import bench_ot as bo
from tests.exact import lines

SEEDS = [range(60), pytest.param(range(60, 500), marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", SEEDS)
def test_it_is_scipys_and_pots(seeds):
    for seed in seeds:
        x, y, a, b = lines.pair(seed)
        expected = stats.wasserstein_distance(x, y, a, b), stats.wasserstein_distance(x, y)
        found = bo.wasserstein_1d(x, y, 7 * a, b), bo.wasserstein_1d(x, y)
        assert found == pytest.approx(expected, rel=1e-12, abs=1e-14), seed
        p = [1, 1.3, 1.5, 2, 3][seed % 5]
        for period in None, 1.0, 7.0:
            costs = lines.lengths(x, y, period) ** p
            found = bo.wasserstein_1d(x, y, a, b, p=p, period=period) ** p
            assert found == pytest.approx(ot.emd2(a, b, costs), rel=1e-9, abs=1e-13), seed


def by_atoms(x, y, a, b, p, period):
    """Cuts whole weights into equal atoms. Some shift of their sorted matching is optimal."""
    x, y = (x, y) if period is None else (x % period, y % period)
    x, y = np.sort(x.repeat(a * b.sum())), np.sort(y.repeat(b * a.sum()))
    places = np.arange(len(x))
    shifts = places[: 1 if period is None else None, None]
    moves = lines.lengths(x, y, period)[places, (places + shifts) % len(x)]
    if p == np.inf:
        return moves.max(axis=1).min()
    with np.errstate(divide="ignore"):
        return np.exp((logsumexp(p * np.log(moves), axis=1).min() - np.log(len(x))) / p)


@pytest.mark.parametrize("seeds", SEEDS)
def test_large_orders_in_any_units(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        sizes, unit = rng.integers(1, 7, 2), 2.0 ** rng.choice([-900, 0, 900])
        (x, y), (a, b) = lines.points(rng, *sizes), (rng.integers(0, 4, n) for n in sizes)
        a[0], b[0], p = 1, 2, [7.7, 900, 1e4, 1e18, np.inf][seed % 5]
        for period in None, 2.0:
            given = unit * x, unit * y, a / 10, b / 7
            found = bo.wasserstein_1d(*given, p=p, period=period and unit * period) / unit
            assert found == pytest.approx(by_atoms(x, y, a, b, p, period), rel=1e-11), seed


@pytest.mark.parametrize("period", [None, 1e10])
def test_weights_that_tie_but_for_rounding_do_not_cross_a_gap(period):
    given = [0, 1, 1e9], [2, 1e9 + 1], [0.1, 0.2, 0.7], [0.3, 0.7]
    assert bo.wasserstein_1d(*given, p=np.inf, period=period) == 2
    x = np.r_[np.zeros(30_000), np.full(60_000, 1e9)]
    assert bo.wasserstein_1d(x, [1, 1e9, 1e9], p=np.inf, period=period) == 1


def test_a_tiny_weight_counts_and_no_weight_does_not():
    assert bo.wasserstein_1d([0, 1e6], [0], [1, 1e-300], p=np.inf) == 1e6
    assert bo.wasserstein_1d([0, 1e20], [0], [1, 1e-40], p=2) == pytest.approx(1)
    assert bo.wasserstein_1d([0, 1e300], [3], [1e308, 0], [5e-324], p=np.inf) == 3


@pytest.mark.parametrize("period", [None, 1])
def test_a_measure_with_long_tails_is_at_no_distance_from_itself(period):
    x = np.linspace(0, 1, 200, endpoint=False)
    a = np.exp(-(((x - 0.3) / 0.03) ** 2)) + np.exp(-(((x - 0.8) / 0.02) ** 2))
    assert bo.wasserstein_1d(x, x[::-1], a, 3 * a[::-1], p=np.inf, period=period) == 0


@pytest.mark.parametrize("period", [None, 50])
def test_shuffled_duplicates_are_at_no_distance(period):
    rng = np.random.default_rng(0)
    x, a, order = rng.integers(0, 40, 20_000), rng.random(20_000) ** 9, rng.permutation(20_000)
    assert bo.wasserstein_1d(x, x[order], a, a[order], p=np.inf, period=period) == 0


def test_the_ends_of_float64():
    assert bo.wasserstein_1d([-1e308, 0], [0, 1e308]) == 1e308
    assert bo.wasserstein_1d([-1e308], [-1e308, 1e308], None, [3, 1], p=2) == pytest.approx(1e308)
    assert bo.wasserstein_1d([-7e307], [7e307], period=1.5e308) == pytest.approx(1e307)
    assert bo.wasserstein_1d([0, 0], [5e-324, 5e-324], p=3) == 5e-324


@pytest.mark.parametrize("count", [5, 40, 3000])
def test_points_that_differ_only_in_their_last_digits_are_sorted(count):
    rng = np.random.default_rng(0)
    x = 1 + np.spacing(1.0) * rng.permutation(count)
    x[count // 2], a = -1e3, rng.random(count)
    order = x.argsort()
    assert bo.wasserstein_1d(x, x[order], a, a[order], p=np.inf) == 0


@pytest.mark.parametrize("period", [None, 2.5])
@pytest.mark.parametrize(
    "shapes",
    [
        [(3, 2, 20), (3, 2, 20), None, None],
        [(3, 1, 20), (2, 7), None, None],
        [(20,), (7,), (3, 1, 20), (2, 7)],
        [(3, 2, 20), (2, 20), (20,), None],
        [(2, 20), (1, 7), None, (3, 1, 7)],
    ],
)
def test_batches_broadcast(shapes, period):
    rng = np.random.default_rng(0)
    given = [shape and rng.random(shape[::-1]).T for shape in shapes]
    found = bo.wasserstein_1d(*given, p=2, period=period)
    assert found.shape == (3, 2)
    for place in np.ndindex(3, 2):
        pair = [x if x is None else np.broadcast_to(x, (3, 2, x.shape[-1]))[place] for x in given]
        assert found[place] == bo.wasserstein_1d(*pair, p=2, period=period)


def test_any_numbers_are_taken_and_left_as_they_are():
    x = np.array([3, 1, 2.0])
    assert type(found := bo.wasserstein_1d(x, range(3), [True, True, False])) is float
    assert found == pytest.approx(1) and x.tolist() == [3, 1, 2]
    assert bo.wasserstein_1d(np.uint8([1]), np.uint8([200]), p=np.int64(2)) == 199
    assert bo.wasserstein_1d(np.float32([2**24]), np.float32([-0.5])) == 2**24 + 0.5
    assert bo.wasserstein_1d(np.empty((0, 3)), x, np.empty((0, 3))).shape == (0,)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"x": [[0, 1], [np.nan, 1]]}, "x has NaN at index 1, 0"),
        ({"y": [np.inf]}, "y has an infinite value"),
        ({"y": []}, "y must have values"),
        ({"x": 1.0}, "x must have values"),
        ({"x": ["a"]}, "real numbers"),
        ({"x": [[1], [1, 2]]}, "rectangular"),
        ({"a": [1, np.nan]}, "a has NaN"),
        ({"a": [2, -1]}, "a has a negative weight at index 1"),
        ({"b": [0, 0, 0]}, "all the weights in b are zero"),
        ({"a": [[1, 0], [0, 0]]}, "all zero at index 1"),
        ({"a": [1]}, "last axes must be equal"),
        ({"x": np.ones((2, 2)), "b": np.ones((4, 3))}, "do not broadcast"),
        ({"x": np.ones((10**6, 1, 1)), "y": np.ones((10**6, 1))}, "fewer at a time"),
        *(({"p": p}, "p must be") for p in (0.5, np.nan, "2", None, True, [1, 2])),
        *(({"period": period}, "period must be") for period in (0, -1, np.nan, [1, 2])),
    ],
)
def test_bad_input_is_named(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        bo.wasserstein_1d(**{"x": [0, 1], "y": [1, 2, 3]} | change)


@pytest.mark.parametrize(("shape", "period"), [((200, 1000), None), (20_000, 1)])
def test_ctrl_c_is_answered_within_the_kernel(shape, period, ctrl_c_at):
    x, y = np.random.default_rng(0).random((2, *np.atleast_1d(shape)))
    ctrl_c_at(3)
    with pytest.raises(KeyboardInterrupt):
        bo.wasserstein_1d(x, y, period=period)
