"""The record of one run, as it is stored. docs/studies.md describes the format."""

import dataclasses
import datetime
import json
from collections.abc import Iterable
from typing import Any

from bench_ot._bench.study import provenance, sketches, spec
from bench_ot._bench.study.spec import RunSpec
from bench_ot._engine.outcome import RunInfo
from bench_ot._io import old_formats
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._support.files import plain

Record = dict[str, Any]

FORMAT, FORMAT_VERSION = "bench_ot.record", 3
NUMBER, OPTIONAL_NUMBER = (int, float), (int, float, type(None))
# The fields that readers rely on, with their types.
SCHEMA: dict[str, Any] = {
    "id": str,
    "finished": str,
    "neighbours": int,
    "run": {"problem": str, "source": dict, "rivals": list, "data_seed": int, "seed": int}
    | {"code": {"solver": str, "data": str}}
    | dict.fromkeys(["size", "eta", "tol", "gap"], OPTIONAL_NUMBER),
    "environment": dict.fromkeys(provenance.SETUP_FIELDS, (str, int)),
    "problem": (dict, type(None)),
    "result": {"solver": str, "status": str, "message": str, "seconds": NUMBER, "trace": list}
    | dict.fromkeys(["passes", "objective", "residual", "gap", "error"], OPTIONAL_NUMBER)
    | {"barycenter": (dict, type(None))},
}
PROBLEM_SCHEMA: dict[str, Any] = {"fingerprint": str, "kind": str, "eta": NUMBER, "inputs": list}
PROBLEM_SCHEMA |= dict.fromkeys(["m", "n", "k"], int)
CHECKPOINT_SCHEMA: dict[str, Any] = {"seconds": NUMBER}
CHECKPOINT_SCHEMA |= dict.fromkeys(["passes", "residual", "gap", "error"], OPTIONAL_NUMBER)


class NewerFormat(ValueError):
    pass


def _check(value: Any, schema: Any, name: str) -> None:
    if not isinstance(value, dict if isinstance(schema, dict) else schema):
        raise ValueError(f"{name} has the wrong type")
    for key in schema if isinstance(schema, dict) else ():
        if key not in value:
            raise ValueError(f"{name} lacks {key}")
        _check(value[key], schema[key], key)


def parse(content: bytes) -> Record:
    """Returns a file's record in the current format. Raises ValueError if it is damaged."""
    record: Record = json.loads(content)
    _check(record, {"format": str, "format_version": int}, "the record")
    if record["format_version"] > FORMAT_VERSION:
        raise NewerFormat(f"its format version is {record['format_version']}; upgrade bench_ot")
    _check(record, SCHEMA, "the record")
    if record["problem"] is not None:
        _check(record["problem"], PROBLEM_SCHEMA, "problem")
    for checkpoint in record["result"]["trace"]:
        _check(checkpoint, CHECKPOINT_SCHEMA, "a checkpoint")
    old_formats.upgrade_record(record)
    return record


def by_run(records: Iterable[Record]) -> dict[str, Record]:
    """Indexes records by the `RunSpec.id` of the run that they describe.

    A record's stored `id` only names its file.
    """
    return {spec.run_id(record["run"]): record for record in records}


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


def failure(run: RunSpec, status: str, message: str) -> dict[str, Any]:
    """Returns the `result` field for a run that ended without reporting one."""
    solver = registry.resolve(run.solver)
    label, options = registry.label_of(solver), registry.options_of(solver)
    info = RunInfo(label, options, run.target, run.seed, run.threads, status, message)
    metrics = dict.fromkeys(["objective", "residual", "gap", "error", "barycenter"])
    # The target is left empty, since the run's rivals may have changed it to an error.
    return info.stored() | metrics | {"target": ""}


def assemble(run: RunSpec, parts: dict[str, Any], neighbours: int) -> Record:
    """Makes a record of `parts`, which holds the environment, the problem and the result."""
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "id": run.id}
    finished = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
    details = {"finished": finished, "neighbours": neighbours, "run": dataclasses.asdict(run)}
    return plain(header | details | parts)
