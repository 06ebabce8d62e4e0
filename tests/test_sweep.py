"""The start of the sweep in sweep.py, and the seeds of it that have been the hardest."""

import pytest

from tests import sweep, sweep_unequal

pytestmark = pytest.mark.skipif(not sweep.HAS_LONG_DOUBLE, reason="the oracle needs long double")
HARD = [742, 1004, 1032, 1360, 1543, 1754, 2176, 2339, 2508, 3092, 4209, 6551, 9525, 9878, 200515]
SEEDS = [*range(160), *HARD, 291, 405, 846, 1180, 1668, 1713, 3948, 7296, 7347, 8450]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_is_right_whatever_the_units_and_offsets(seed):
    assert sweep.check(seed) <= sweep.PASSES


@pytest.mark.parametrize("seed", [seed for seed in SEEDS if sweep.is_transport(seed)])
def test_and_so_is_that_of_the_steps_which_large_problems_take(seed, stepwise):
    assert sweep.check(seed) <= sweep.PASSES


@pytest.mark.parametrize("seed", [*range(96), 120, 122, 144, 146, 240, 261, 3631, 5158, 7030])
def test_no_certificate_is_false_where_the_totals_differ(seed):
    assert sweep_unequal.check(seed) <= sweep.PASSES


@pytest.mark.parametrize("seed", [seed for seed in range(160) if seed % 16 < 4])
def test_nor_is_one_of_unbalanced_transport_by_steps(seed, stepwise):
    assert sweep_unequal.check(seed) <= sweep.PASSES
