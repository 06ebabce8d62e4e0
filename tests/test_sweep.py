"""The start of the sweep in sweep.py, and the seeds of it that have been the hardest."""

import pytest

from tests import sweep

pytestmark = pytest.mark.skipif(not sweep.HAS_LONG_DOUBLE, reason="the oracle needs long double")
HARD = [742, 1004, 1032, 1360, 1543, 1754, 2176, 2339, 2508, 3092, 4209, 6551, 9525, 9878, 200515]


@pytest.mark.parametrize("seed", [*range(160), *HARD])
def test_the_answer_is_right_whatever_the_units_and_offsets(seed):
    assert sweep.check(seed) <= sweep.PASSES
