"""The command `suite`. It imports what it needs when called, to keep the others quick to start."""

import os
from argparse import Namespace

from bench_ot.cli import _output


def _list(chosen: list[str]) -> None:
    from bench_ot._bench.families.suite import frozen, instances

    for instance in map(instances.find, chosen):
        line = f"{instance.name:<42} eta {instance.eta:<7g} {instance.target!s:<15}"
        if known := frozen.references().get(instance.name):
            line += f" {known.fingerprint}  optimum {known.value!r} +- {known.gap:g}"
        print(line.rstrip())


def suite(options: Namespace) -> int:
    """Run solvers on the standard suite, and rank them in each track. The same command resumes."""
    from bench_ot._bench.families import dotmark
    from bench_ot._bench.families.suite.instances import DOTMARK, TRACKS
    from bench_ot._bench.report import tables
    from bench_ot._bench.report.ownership import PAGE
    from bench_ot._bench.study import runner
    from bench_ot._bench.suite import schedule
    from bench_ot._bench.suite.evaluation import Evaluation
    from bench_ot._solvers import registry
    from bench_ot._support.arrays import integer, number

    with _output.deferred_notes():
        if options.dotmark:  # each run's process reads it
            os.environ["BENCH_OT_DOTMARK"] = str(dotmark.locate(str(options.dotmark)).absolute())
        tracks = [*(options.tracks or TRACKS), *[DOTMARK] * bool(options.dotmark)]
        chosen = schedule.chosen(tracks, options.quick)
        if options.list:
            _list([instance.name for instance in chosen])
            return 0
        if not (entrants := list(map(schedule.entrant, registry.split(options.solvers)))):
            raise ValueError("--solvers names no solver")
        seconds = schedule.ALLOWANCE if options.max_seconds is None else options.max_seconds
        seed = integer(options.seed, "--seed", minimum=0)
        evaluation = Evaluation(chosen, entrants, seed, number(seconds, "--max-seconds"))
    runs = evaluation.schedule.runs
    made = runner.run_study(runs, options.out, options.workers, options.scheduler)
    places, notes = evaluation.report(options.out)
    for note in notes:
        _output.say("note", note)
    print(f"{made} runs made, {len(runs) - made} found done; wrote {options.out / PAGE}")
    print(tables.as_text(places))
    return 0
