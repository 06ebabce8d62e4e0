"""Declining is pinned, so that it cannot pass for solving."""

import contextlib

import numpy as np
import pytest

import bench_ot as bo
from bench_ot._support import machine
from tests import acceptance
from tests.peers import ABSENT, OPTIONAL

MASSES = np.array([[1.0, 2, 3], [3, 2, 1]])
STEPS = np.abs(np.arange(3.0)[:, None] - np.arange(3))
COSTS = {
    "grid": bo.Grid(3),
    "cityblock": bo.Grid(3, "cityblock"),
    "cloud": bo.PointCloud([0, 1, 3]),
    "matrix": STEPS,
    "forbidden": np.where(STEPS == 2, np.inf, STEPS),
    "rectangle": STEPS[:, :2],
    "several": [STEPS, 2 * STEPS],
    "clouds": bo.PointCloud([0, 1, 3], [0, 2]),
    "samples": [bo.PointCloud(x, [0, 1, 2]) for x in ([0, 1, 3], [0, 2, 3])],
}


def problems(form):
    """Those that can be stated with a cost of this form."""
    if form == "free":
        yield "F", bo.FreeBarycenter(MASSES, size=2, eta=0.1)
        yield "f", bo.FreeBarycenter([np.eye(2), -np.eye(2)], size=2, eta=0)
        return
    target = [3, 3] if form in ("rectangle", "clouds") else MASSES[1]
    for kind, letter in acceptance.LETTERS.items():
        if kind is bo.FreeBarycenter:
            continue
        masses = (MASSES[0], target) if letter in "TUP" else (MASSES,)
        more = {"mass": 2} if letter in "PQ" else {"rho": 1} if letter in "UV" else {}
        for eta in (0.1, 0):
            with contextlib.suppress(ValueError):
                yield letter if eta else letter.lower(), kind(*masses, COSTS[form], eta=eta, **more)


@pytest.mark.parametrize("form", acceptance.FORMS)
def test_each_solver_accepts_what_the_table_says(form):
    found = {solver: set() for solver in bo.list_solvers()}
    for letter, problem in problems(form):
        assert acceptance.form_of(problem) == form
        for solver in bo.list_solvers(problem):
            found[solver].add(letter)
    assert found == {
        solver: set() if solver in ABSENT else set(cells[form]) - {"-"}
        for solver, cells in acceptance.TABLE.items()
    }


def test_who_needs_dense_arrays_declines_when_they_do_not_fit(monkeypatch):
    entropic, exact = (bo.make_problem("clouds", size=4000, eta=eta) for eta in (0.1, 0))
    monkeypatch.setattr(machine, "available_memory", lambda: 10**8)
    for problem, expected in [(entropic, set()), (exact, {"lp", "hpr", "mam", "drot"})]:
        letter = "T" if problem.eta else "t"
        listed = {solver for solver, cells in acceptance.TABLE.items() if letter in cells["cloud"]}
        assert listed - set(bo.list_solvers(problem)) == {"sag", "pot"} | OPTIONAL | expected
