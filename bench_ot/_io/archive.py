"""Results saved with their problem: an .npz of arrays and one JSON document, never a pickle."""

import json
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from bench_ot._engine import driver
from bench_ot._engine.accuracy import Accuracy
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome, RunInfo, Summary
from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Reference, Score
from bench_ot._engine.target import Target
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.cost import COSTS
from bench_ot._geometry.cost_function import CostFunction
from bench_ot._geometry.protocols import Embedded
from bench_ot._io import old_formats
from bench_ot._plans.mean import GibbsMean, GibbsTerm
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import Problem, formulation_of, stated
from bench_ot._solvers.core.iterate import Iterate, outer_member
from bench_ot._support import machine
from bench_ot._support.files import PathLike, atomic
from bench_ot._support.names import describe
from bench_ot._support.pairs import Pairs, Routed

FORMAT = "bench_ot.archive"
VERSION = 5


def _stored_score(score: Score) -> dict[str, Any]:
    """Stores its plans in one of three forms: Gibbs `terms`, sparse `entries` or dense `plans`."""
    iterate = score.iterate
    forms: dict[str, list[Any]] = {"terms": [], "entries": [], "plans": []}
    if isinstance(plans := iterate.plans, GibbsMean):
        forms["terms"] = [{**vars(term)} for term in plans.terms[: plans.count]]
    elif plans and isinstance(plans[0], Pairs):
        forms["entries"] = [[*x, x.parents] if isinstance(x, Routed) else x for x in plans]
    elif plans:
        forms["plans"] = list(plans)
    outer = score.formulation.outer
    return {
        "eta": score.eta,
        "residual": score.residual,
        "objective": score.objective,
        "potentials": iterate.potentials,
        "barycenter": iterate.barycenter,
        "outer": outer and outer.value,
        **forms,
    }


def as_document(
    problem: Problem, outcomes: Sequence[Outcome], is_comparison: bool
) -> dict[str, Any]:
    formulation = formulation_of(problem)
    # The reference is stored only if a metric depends on it.
    scores = [outcome.score for outcome in outcomes if outcome.score]
    uses_reference = is_comparison or outcomes[0].info.target.needs_reference
    needs_reference = [s for s in scores if uses_reference or s.iterate.potentials is None]
    reference = needs_reference[0].reference() if needs_reference else None
    # If a kind builds its own cost, its arguments determine the offsets too, so neither is stored.
    cost = formulation.geometry.stored() if formulation.takes_cost else None
    offsets, rows = cost and formulation.reduced.offsets, formulation.reduced.rows
    return {
        "format": FORMAT,
        "format_version": VERSION,
        "is_comparison": is_comparison,
        "problem": {"kind": formulation.kind, "eta": problem.eta, **formulation.arguments()},
        "cost": cost,
        "offsets": offsets and {"rows": offsets.rows, "columns": offsets.columns},
        "rows": rows if (rows[1:] < rows[:-1]).any() else None,
        "columns": formulation.reduced.columns,
        "reference": reference and {**vars(reference)},
        "results": [
            {
                "facts": outcome.info.stored(),
                "score": outcome.score and _stored_score(outcome.score),
                "summary": outcome.summary,
                "is_refined": outcome.accuracy is not None,
            }
            for outcome in outcomes
        ],
    }


def _refuse_code(geometry: Geometry) -> None:
    if isinstance(geometry, Embedded) and isinstance(geometry.metric, CostFunction):
        raise ValueError(
            f"an archive never holds code, and this cost is the function {geometry.metric.name}. "
            "Instead keep the potentials, by np.save(path, result.potentials), and give them to "
            "solve as init=; or solve on the matrix, cost.block(0, len(cost.x)), and save that "
            "result; or use a metric's name, with power= and period="
        )


