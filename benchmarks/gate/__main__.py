"""Fails if passes, times or peak memory have moved from the base commit's."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from bench_ot._kernels.core import simd
from benchmarks.gate import base, builds, comparisons, measures
from benchmarks.gate.comparisons import Finding
from benchmarks.workloads import KERNELS, MEMORY, TIMED

HEADER = "The last commit to change this file is the gate's base. `make baseline` rewrites it.\n"
ADVICE = f"If that is meant, run `make baseline` and commit {base.BASELINE}."


def _findings(folder: Path, parts: Sequence[str], only: str) -> Iterator[Finding]:
    best = simd.current_path()
    for path in simd.available_paths():
        # The portable path is slow to time, and is built from the same source.
        timed = TIMED if path == best else [] if path == "portable" else KERNELS
        for part, compare, names in [
            ("passes", comparisons.of_passes, measures.PASSES),
            ("time", comparisons.of_times, timed),
            ("memory", comparisons.of_memory, [measures.IMPORTING, *MEMORY] * (path == best)),
        ]:
            if chosen := [name for name in names if part in parts and only in name]:
                found = list(compare(partial(builds.started, folder, path), chosen))
                ratios = [each.after / each.before for each in found if each.before]
                spread = f"{min(ratios, default=0):.2f} to {max(ratios, default=0):.2f}"
                print(f"{part}, {path}: {len(found)} at {spread} of the base's", flush=True)
                yield from (replace(each, name=f"{each.name} [{path}]") for each in found)


def main(arguments: Sequence[str]) -> int:
    parts = ["passes", "time", "memory"]
    parser = argparse.ArgumentParser("python -m benchmarks.gate", description=__doc__)
    parser.add_argument("--base", help=f"a commit; by default the last to change {base.BASELINE}")
    parser.add_argument("--measures", nargs="+", choices=parts, default=parts)
    parser.add_argument("--only", default="", help="a part of the benchmarks' names")
    parser.add_argument("--accept", action="store_true", help="write what has moved in that file")
    options = parser.parse_args(arguments)
    if sys.platform != "linux":
        parser.error("the gate reads Linux's accounts of a process's waiting and memory")
    sha = base.commit(options.base)
    findings = list(_findings(base.built(sha), options.measures, options.only))
    if not findings:
        parser.error(f"no benchmark's name has {options.only!r} in it")
    complaints = [each for each in findings if each.is_complaint]
    report = "\n  ".join([f"Changes since {sha[:7]}: {len(complaints)}", *map(str, complaints)])
    print(report)
    if any(each.failure.startswith(builds.OURS) for each in complaints):
        return 1
    if options.accept:
        (base.ROOT / base.BASELINE).write_text(f"{HEADER}\n{report}\n")
    elif complaints:
        print(ADVICE)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
