"""Runs every solver and installed peer on the suite and the map, and publishes the records.

`make standings-records` calls it. It resumes from the study in `.benchmarks/suite`.
"""

import argparse
import dataclasses
import json
from pathlib import Path

import pandas as pd

from bench_ot._bench.families.suite import instances
from bench_ot._bench.families.suite.instances import INSTANCES
from bench_ot._bench.study import analysis, runner, store
from bench_ot._bench.suite import ranking, scores
from bench_ot._bench.suite.schedule import LIMIT, SuiteSchedule
from bench_ot._engine.target import Target
from bench_ot._solvers import registry
from bench_ot._support import host
from benchmarks.scripts.suite_map import ACCURACIES, ETAS, PARTS_OF_AUTO

LEADING_PLACES = 2


class Recorder:
    def __init__(self, folder: Path, workers: int) -> None:
        self._folder, self._workers = folder, workers
        self._schedule = SuiteSchedule(max_seconds=LIMIT)

    def rows(self, entries: list[tuple[instances.Instance, list[str]]]) -> pd.DataFrame:
        runs, made = self._schedule.runs, len(self._schedule.runs)
        for instance, solvers in entries:
            self._schedule.enter(instance, solvers)
        # When resuming, this warns that the folder holds other runs: those of the later stages.
        runner.run_study(runs, self._folder, self._workers)
        return scores.of_runs(runs[made:], store.scan(self._folder)[0])

    def setup(self) -> dict[str, object]:
        records = store.scan(self._folder)[0]
        [environment] = analysis.setups(records).values()
        libraries = {k: v for x in records for k, v in x["environment"]["libraries"].items()}
        day = max(record["finished"] for record in records)[:10]
        more = {"libraries": dict(sorted(libraries.items())), "workers": self._workers, "day": day}
        return environment | more


def contenders(suite: pd.DataFrame) -> list[str]:
    """Returns who was first or second on an entropic instance, with or without auto's parts."""
    solved = suite[ranking.is_solved(suite) & (suite["eta"] > 0)].sort_values("seconds")
    groups = solved, solved[~solved["solver"].isin(PARTS_OF_AUTO)]
    return sorted(
        {name for x in groups for name in x.groupby("instance").head(LEADING_PLACES)["solver"]}
    )


def map_rows(recorder: Recorder, solvers: list[str]) -> pd.DataFrame:
    """A solver that misses an accuracy is not run to the tighter ones."""
    cells = [instances.map_cell(m, *x) for m in instances.MAP_INPUTS for x in instances.MAP_SIZES]
    left, found = {(cell, eta): solvers for cell in cells for eta in ETAS}, []
    for tol in ACCURACIES:
        entries = [
            (dataclasses.replace(cell, eta=eta, target=Target(tol)), names)
            for (cell, eta), names in left.items()
        ]
        found.append(rows := recorder.rows(entries))
        solved = rows[ranking.is_solved(rows)].groupby(["instance", "eta"])["solver"].agg(list)
        left = {(cell, eta): solved.get((cell.name, eta), []) for cell, eta in left}
    return pd.concat(found)


def publish(name: str, rows: pd.DataFrame) -> None:
    scores.PUBLISHED.mkdir(exist_ok=True)
    rows[scores.COLUMNS].to_csv(scores.PUBLISHED / f"{name}.csv", index=False, float_format="%.4g")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(".benchmarks/suite"))
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    host.own_process()
    recorder = Recorder(options.folder, options.workers)
    suite = recorder.rows([(x, list(registry.BUILT_IN)) for x in INSTANCES.values()])
    publish("suite", suite)
    publish("map", map_rows(recorder, contenders(suite)))
    (scores.PUBLISHED / "setup.json").write_text(json.dumps(recorder.setup(), indent=1) + "\n")


if __name__ == "__main__":
    main()
