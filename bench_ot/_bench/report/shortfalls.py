"""Describes the runs that did not reach their target: their budget, and how far they got."""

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
    result: Mapping[str, Any], metrics: list[str], budget: tuple[float | None, float | None] | None
) -> dict[str, Any]:
    """Describes a record's `result`. For a run that was killed, the metrics come from its trace."""
    ending = {"status": result["status"], "message": result["message"]}
    if result["status"] == "declined":
        return dict.fromkeys(COLUMNS) | ending
    reached = []
    for metric in metrics:
        traced = (each[metric] for each in result["trace"] if each.get(metric) is not None)
        value = min(traced, default=None) if result.get(metric) is None else result[metric]
        reached += [f"{metric} {value:.3g}"] if value is not None else []
    spent = _work(result["passes"], result["seconds"], " in ")
    if SELF_REPORTED in (result.get("caveats") or ()):
        spent += f" ({SELF_REPORTED})"
    found = {
        "reached": ", ".join(reached) or "nothing measured",
        "spent": spent or None,
        "budget": _work(*budget, " or ") if budget else "not stored",
    }
    return {name: (ending | found)[name] for name in COLUMNS}


def sentence(missed: int, declined: int) -> str:
    misses = {0: "No run missed its target.", 1: "1 run missed its target."}
    text = misses.get(missed, f"{missed} runs missed their target.")
    were = "1 run was" if declined == 1 else f"{declined} runs were"
    return text + f" {were} declined: the solver does not take the problem." * bool(declined)
