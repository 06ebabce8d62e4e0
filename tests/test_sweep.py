"""The start of the sweep in sweep.py, and the seeds of it that have been the hardest."""

import pytest

from tests import sweep, sweep_unequal
from tests.marks import slow

pytestmark = pytest.mark.skipif(not sweep.HAS_LONG_DOUBLE, reason="the oracle needs long double")
HARD = [742, 1004, 1032, 1360, 1543, 1754, 2176, 2339, 2508, 3092, 4209, 6551, 9525, 9878, 200515]
HARD += [291, 405, 846, 1180, 1668, 1713, 3948, 7296, 7347, 8450]
HARD_UNEQUAL = [120, 122, 144, 146, 240, 261, 3631, 5158, 7030]


def first_seeds(count):
    """A barycenter takes ten times as long as transport. Sixteen seeds have each form twice."""
    return [seed if seed < 16 or sweep.is_transport(seed) else slow(seed) for seed in range(count)]


@pytest.mark.parametrize("seed", [*first_seeds(160), *HARD])
def test_the_answer_is_right_whatever_the_units_and_offsets(seed):
    assert sweep.check(seed) <= sweep.PASSES


@pytest.mark.parametrize("seed", list(filter(sweep.is_transport, [*range(160), *HARD])))
def test_and_so_is_that_of_the_steps_which_large_problems_take(seed, stepwise):
    assert sweep.check(seed) <= sweep.PASSES


@pytest.mark.parametrize("seed", [*first_seeds(96), *HARD_UNEQUAL])
def test_no_certificate_is_false_where_the_totals_differ(seed):
    assert sweep_unequal.check(seed) <= sweep.PASSES


@pytest.mark.parametrize("seed", [seed for seed in range(160) if seed % 16 < 4])
def test_nor_is_one_of_unbalanced_transport_by_steps(seed, stepwise):
    assert sweep_unequal.check(seed) <= sweep.PASSES
