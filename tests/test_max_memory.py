"""`max_memory=`: its values, and its reach."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._bench.study import child
from bench_ot._support import machine, memory

PROBLEM = bo.Transport([1, 2], [2, 1], [[0, 1], [1, 0]], eta=0.5)


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (2_000_000, 2e6),
        (np.float32(2**24), 2**24),
        (np.array(5e8), 5e8),
        ("2GB", 2e9),
        (" 500 mb ", 5e8),
        ("1.5GiB", 1.5 * 2**30),
        (".5G", 5e8),
        ("2048 KiB", 2**21),
        ("1e9", 1e9),
        ("3000000B", 3e6),
        ("1TB", 1e12),
        ("inf", math.inf),
        (math.inf, math.inf),
    ],
)
def test_sizes_are_read_in_bytes(size, expected):
    assert memory.in_bytes(size) == expected


@pytest.mark.parametrize("call", [bo.solve, bo.compare])
@pytest.mark.parametrize("size", ["", "GB", "2 gigs", "-1GB", "1,5GB", "2iB", True, [1e9], 1j])
def test_what_is_no_size_is_refused(call, size):
    with pytest.raises(ValueError, match="max_memory must be a number of bytes, or a size such"):
        call(PROBLEM, max_memory=size)


@pytest.mark.parametrize("size", [2, "8", 0, -1e9, math.nan, "10kB"])
def test_a_number_meant_in_other_units_is_refused(size):
    with pytest.raises(ValueError, match=r"at least 1 MB.*counts bytes"):
        bo.solve(PROBLEM, max_memory=size)


def test_the_limit_holds_for_a_block_and_none_changes_nothing(monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 10**12)
    with pytest.raises(KeyError), memory.within("3GB"):
        with memory.within(None):
            assert memory.limit() == 3e9
        raise KeyError
    assert memory.limit() == 1e9


def test_the_limit_leaves_half_of_the_free_memory(monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 800_000_000)
    assert memory.limit() == 4e8
    with memory.within(math.inf):
        assert memory.limit() == 4e8


def test_a_studys_run_may_store_half_of_its_process_limit(monkeypatch):
    seen = []
    monkeypatch.setattr(child, "_run", lambda *_: seen.append(memory.in_force()))
    for gigabytes in (8, None):
        run = SimpleNamespace(max_memory_gb=gigabytes, build=lambda: PROBLEM)
        child.perform(run, None, [], None, None)
    assert seen == [(4e9, False), (1e9, False)]
