"""Archives of versions 2 to 4, which commit 4e45e63 wrote, with the values that it read."""

import json
from pathlib import Path

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._geometry import offsets

FIXTURES = Path(__file__).parent / "fixtures"
VALUES = json.loads((FIXTURES / "result-v2-to-v4.json").read_text())


def version_of(path):
    with np.load(path) as arrays:
        return json.loads(arrays["document"].tobytes())["format_version"]


def assert_has_its_values(result, expected):
    assert result.converged and result.passes == expected["passes"]
    assert repr(result.problem) == expected["problem"]
    assert result.objective == expected["objective"]
    assert result.transport_cost == pytest.approx(expected["transport_cost"], rel=1e-8)
    np.testing.assert_allclose(result.plan(0), expected["plan"], atol=1e-8)
    assert (result.support is None) == (expected["support"] is None)
    if expected["support"]:
        np.testing.assert_allclose(result.support, expected["support"], atol=1e-14)


@pytest.mark.parametrize("name", VALUES)
def test_it_opens_and_is_saved_again_in_the_current_version(name, tmp_path):
    path, again = FIXTURES / f"result-{name}.npz", tmp_path / "again.npz"
    bo.load(path).save(again)
    assert (version_of(path), version_of(again)) == (int(name[1]), 5)
    for each in path, again:
        assert_has_its_values(bo.load(each), VALUES[name])


@pytest.mark.parametrize("name", ["v2-offsets", "v2-averaged"])
def test_it_opens_if_we_take_other_offsets_out_of_its_cost(name, monkeypatch):
    monkeypatch.setattr(offsets, "matter", lambda *_: False)
    assert_has_its_values(bo.load(FIXTURES / f"result-{name}.npz"), VALUES[name])
