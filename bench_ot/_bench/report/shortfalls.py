"""The runs that did not reach their target: what a miss was given, and how far it got."""

import math
from collections.abc import Mapping
from typing import Any

from bench_ot._bench.report.tables import cell
from bench_ot._engine.caveats import SELF_REPORTED

COLUMNS = ["status", "reached", "spent", "budget", "message"]


def _work(passes: float | None, seconds: float | None, word: str) -> str:
    known = [(passes, "passes"), (seconds, "s")]
    return word.join(f"{cell(float(x))} {unit}" for x, unit in known if x and math.isfinite(x))


def row(
    result: Mapping[str, Any], measures: list[str], budget: tuple[float | None, float | None] | None
) -> dict[str, Any]:
    """For a record's `result`. A run that was killed has its trace alone."""
    said = {"status": result["status"], "message": result["message"]}
    if result["status"] == "declined":
        return dict.fromkeys(COLUMNS) | said
    reached = []
    for measure in measures:
        traced = (point[measure] for point in result["trace"] if point.get(measure) is not None)
        value = min(traced, default=None) if result.get(measure) is None else result[measure]
        reached += [f"{measure} {value:.3g}"] if value is not None else []
    spent = _work(result["passes"], result["seconds"], " in ")
    found = {
        "reached": ", ".join(reached) or "nothing measured",
        "spent": spent + f" ({SELF_REPORTED})" * (SELF_REPORTED in (result.get("caveats") or ()))
        or None,
        "budget": _work(*budget, " or ") if budget else "not stored",
    }
    return {name: (said | found)[name] for name in COLUMNS}


def sentence(missed: int, declined: int) -> str:
    misses = {0: "No run missed its target.", 1: "1 run missed its target."}
    text = misses.get(missed, f"{missed} runs missed their target.")
    were = "1 run was" if declined == 1 else f"{declined} runs were"
    return text + f" {were} declined: the solver does not take the problem." * bool(declined)
