"""One run as data. docs/studies.md describes the format."""

import dataclasses
import datetime
from typing import Any

from bench_ot._bench.study import provenance, sketches
from bench_ot._bench.study.spec import RunSpec
from bench_ot._engine.outcome import RunInfo
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._support.files import plain

Record = dict[str, Any]

# Version 2 is written only for a run whose target is an error or a suboptimality.
FORMAT, FORMAT_VERSION = "bench_ot.record", 2
LOST_IN_0_1_0 = "KilledWorker:"  # how that release marked such a record
NUMBER, MAYBE = (int, float), (int, float, type(None))
SCHEMA: dict[str, Any] = {
    "id": str,
    "finished": str,
    "neighbours": int,
    "run": {"problem": str, "size": MAYBE, "eta": MAYBE, "data_seed": int, "seed": int}
    | {"tol": MAYBE, "gap": MAYBE, "code": {"solver": str, "data": str}},
    "environment": dict.fromkeys(provenance.DECISIVE, (str, int)),
    "problem": (dict, type(None)),
    "result": {"solver": str, "status": str, "message": str, "seconds": NUMBER, "trace": list}
    | dict.fromkeys(["passes", "objective", "residual", "gap", "error"], MAYBE),
}
CHECKPOINT = {"seconds": NUMBER} | dict.fromkeys(["passes", "residual", "gap", "error"], MAYBE)
PROBLEM = {"fingerprint": str, "kind": str, "m": int, "n": int, "k": int, "eta": NUMBER}


class NewerFormat(ValueError):
    pass


def _conform(value: Any, schema: Any, name: str) -> None:
    if not isinstance(value, dict if isinstance(schema, dict) else schema):
        raise ValueError(f"{name} has the wrong type")
    for key in schema if isinstance(schema, dict) else ():
        if key not in value:
            raise ValueError(f"{name} lacks {key}")
        _conform(value[key], schema[key], key)


def validate(record: Any) -> None:
    _conform(record, {"format": str, "format_version": int}, "the record")
    if record["format_version"] > FORMAT_VERSION:
        raise NewerFormat(f"its format version is {record['format_version']}; upgrade bench_ot")
    _conform(record, SCHEMA, "the record")
    if record["problem"] is not None:
        _conform(record["problem"], PROBLEM, "problem")
    for point in record["result"]["trace"]:
        _conform(point, CHECKPOINT, "a checkpoint")


def describe_problem(problem: Problem) -> dict[str, Any]:
    formulation = formulation_of(problem)
    n, k = formulation.geometry.shape
    return {
        "fingerprint": formulation.fingerprint(),
        "kind": formulation.kind,
        "description": repr(problem),
        "m": len(formulation.measures),
        "n": n,
        "k": k,
        "eta": problem.eta,
        **sketches.of_problem(problem),
    }


def was_lost(record: Record) -> bool:
    """Whether its worker died under it. That says nothing of the run, which is made again."""
    return bool(record.get("lost") or record["result"]["message"].startswith(LOST_IN_0_1_0))


def failure(run: RunSpec, status: str, message: str) -> dict[str, Any]:
    """The result of a run that left none."""
    solver = registry.resolve(run.solver)
    label, options = registry.label_of(solver), registry.options_of(solver)
    facts = RunInfo(label, options, run.target, run.seed, run.threads, status, message)
    measures = dict.fromkeys(["objective", "residual", "gap", "error", "barycenter"])
    return facts.stored() | measures | {"target": ""}  # the table's measure was never settled


def assemble(run: RunSpec, parts: dict[str, Any], neighbours: int) -> Record:
    """`parts` holds the environment, the problem and the result."""
    version = FORMAT_VERSION if run.target.needs_reference else 1
    header = {"format": FORMAT, "format_version": version, "id": run.id}
    finished = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
    details = {"finished": finished, "neighbours": neighbours, "run": dataclasses.asdict(run)}
    return plain(header | details | parts)
