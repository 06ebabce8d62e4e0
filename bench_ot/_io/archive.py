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
from bench_ot._geometry.cost import COSTS
from bench_ot._geometry.offsets import Offsets
from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._plans.mean import GibbsMean, GibbsTerm
from bench_ot._plans.sparse import SparsePlans
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.problem import Problem, formulation_of, stated
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support import machine
from bench_ot._support.arrays import Floats
from bench_ot._support.files import PathLike, atomic
from bench_ot._support.names import describe
from bench_ot._support.pairs import Pairs

FORMAT = "bench_ot.archive"
# Version 2 adds "offsets", which its iterates and its reference leave out of the cost. Version 3
# adds sparse costs, "entries" for sparse plans, and "rows" if those were reordered. Version 4
# adds a free "support", which has no stored cost. Each is written only when it is needed, so that
# release 0.1.0 reads the rest. Any may hold a result's "summary", and "is_refined" if its readings
# are refined as they are made; a reader can do without both.
VERSIONS = (1, 2, 3, 4)


def _stored_score(score: Score) -> dict[str, Any]:
    iterate = score.iterate
    plans, terms = iterate.plans, None
    if isinstance(plans, GibbsMean):
        terms = [vars(term) for term in plans.terms[: plans.count]]
        plans = None
    listed = {}
    if plans and isinstance(plans[0], Pairs):
        listed, plans = {"entries": [list(pairs) for pairs in plans]}, None
    measures = {"residual": score.residual, "objective": score.objective}
    arrays = {"potentials": iterate.potentials, "plans": plans, "barycenter": iterate.barycenter}
    if iterate.support is not None:
        arrays["support"] = iterate.support
    return {"eta": score.eta, "terms": terms, **listed, **measures, **arrays}


def as_document(
    problem: Problem, outcomes: Sequence[Outcome], is_comparison: bool
) -> dict[str, Any]:
    formulation = formulation_of(problem)
    # The reference is stored only if a measure rests on it.
    scores = [outcome.score for outcome in outcomes if outcome.score]
    is_measured = is_comparison or outcomes[0].info.target.needs_reference
    needs_reference = [s for s in scores if is_measured or s.iterate.potentials is None]
    reference = needs_reference[0].reference() if needs_reference else None
    is_free = not formulation.takes_cost
    offsets = None if is_free else formulation.reduced.offsets
    rows = formulation.reduced.rows
    is_reordered = (rows[1:] < rows[:-1]).any()
    is_sparse = isinstance(formulation.geometry, HasSparseRows) or any(
        isinstance(score.plans, SparsePlans) for score in scores
    )
    return {
        "format": FORMAT,
        "format_version": 4 if is_free else 3 if is_sparse or is_reordered else 2 if offsets else 1,
        **({"offsets": {"rows": offsets.rows, "columns": offsets.columns}} if offsets else {}),
        "is_comparison": is_comparison,
        "problem": {"kind": formulation.kind, "eta": problem.eta, **formulation.arguments()},
        "cost": None if is_free else formulation.geometry.stored(),
        **({"rows": rows} if is_reordered else {}),
        "columns": formulation.reduced.columns,
        "reference": reference and vars(reference),
        "results": [
            {
                "facts": outcome.info.stored(),
                "score": outcome.score and _stored_score(outcome.score),
                **({"summary": list(outcome.summary)} if outcome.summary else {}),
                **({"is_refined": True} if outcome.accuracy else {}),
            }
            for outcome in outcomes
        ],
    }


def save(
    path: PathLike, problem: Problem, outcomes: Sequence[Outcome], is_comparison: bool = False
) -> None:
    arrays: dict[str, Any] = {}

    def stash(array: Any) -> dict[str, str]:
        arrays[name := f"array_{len(arrays)}"] = array
        return {"npy": name}

    document = as_document(problem, outcomes, is_comparison)
    arrays["document"] = np.frombuffer(json.dumps(document, default=stash).encode(), np.uint8)
    with atomic(path) as file:
        np.savez(file, **arrays)


def _shift(formulation: Formulation, stored: dict[str, Any] | None) -> Offsets:
    """What the stored iterates leave out of the cost, less what we would leave out."""
    reduced = formulation.reduced
    none = Offsets(np.zeros((1, reduced.n)), np.zeros((1, reduced.k)))
    if not formulation.takes_cost:  # its iterates are always without them
        return none
    theirs, ours = Offsets(**stored) if stored else none, reduced.offsets or none
    return Offsets(theirs.rows - ours.rows, theirs.columns - ours.columns)


def _restored_term(shift: Offsets, weight: float, u: Any, v: Floats, eta: float) -> GibbsTerm:
    u = None if u is None else u + shift.rows / eta
    return GibbsTerm(weight, u, v + shift.columns / eta, eta)


def _restored_score(
    formulation: Formulation,
    stored: dict[str, Any],
    shift: Offsets,
    reference: Callable[[], Reference | None],
    target: Target,
) -> Score:
    g, plans = stored["potentials"], stored["plans"]
    if stored["terms"]:
        terms = [_restored_term(shift, **term) for term in stored["terms"]]
        plans = GibbsMean(terms, len(terms))
    if "entries" in stored:
        plans = [Pairs(i.astype(np.intp), j.astype(np.intp), x) for i, j, x in stored["entries"]]
    g = None if g is None else g + shift.columns
    iterate = Iterate(
        potentials=g, plans=plans, barycenter=stored["barycenter"], support=stored.get("support")
    )
    eta = stored["eta"]
    score = Referee(formulation, eta, 1, reference, target.allowed_error(eta)).score(iterate)
    # As measured then: another vector path would change their last digits.
    score.residual, score.objective = stored["residual"], stored["objective"]
    return score


def restore(document: dict[str, Any]) -> tuple[Problem, list[Outcome], bool]:
    cost = document["cost"] and COSTS[document["cost"].pop("kind")](**document["cost"])
    problem = stated(document["problem"].pop("kind"), cost, document["problem"])
    formulation = formulation_of(problem)
    formulation.adopt_order(document.get("rows"), document["columns"])
    shift = _shift(formulation, document.get("offsets"))
    reference = driver.lazy_reference(problem, Goal.of(problem), 1)
    if known := document["reference"]:
        lower_bound = known["lower_bound"] + formulation.offsets_value(shift)
        reference = partial(Reference, lower_bound, known["barycenter"])
    outcomes = []
    for stored in document["results"]:
        info, score = RunInfo.from_stored(stored["facts"]), stored["score"]
        score = score and _restored_score(formulation, score, shift, reference, info.target)
        summary = Summary(*stored["summary"]) if "summary" in stored else None
        accuracy = Accuracy.at(info.target.tol or 0.0) if "is_refined" in stored else None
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
    if document["format"] != FORMAT or document["format_version"] not in VERSIONS:
        raise ValueError(f"its format version is {document['format_version']}; upgrade bench_ot")
    return document


def load(path: PathLike) -> tuple[Problem, list[Outcome], bool]:
    """The problem, its results, and whether they were a comparison."""
    with Path(path).open("rb") as file:
        try:
            return restore(_document(file))
        except Exception as error:  # a damaged ZIP file can raise nearly anything
            complaint = f"{path} cannot be read as a saved result: {describe(error)}"
            raise ValueError(complaint) from error
