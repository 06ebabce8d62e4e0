"""Ranks from rows whose figures are known."""

import numpy as np
import pandas as pd
import pytest

from bench_ot._bench.families.suite import frozen
from bench_ot._bench.families.suite.instances import INSTANCES
from bench_ot._bench.suite import ranking, schedule, scores, tracks

A, B = NAMES = ["grids/digits", "grids/photos-64"]


def rows(**seconds):
    """Each solver's seconds on A and B; None is a miss, in no time. Passes are 100 times that."""
    made = [
        {"instance": name, "solver": solver, "status": "converged" if time else "stalled"}
        | {"seconds": time or 1e-6, "passes": None if solver == "peer" else 100 * (time or 1e-6)}
        for solver, times in seconds.items()
        for name, time in zip(NAMES, times, strict=True)
    ]
    return scores.of_runs([], [], made)


def test_solving_more_beats_being_quick_and_close_solvers_tie():
    runs = rows(
        quick=(0.01, None), slow=(1, 1), even=(0.4, 0.4), uneven=(0.1, 1.7), none=(None, None)
    )
    standing = ranking.ranked(ranking.costs(runs, "seconds", NAMES))
    assert list(standing.index) == ["even", "uneven", "slow", "quick", "none"]
    assert standing["rank"].tolist() == [1, 1, 3, 4, pd.NA]
    assert standing["over_best"]["slow"] == pytest.approx(np.sqrt(100 * 2.5))


@pytest.fixture
def published(monkeypatch):
    table = rows(auto=(0.01, 0.04), sinkhorn=(0.1, None), hpd=(0.5, 1.0), peer=(0.05, 0.2))
    monkeypatch.setattr(scores, "published", lambda: table)


def placed(local, entrants, seed=0, max_seconds=schedule.ALLOWANCE):
    found = tracks.split(local, [INSTANCES[name] for name in NAMES], entrants, seed)
    places = tracks.places(found, entrants).set_index("solver")
    return places, tracks.cautions(found, schedule.SuiteSchedule(seed, max_seconds))


@pytest.mark.parametrize("slowdown", [0.1, 1, 10])
def test_a_rank_in_seconds_does_not_depend_on_the_machine(published, slowdown):
    local = rows(auto=(0.01, 0.04), sinkhorn=(0.1, None), mine=(0.2, 0.2), late=(0.1, 2.5))
    local["seconds"] *= slowdown
    places, notes = placed(local, ["mine", "late"])
    assert places.loc["mine"].tolist()[1:4] == ["2 of 2", "3 of 6", "2 of 5"]
    assert places.loc["mine", "seconds / anchor's"] == pytest.approx(10)
    assert places.loc["late", "solved"] == "1 of 2"  # nobody published had so long
    assert ["--max-seconds" in note for note in notes] == [True] * (slowdown == 10)


def test_an_entrant_replaces_its_own_published_rows(published):
    local = rows(auto=(0.01, 0.04), hpd=(0.001, 0.001))
    assert placed(local, ["hpd"])[0].loc["hpd", "rank in seconds"] == "1 of 4"


def test_fresh_instances_are_not_ranked_against_published_ones(published):
    places, [note] = placed(rows(auto=(0.01, 0.04), mine=(0.2, 0.2)), ["mine"], seed=4)
    assert places.loc["mine", "rank in seconds"] == "2 of 2" and "fresh instances" in note


@pytest.mark.parametrize(
    ("off", "seed", "counts"), [(9e-7, 0, True), (2e-6, 0, False), (1, 3, True)]
)
def test_a_certificate_that_contradicts_the_reference_does_not_count(published, off, seed, counts):
    made = schedule.SuiteSchedule(seed)
    made.enter(INSTANCES[A], ["auto"])
    result = {"objective": frozen.references()[A].value + off, "gap": 1e-6, "status": "converged"}
    result |= {"passes": 1, "seconds": 1, "message": "", "trace": [{"residual": 1e-7}]}
    local = scores.of_runs(made.runs, [{"run": vars(made.runs[0]), "result": result}])
    places, notes = placed(local, ["auto"], seed)
    assert places.loc["auto", "solved"] == f"{counts:d} of 2" and local["reached"][0] == 1e-7
    assert any("contradicts" in note for note in notes) != counts


def test_a_users_solver_cannot_take_a_published_name():
    assert schedule.entrant("IBP") == "ibp" and schedule.entrant("sinkhorn:omega=1") == "sinkhorn"
    disguised = "bench_ot._solvers.scaling.ibp:Ibp"
    assert schedule.entrant(disguised) == disguised
