"""Tables with one row for each run, from a study's records or from the published results."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bench_ot._bench.families.suite import frozen
from bench_ot._bench.study.records import Record, by_run
from bench_ot._bench.study.spec import RunSpec
from bench_ot._engine import caveats, timings

PUBLISHED = Path(__file__).with_name("published")
NUMBERS = ["eta", "bound", "passes", "seconds", "spread", "reached"]
COLUMNS = ["instance", *NUMBERS[:2], "solver", "status", *NUMBERS[2:]]
CONTRADICTED = "contradicts the reference"


def _status(run: RunSpec, result: dict[str, Any]) -> str:
    reference = None if run.data_seed else frozen.references().get(run.problem)
    certificate = result["objective"], result["gap"]
    if reference and None not in certificate and not reference.admits(*certificate):
        return CONTRADICTED
    return str(result["status"])


def _row(run: RunSpec, result: dict[str, Any]) -> dict[str, Any]:
    [(metric, bound)] = run.target.bounds.items()
    # A run that was killed has only its trace.
    values = [each.get(metric) for each in [result, *result["trace"]]]
    return {
        "instance": run.problem,
        "eta": run.eta,
        "bound": bound,
        "solver": run.solver,
        "status": _status(run, result),
        "passes": result["passes"],
        "seconds": result["seconds"],
        "spread": timings.spread(result.get("timings") or ()),
        "reached": min((value for value in values if value is not None), default=None),
        "message": result["message"],
        "caveats": caveats.joined(result.get("caveats") or ()),
    }


def of_runs(
    runs: Sequence[RunSpec], records: Sequence[Record], more_rows: Sequence[dict[str, Any]] = ()
) -> pd.DataFrame:
    stored = by_run(records)
    rows = [*(_row(run, stored[run.id]["result"]) for run in runs), *more_rows]
    table = pd.DataFrame(
        [{"caveats": ""} | x for x in rows], columns=[*COLUMNS, "message", "caveats"]
    )
    return table.astype(dict.fromkeys(NUMBERS, float))


def published(name: str = "suite") -> pd.DataFrame:
    """Returns the published runs of the "suite" or of the "map"."""
    return pd.read_csv(PUBLISHED / f"{name}.csv", dtype=dict.fromkeys(NUMBERS, float))


@functools.cache
def published_setup() -> dict[str, Any]:
    return dict(json.loads((PUBLISHED / "setup.json").read_bytes()))
