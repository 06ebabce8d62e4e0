"""Results saved with their problem: an .npz of arrays and one JSON document, never a pickle."""

import dataclasses
import json
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._engine.referee import Referee, Reference, Score
from bench_ot._engine.result import Facts, Result
from bench_ot._geometry.cloud import PointCloud
from bench_ot._geometry.dense import Dense
from bench_ot._geometry.grid import Grid
from bench_ot._problems.problem import Barycenter, DebiasedBarycenter, Problem, Transport
from bench_ot._solvers.core.iterate import GibbsMean, GibbsTerm, Iterate
from bench_ot._support import machine
from bench_ot._support.files import PathLike, atomic, plain
from bench_ot._support.names import describe

FORMAT, FORMAT_VERSION = "bench_ot.archive", 1
COSTS = {kind.__name__: kind for kind in (Dense, Grid, PointCloud)}
PROBLEMS = {kind._kind: kind for kind in (Transport, Barycenter, DebiasedBarycenter)}


def _stored_score(score: Score) -> dict[str, Any]:
    iterate = score.iterate
    plans, terms = iterate.plans, None
    if isinstance(plans, GibbsMean):
        terms = [vars(term) for term in plans.terms[: plans.count]]
        plans = None
    measures = {"residual": score.residual, "objective": score.objective}
    arrays = {"potentials": iterate.potentials, "plans": plans, "barycenter": iterate.barycenter}
    return {"eta": score.task.eta, "terms": terms, **measures, **arrays}


def as_document(problem: Problem, results: Sequence[Result], is_comparison: bool) -> dict[str, Any]:
    # The reference is stored only if a measure rests on it.
    scores = [result._score for result in results if result._score]
    needs_reference = [s for s in scores if is_comparison or s.iterate.potentials is None]
    reference = needs_reference[0].reference() if needs_reference else None
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "is_comparison": is_comparison,
        "problem": {"kind": problem._kind, "eta": problem.eta, **problem._arguments()},
        "cost": problem.cost._description(),
        "columns": problem._reduced.columns,
        "reference": reference and vars(reference),
        "results": [
            {
                "facts": plain(dataclasses.asdict(result._facts)),
                "score": result._score and _stored_score(result._score),
            }
            for result in results
        ],
    }


def save(
    path: PathLike, problem: Problem, results: Sequence[Result], is_comparison: bool = False
) -> None:
    arrays: dict[str, Any] = {}

    def stash(array: Any) -> dict[str, str]:
        arrays[name := f"array_{len(arrays)}"] = array
        return {"npy": name}

    document = as_document(problem, results, is_comparison)
    arrays["document"] = np.frombuffer(json.dumps(document, default=stash).encode(), np.uint8)
    with atomic(path) as file:
        np.savez(file, **arrays)


def _restored_score(problem: Problem, stored: dict[str, Any], reference: Reference | None) -> Score:
    plans = stored["plans"]
    if stored["terms"]:
        plans = GibbsMean([GibbsTerm(**term) for term in stored["terms"]], len(stored["terms"]))
    iterate = Iterate(potentials=stored["potentials"], plans=plans, barycenter=stored["barycenter"])
    score = Referee(problem, stored["eta"], 1, lambda: reference).score(iterate)
    # As measured then: another vector path would change their last digits.
    score.residual, score.objective = stored["residual"], stored["objective"]
    return score


def restore(document: dict[str, Any]) -> tuple[Problem, list[Result], bool]:
    cost = COSTS[document["cost"].pop("kind")](**document["cost"])
    problem = PROBLEMS[document["problem"].pop("kind")](cost=cost, **document["problem"])
    if not np.array_equal(np.sort(document["columns"]), problem._columns):
        raise ValueError("its columns do not match its problem")
    problem._stored_order = document["columns"]
    reference = document["reference"] and Reference(**document["reference"])
    results = [
        Result(
            problem,
            Facts.from_dict(stored["facts"]),
            stored["score"] and _restored_score(problem, stored["score"], reference),
        )
        for stored in document["results"]
    ]
    return problem, results, document["is_comparison"]


def restore_result(document: dict[str, Any]) -> Result:
    return restore(document)[1][0]


def load(path: PathLike) -> tuple[Problem, list[Result], bool]:
    """The problem, its results, and whether they were a comparison."""
    try:
        with (
            Path(path).open("rb") as file,
            np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays,
        ):
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            machine.require_memory(2.0 * size, "loading it", "use a larger machine")
            document = json.loads(
                arrays["document"].tobytes(),
                object_hook=lambda item: arrays[item["npy"]] if list(item) == ["npy"] else item,
            )
        if (document["format"], document["format_version"]) != (FORMAT, FORMAT_VERSION):
            raise ValueError(
                f"its format version is {document['format_version']}; upgrade bench_ot"
            )
        return restore(document)
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} cannot be read as a saved result: {describe(error)}") from error
