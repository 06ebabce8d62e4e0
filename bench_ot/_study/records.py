"""One run as data. docs/studies.md describes the format."""

import base64
import dataclasses
import datetime
from typing import Any

import numpy as np

from bench_ot._data.images import resized
from bench_ot._engine.outcome import Facts, Outcome
from bench_ot._geometry.protocols import OnGrid
from bench_ot._problems.free import FreeFormulation
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._solvers import registry
from bench_ot._study import provenance
from bench_ot._study.spec import RunSpec
from bench_ot._support.arrays import Floats
from bench_ot._support.files import plain

Record = dict[str, Any]

# Version 2 is written only for a run whose target is an error or a suboptimality.
FORMAT, FORMAT_VERSION = "bench_ot.record", 2
POINT_CELLS = 40
LOST_IN_0_1_0 = "KilledWorker:"  # how that release marked such a record
MOST_INPUTS, LONGEST_SIDE, LONGEST_CURVE = 12, 128, 2048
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


def _drawable(problem: Problem, masses: Floats) -> Floats:
    """A measure as a curve or a picture of modest size. A volume is seen along its first axis."""
    geometry = formulation_of(problem).geometry
    shape = geometry.sides if isinstance(geometry, OnGrid) else (masses.size,)
    image = masses.reshape(shape).sum(axis=tuple(range(max(len(shape) - 2, 0))))
    shrink = min(1.0, (LONGEST_CURVE if image.ndim == 1 else LONGEST_SIDE) / max(image.shape))
    return resized(image, tuple(max(round(side * shrink), 1) for side in image.shape))


def _drawable_points(points: Floats, masses: Floats) -> Floats:
    """Their mass in the cells of a square, or of a line, about their first two coordinates."""
    seen = points[:, :2] - (points[:, :2].min(axis=0) + points[:, :2].max(axis=0)) / 2
    seen /= np.abs(seen).max() or 1.0
    image = np.histogramdd(seen, POINT_CELLS, [(-1, 1)] * seen.shape[1], weights=masses)[0]
    return image.T[::-1] if image.ndim == 2 else image


def drawable_inputs(problem: Problem) -> list[Floats]:
    formulation = formulation_of(problem)
    if isinstance(formulation, FreeFormulation):
        return list(map(_drawable_points, formulation.clouds[:MOST_INPUTS], formulation.measures))
    return [_drawable(problem, masses) for masses in formulation.given_masses[:MOST_INPUTS]]


def drawable_barycenter(outcome: Outcome) -> Floats | None:
    if (masses := outcome.barycenter) is None:
        return None
    support = outcome.score.formulation.support if outcome.score else None
    return (
        _drawable(outcome.problem, masses) if support is None else _drawable_points(support, masses)
    )


def pack(picture: Floats, dtype: str) -> dict[str, Any]:
    data = base64.b64encode(picture.astype(dtype).tobytes()).decode()
    return {"shape": picture.shape, "dtype": dtype, "base64": data}


def unpack(packed: dict[str, Any]) -> Floats:
    values = np.frombuffer(base64.b64decode(packed["base64"]), packed["dtype"]).astype(np.float64)
    return values.reshape(packed["shape"]) / values.sum()


def describe_problem(problem: Problem) -> dict[str, Any]:
    formulation = formulation_of(problem)
    n, k = formulation.geometry.shape
    pictures = drawable_inputs(problem) if formulation.has_barycenter else []
    return {
        "fingerprint": formulation.fingerprint(),
        "kind": formulation.kind,
        "description": repr(problem),
        "m": len(formulation.measures),
        "n": n,
        "k": k,
        "eta": problem.eta,
        "inputs": [pack(np.round(255 * picture / picture.max()), "u1") for picture in pictures],
    }


def was_lost(record: Record) -> bool:
    """Whether its worker died under it. That says nothing of the run, which is made again."""
    return bool(record.get("lost") or record["result"]["message"].startswith(LOST_IN_0_1_0))


def failure(run: RunSpec, status: str, message: str) -> dict[str, Any]:
    """The result of a run that left none."""
    solver = registry.resolve(run.solver)
    label, options = registry.label_of(solver), registry.options_of(solver)
    facts = Facts(label, options, run.target, run.seed, run.threads, status, message)
    measures = dict.fromkeys(["objective", "residual", "gap", "error", "barycenter"])
    return facts.stored() | measures | {"target": ""}  # the table's measure was never settled


def assemble(run: RunSpec, parts: dict[str, Any], neighbours: int) -> Record:
    """`parts` holds the environment, the problem and the result."""
    version = FORMAT_VERSION if run.target.needs_reference else 1
    header = {"format": FORMAT, "format_version": version, "id": run.id}
    finished = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
    details = {"finished": finished, "neighbours": neighbours, "run": dataclasses.asdict(run)}
    return plain(header | details | parts)
