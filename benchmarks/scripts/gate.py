"""CI's gate on work: `make gate` checks it, and `make baseline` rewrites the baseline.

Passes depend on the code alone, so this holds on a noisy machine, where seconds would not.
"""

import json
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

from bench_ot import ConvergenceWarning
from bench_ot._batch import pairs
from bench_ot._kernels import simd
from bench_ot._solvers.core import small
from benchmarks import many
from benchmarks.cases import (
    GATE_SIZES,
    HARDER,
    HARDER_EPSILON,
    USUAL_EPSILON,
    WITHOUT_PASSES,
    cases,
    harder,
)

BASELINE = Path(__file__).parents[1] / "baseline.json"
ALLOWED_RISE = 1.10
Work = Mapping[str, float | None]  # None: the target was missed


def _passes_of(call: Callable[[], Any]) -> float | None:
    """Of all the problems that a call solves. A matrix has none, so they are overheard."""
    solved, solve = [], pairs.Solved.__init__

    def noting(self: pairs.Solved, *arguments: Any) -> None:
        solve(self, *arguments)
        solved.append(self.verdicts[:, small.PASSES].sum())

    with mock.patch.object(pairs.Solved, "__init__", noting), warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            answer = call()
        except ConvergenceWarning:
            return None
    return float(f"{sum(solved or [result.passes for result in answer]):.4g}")


def measure() -> dict[str, float | None]:
    entries = {
        f"{case.solver} on {case.kind}, n = {size}": (case, case.problem(size), USUAL_EPSILON)
        for case in cases().values()
        for size in GATE_SIZES
        if case.solver not in WITHOUT_PASSES
    }
    entries |= {name: (*harder(name), HARDER_EPSILON) for name in HARDER}
    work: dict[str, float | None] = {}
    for name, (case, problem, epsilon) in entries.items():
        try:
            work[name] = float(f"{case.passes(problem, epsilon):.4g}")
        except RuntimeError:
            work[name] = None
    return work | {name: _passes_of(make()) for name, make in many.WORK.items()}


def complaints(baseline: Work, now: Work) -> list[str]:
    found = [f"{name}: it is no longer measured" for name in baseline if name not in now]
    for name, passes in now.items():
        if passes is None:
            found.append(f"{name}: it missed its target")
        elif (before := baseline.get(name)) is None:
            found.append(f"{name}: it has no baseline; run `make baseline`")
        elif passes > ALLOWED_RISE * before:
            found.append(f"{name}: {passes:g} passes, up {passes / before - 1:.0%} from {before:g}")
    return found


def main(arguments: list[str]) -> int:
    if arguments == ["--update"]:
        work = measure()
        if missed := complaints(work, work):
            sys.exit("\n".join(missed))
        BASELINE.write_text(json.dumps(work, indent=1) + "\n")
        return 0
    baseline, failed = json.loads(BASELINE.read_text()), False
    for path in simd.available_paths():
        simd.use_path(path)
        found = complaints(baseline, measure())
        print(
            f"work gate, {path}: {len(found)} complaints on {len(baseline)} cases",
            *found,
            sep="\n  ",
        )
        failed = failed or bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
