"""Schedules the user's solvers and the anchors on instances of the suite, and ranks them."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bench_ot._bench.families.suite.instances import DOTMARK, Instance
from bench_ot._bench.study import analysis, store
from bench_ot._bench.study.records import by_run
from bench_ot._bench.suite import page, ranking, scores, tracks
from bench_ot._bench.suite.schedule import SuiteSchedule, anchors_of


class Evaluation:
    def __init__(
        self, chosen: Sequence[Instance], entrants: Sequence[str], seed: int, max_seconds: float
    ) -> None:
        self._chosen, self._entrants = chosen, list(dict.fromkeys(entrants))
        self.schedule, published = SuiteSchedule(seed, max_seconds), scores.published()
        solved = set(
            published[ranking.is_solved(published)].set_index(["instance", "solver"]).index
        )
        for instance in chosen:
            # An anchor that has no published time says nothing of this machine.
            is_fresh = seed or instance.track == DOTMARK
            anchors = [x for x in anchors_of(instance) if is_fresh or (instance.name, x) in solved]
            self.schedule.enter(instance, [*self._entrants, *anchors])

    def report(self, folder: Path) -> tuple[pd.DataFrame, list[str]]:
        """Writes the page after the runs are made. Returns the ranks, and warnings about them."""
        stored = by_run(store.scan(folder)[0])
        records = [stored[run.id] for run in self.schedule.runs]
        declined = [
            {"instance": instance, "solver": solver, "status": "declined", "message": reason}
            for (instance, solver), reason in self.schedule.declined.items()
            if solver in self._entrants
        ]
        rows = scores.of_runs(self.schedule.runs, records, declined)
        all_tracks = tracks.split(rows, self._chosen, self._entrants, self.schedule.seed)
        places = tracks.places(all_tracks, self._entrants)
        notes = tracks.cautions(all_tracks, self.schedule)
        if len(analysis.setups(records)) > 1:
            notes.append(
                "These runs come from different code or machines, so their seconds may not "
                "compare. For ranks in seconds, use a new folder and workers that are alike."
            )
        page.write(folder, all_tracks, places, notes, self.schedule.seed)
        return places, notes