def save(
    path: PathLike, problem: Problem, outcomes: Sequence[Outcome], is_comparison: bool = False
) -> None:
    arrays: dict[str, Any] = {}
    _refuse_code(formulation_of(problem).geometry.of_input(0))

    def stash(array: Any) -> dict[str, str]:
        arrays[name := f"array_{len(arrays)}"] = array
        return {"npy": name}

    document = as_document(problem, outcomes, is_comparison)
    arrays["document"] = np.frombuffer(json.dumps(document, default=stash).encode(), np.uint8)
    with atomic(path) as file:
        np.savez(file, **arrays)


def _restored_entries(rows: Any, columns: Any, masses: Any, parents: Any = None) -> Pairs:
    plan = Pairs(rows.astype(np.intp), columns.astype(np.intp), masses)
    return plan if parents is None else Routed.along(parents.astype(np.intp), plan)


def _restored_score(
    formulation: Formulation,
    stored: dict[str, Any],
    reference: Callable[[], Reference | None],
    target: Target,
) -> Score:
    plans = stored["plans"] or None
    if terms := stored["terms"]:
        plans = GibbsMean([GibbsTerm(**term) for term in terms], len(terms))
    if entries := stored["entries"]:
        plans = [_restored_entries(*each) for each in entries]
    outer = outer_member(formulation, stored["outer"])
    iterate = Iterate(
        potentials=stored["potentials"], plans=plans, barycenter=stored["barycenter"], **outer
    )
    eta = stored["eta"]
    score = Referee(formulation, eta, 1, reference, target.allowed_error(eta)).score(iterate)
    # The stored values are kept, since another SIMD path would change their last digits.
    score.residual, score.objective = stored["residual"], stored["objective"]
    return score


def restore(document: dict[str, Any]) -> tuple[Problem, list[Outcome], bool]:
    cost = document["cost"] and COSTS[document["cost"].pop("kind")](**document["cost"])
    problem = stated(document["problem"].pop("kind"), cost, document["problem"])
    formulation = formulation_of(problem)
    formulation.adopt_order(document["rows"], document["columns"])
    old_formats.adopt_offsets(document, formulation)
    reference = driver.lazy_reference(problem, Goal.of(problem), 1)
    if known := document["reference"]:
        reference = partial(Reference, **known)
    outcomes = []
    for stored in document["results"]:
        info, score = RunInfo.from_stored(stored["facts"]), stored["score"]
        score = score and _restored_score(formulation, score, reference, info.target)
        summary = stored["summary"] and Summary(*stored["summary"])
        accuracy = Accuracy.at(info.target.tol or 0.0) if stored["is_refined"] else None
        outcomes.append(Outcome(problem, info, score, summary=summary, accuracy=accuracy))
    return problem, outcomes, document["is_comparison"]


def _document(file: IO[bytes]) -> dict[str, Any]:
    with zipfile.ZipFile(file) as members:
        size = sum(member.file_size for member in members.infolist())
        machine.require_memory(2.0 * size, "loading it", "use a larger machine")

        def array(name: str) -> Any:
            with members.open(f"{name}.npy") as member:
                values = np.lib.format.read_array(member, allow_pickle=False)
                # Only reading to the end compares the checksum.
                if member.read():
                    raise ValueError(f"{name} is longer than its header says")
            return values

        document = json.loads(
            array("document").tobytes(),
            object_hook=lambda item: array(item["npy"]) if list(item) == ["npy"] else item,
        )
    if document["format"] != FORMAT:
        raise ValueError(f"its format is {document['format']!r}")
    if document["format_version"] not in range(1, VERSION + 1):
        raise ValueError(f"its format version is {document['format_version']}; upgrade bench_ot")
    old_formats.upgrade_archive(document)
    return document


def load(path: PathLike) -> tuple[Problem, list[Outcome], bool]:
    """The problem, its results, and whether they were a comparison."""
    with Path(path).open("rb") as file:
        try:
            return restore(_document(file))
        except Exception as error:  # a damaged ZIP file can raise nearly anything
            complaint = f"{path} cannot be read as a saved result: {describe(error)}"
            raise ValueError(complaint) from error
