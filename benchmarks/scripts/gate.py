"""CI's gate on work: `make gate` checks it, and `make baseline` rewrites the baseline.

Passes depend on the code alone, so this holds on a noisy machine, where seconds would not.
"""

import json
import sys
from collections.abc import Mapping
from pathlib import Path

import bench_ot as bo
from bench_ot._kernels import simd
from benchmarks.cases import SIZES, USUAL_EPSILON, Case, cases

BASELINE = Path(__file__).parents[1] / "baseline.json"
ALLOWED_RISE = 1.10
WITHOUT_PASSES = {"pot", "ott", "regot", "lp"}
# The regimes in which auto's parts and the tuned PDASGD-BC do their work.
HARDER = {
    "shapes:size=32,eta=5e-4,seed=3": ["auto"],
    "squares:size=16,eta=3e-4,metric=sqeuclidean,dense=true,seed=3": ["auto"],
    "shapes:size=16,eta=5e-3,seed=3": [
        "pdasgd-bc",
        "pdasgd-bc:steps=practised",
        "pdasgd-bc:steps=analysed",
    ],
}
Work = Mapping[str, float | None]  # None: the target was missed


def measure() -> dict[str, float | None]:
    entries = {
        f"{case.solver} on {case.kind}, n = {size}": (case, case.problem(size))
        for case in cases().values()
        for size in SIZES[1:3]
        if case.solver not in WITHOUT_PASSES
    }
    for family, solvers in HARDER.items():
        entries |= {
            f"{s} on {family}": (Case(s, "", False), bo.make_problem(family)) for s in solvers
        }
    work: dict[str, float | None] = {}
    for name, (case, problem) in entries.items():
        try:
            work[name] = round(case.passes(problem, USUAL_EPSILON), 1)
        except RuntimeError:
            work[name] = None
    return work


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
