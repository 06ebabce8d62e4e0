"""One use of the suite: the entrants and the anchors on some instances, and where they stand."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bench_ot._bench.families.suite.instances import DOTMARK, Instance
from bench_ot._bench.study import analysis, store
from bench_ot._bench.study.records import by_run
from bench_ot._bench.suite import page, placing, ranking, scores
from bench_ot._bench.suite.plan import Plan, anchors_of


class Sitting:
    def __init__(
        self, chosen: Sequence[Instance], entrants: Sequence[str], seed: int, max_seconds: float
    ) -> None:
        self._chosen, self._entrants = chosen, list(dict.fromkeys(entrants))
        self.plan, published = Plan(seed, max_seconds), scores.published()
        solved = set(
            published[ranking.is_solved(published)].set_index(["instance", "solver"]).index
        )
        for instance in chosen:
            # An anchor that has no published time says nothing of this machine.
            is_fresh = seed or instance.track == DOTMARK
            anchors = [x for x in anchors_of(instance) if is_fresh or (instance.name, x) in solved]
            self.plan.enter(instance, [*self._entrants, *anchors])

    def report(self, folder: Path) -> tuple[pd.DataFrame, list[str]]:
        """Once the runs are made: writes the page, and returns the ranks and the cautions."""
        stored = by_run(store.scan(folder)[0])
        records = [stored[run.id] for run in self.plan.runs]
        declined = [
            {"instance": instance, "solver": solver, "status": "declined", "message": reason}
            for (instance, solver), reason in self.plan.declined.items()
            if solver in self._entrants
        ]
        rows = scores.of_runs(self.plan.runs, records, declined)
        tracks = placing.tracks(rows, self._chosen, self._entrants, self.plan.seed)
        places, notes = placing.places(tracks, self._entrants), placing.cautions(tracks, self.plan)
        if len(analysis.setups(records)) > 1:
            notes.append(
                "These runs come from different code or machines, so their seconds may not "
                "compare. For ranks in seconds, use a new folder and workers that are alike."
            )
        page.write(folder, tracks, places, notes, self.plan.seed)
        return places, notes
