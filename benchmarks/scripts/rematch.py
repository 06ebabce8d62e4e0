"""Times `auto` against its fastest rivals, on the cases that it loses in the published records.

    python -m benchmarks.scripts.rematch [--all] [--seed N] [--publish] [words in cases' names ...]

It takes under a minute, where measuring all the records again takes over an hour.
"""

import argparse
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import bench_ot as bo
from bench_ot._bench.families.suite import frozen, instances
from bench_ot._bench.report.tables import cell
from bench_ot._bench.suite import scores
from bench_ot._bench.suite.schedule import ALLOWANCE, MAX_PASSES
from bench_ot._engine.target import TARGETS, Target
from bench_ot._support import host, machine
from benchmarks.scripts.manual import markdown, publish
from benchmarks.scripts.standings import LOSS, case_name, over_winner
from benchmarks.scripts.suite_map import solved_by_cell

RIVALS = 2
HEADER = ["where", "in the records", "fastest rival now", "its time, ms", "`auto`'s time / rival's"]


class Case(NamedTuple):
    name: str
    instance: instances.Instance
    rivals: list[str]
    recorded: float  # auto's time over the winner's


def cases() -> Iterator[Case]:
    for records in "suite", "map":
        for (name, eta, bound), solved in solved_by_cell(scores.published(records)).items():
            instance = instances.find(name)
            if records == "map":
                instance = dataclasses.replace(instance, eta=eta, target=Target(bound))
            rivals = [solver for solver in solved["solver"] if solver != "auto"][:RIVALS]
            yield Case(case_name(name, eta, bound), instance, rivals, over_winner(solved))


def measured(case: Case, seed: int) -> dict[str, float]:
    """Returns the seconds of `auto` and of each rival, which are infinite for a miss."""
    instance = case.instance
    problem = frozen.suite(instance.name, instance.eta, seed)
    target = {name: getattr(instance.target, name) for name in TARGETS}
    limits = {"max_passes": MAX_PASSES, "max_seconds": ALLOWANCE, "threads": 1}
    solvers = ["auto", *case.rivals]
    results = bo.compare(problem, solvers, **target, **limits, progress=False).results
    pairs = zip(solvers, results, strict=True)
    return {solver: result.seconds if result.converged else math.inf for solver, result in pairs}


def row(case: Case, seconds: dict[str, float]) -> list[str]:
    rival = min(case.rivals, key=seconds.__getitem__)
    figures = 1e3 * seconds[rival], seconds["auto"] / seconds[rival]
    return [case.name, cell(case.recorded), f"`{rival}`", *map(cell, figures)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--all", action="store_true", help="also the cases that it does not lose")
    parser.add_argument("--seed", type=int, default=0, help="any but 0 draws fresh instances")
    parser.add_argument("--publish", action="store_true", help="write it to docs/standings.md")
    options = parser.parse_args()
    if options.publish and (options.words or options.all or options.seed):
        parser.error("--publish takes no other argument")
    host.own_process()
    rows = [
        row(case, measured(case, options.seed))
        for case in cases()
        if case.rivals
        and (options.all or case.recorded > LOSS)
        and any(word in case.name for word in options.words or [""])
    ]
    text = f"Measured on {machine.cpu_name()}, on one thread.\n\n{markdown(HEADER, rows)}"
    print(text)
    if options.publish:
        publish("standings.md", "rematch", text)


if __name__ == "__main__":
    main()
