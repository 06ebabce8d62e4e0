import json

import pytest

import bench_ot as bo
from benchmarks import cases
from benchmarks.scripts import gate
from tests.peers import ABSENT


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ({"ibp on x": 110}, []),
        ({"ibp on x": 20}, []),
        ({"ibp on x": 111}, ["ibp on x: 111 passes, up 11% from 100"]),
        ({"ibp on x": None}, ["ibp on x: it missed its target"]),
        ({}, ["ibp on x: it is no longer measured"]),
        ({"ibp on x": 100, "new on x": 5}, ["new on x: it has no baseline; run `make baseline`"]),
    ],
)
def test_the_gates_verdicts(now, expected):
    assert gate.complaints({"ibp on x": 100}, now) == expected


def test_the_gate_exits_by_its_verdict(monkeypatch):
    baseline = json.loads(gate.BASELINE.read_text())
    for factor, code in [(1.05, 0), (1.2, 1)]:
        monkeypatch.setattr(
            gate, "measure", lambda f=factor: {k: f * v for k, v in baseline.items()}
        )
        assert gate.main([]) == code


def test_every_solver_is_tracked_and_an_absent_one_is_skipped():
    tracked = {case.solver for case in cases.cases().values()}
    assert set(bo.list_solvers()) - tracked <= {"ott", "regot", *ABSENT}
    with pytest.raises(NotImplementedError):
        cases.lookup("from-the-future (transport)")


@pytest.mark.filterwarnings("ignore::bench_ot.ConvergenceWarning")
def test_a_miss_is_a_failure_and_not_a_time(monkeypatch):
    monkeypatch.setattr(cases, "MAX_PASSES", 2)
    case = cases.lookup("ibp (barycenter)")
    for measure in (case.solve, case.passes):
        with pytest.raises(RuntimeError, match="missed its target"):
            measure(case.problem(36), 1e-6)
