"""Prepares a study's records for a page."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from bench_ot._bench.report import answers, figures, shortfalls, verdict
from bench_ot._bench.report.options import PageOptions
from bench_ot._bench.report.origin import Origin
from bench_ot._bench.report.styles import Styles
from bench_ot._bench.study import analysis, provenance, sketches
from bench_ot._bench.study.analysis import SETTING
from bench_ot._bench.study.records import Record
from bench_ot._problems.problem import KINDS
from bench_ot._support.arrays import Floats


def _origin(record: Record) -> Origin:
    source = record["run"]["source"]
    if "surface" in source or "graph" in source:
        *files, mesh = source["files"]
        return Origin.of_files(
            files, more=Origin.beside({"mesh" if "surface" in source else "graph": mesh})
        )
    if "files" in source:
        return Origin.of_files(source["files"])
    return Origin.of_family(source["family"]) if "family" in source else Origin()


class StudyView:
    """A study's records, their table of runs, and the style of each solver.

    `all_runs` has a row for every record. `entered` has those of the shown solvers that were not
    superseded, and is split into `runs` and `declined`.
    """

    def __init__(self, all_records: Sequence[Record], options: PageOptions | None = None) -> None:
        self.options = options or PageOptions()
        self.records = {record["id"]: record for record in all_records}
        self.all_runs = analysis.runs_table(all_records)
        current = self.all_runs[~self.all_runs["superseded"]]
        self.entered = current[
            current["solver"].isin(self.options.shown_solvers(current["solver"]))
        ]
        self.declined = self.entered[self.entered["status"] == "declined"]
        self.runs = self.entered[self.entered["status"] != "declined"]
        self.styles = Styles(self.all_runs["solver"], self.options)

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(solver=table["solver"].map(self.options.label))

    def cautions(self) -> list[str]:
        notes = []
        if len(analysis.setups(list(self.records.values()))) > 1:
            notes.append(
                "These records come from different code or machines. They are not pooled: each "
                "solver is named with its set-up, and seconds compare only within one set-up."
            )
        if crowded := int((self.runs["neighbours"] > 0).sum()):
            notes.append(
                f"{crowded} of {len(self.runs)} runs shared the machine with other runs. "
                "Such neighbours distort seconds, though not passes."
            )
        notes += verdict.cautions(self.named(self.runs))
        if changed := sorted(set(self.runs["problem"][self.runs["changed_target"]])):
            problems = ", ".join(map(self.options.label, changed))
            notes.append(
                f"On {problems}, every solver was run to the error instead of the residual, "
                "since one of them may give a barycenter without plans."
            )
        if repeated := int(self.all_runs["superseded"].sum()):
            notes.append(f"{repeated} runs were repeated with other limits; the latest count.")
        return notes + self.options.omissions(self.all_runs["solver"][~self.all_runs["superseded"]])

    def setups(self) -> list[str]:
        found = analysis.setups(list(self.records.values())).values()
        lines = [f"Set-up {n}: {provenance.describe(setup)}" for n, setup in enumerate(found, 1)]
        used = self.named(self.runs)[["solver", "libraries"]].drop_duplicates().to_numpy()
        return lines + [f"{solver}: {libraries}" for solver, libraries in used if libraries]

    def convergence(self, title: str, runs: pd.DataFrame, unit: str) -> Figure:
        traces = {
            str(solver): [self.records[run]["result"]["trace"] for run in rows["id"]]
            for solver, rows in runs.groupby("solver")
        }
        return figures.convergence(title, traces, unit, runs["measure"].iloc[0], self.styles)

    def describe_data(self, runs: pd.DataFrame) -> str:
        """Names the family or the files of some runs on one problem."""
        records = [self.records[run] for run in runs["id"]]
        described = (x["problem"].get("description") for x in records if x["problem"])
        description = next(filter(None, described), None)
        return _origin(records[0]).description + f" {description}." * bool(description)

    def instances(self, runs: pd.DataFrame) -> list[answers.Instance]:
        """Splits runs on one problem by data seed. An instance that was never built is left out."""
        found = []
        for _, rows in runs.sort_values(["solver", "seed"]).groupby("data_seed"):
            records = [self.records[run] for run in rows["id"]]
            if built := [record["problem"] for record in records if record["problem"]]:
                problem = max(built, key=lambda each: len(each["inputs"]))
                pairs = zip(records, rows["solver"], strict=True)
                results = [record["result"] | {"solver": solver} for record, solver in pairs]
                is_pair = problem["m"] == 1 and not any(r.get("barycenter") for r in results)
                if problem["kind"] in KINDS:  # a plug-in's kind may be unknown here
                    is_pair = not KINDS[problem["kind"]].formulation.has_barycenter
                names = list(_origin(records[0]).names)
                is_one_each = len(names) == problem["m"] + is_pair
                found.append(answers.Instance(problem, results, is_pair, names * is_one_each))
        return found

    def pictures(self, runs: pd.DataFrame) -> tuple[list[Floats], list[Floats]]:
        """Returns the inputs and each solver's barycenter, for the runs' first instance."""
        for first in self.instances(runs):
            found = filter(None, (result["barycenter"] for result in first.first_answers))
            return [*map(sketches.unpack, first.problem["inputs"])], [*map(sketches.unpack, found)]
        return [], []

    def shortfalls(self, runs: pd.DataFrame) -> pd.DataFrame:
        """Lists the runs that missed their target, and then those that were declined."""
        rows, keys = [], [*SETTING, "solver", "data_seed", "seed"]
        for run in runs[~runs["converged"]].to_dict("records"):
            record = self.records[run["id"]]
            budget = record["run"].get("max_passes"), record["run"].get("max_seconds")
            details = shortfalls.row(record["result"], [run["measure"]], budget)
            rows.append({key: run[key] for key in keys} | details)
        rows.sort(key=lambda row: (row["status"] == "declined", *(row[key] for key in keys)))
        return pd.DataFrame(rows, columns=[*keys, *shortfalls.COLUMNS])
