"""The commands that work on a folder of records: run, report and reproduce.

They import what they need when called, to keep the other commands quick to start.
"""

from argparse import Namespace

from bench_ot.cli import _output


def run(options: Namespace) -> int:
    """Make a study's runs, one record each. The same command resumes."""
    from bench_ot._bench.study import runner, spec, store

    with _output.deferred_notes():
        runs = spec.read(options.study)
    if options.dry_run:
        done = store.finished_runs(options.out)
        for planned in runs:
            print(planned.describe() + (" (done)" if planned.id in done else ""))
        print(f"{len(runs)} runs")
        return 0
    made = runner.run_study(runs, options.out, options.workers, options.scheduler)
    print(f"{made} runs made, {len(runs) - made} found done; next: bench-ot report {options.out}")
    return 0


def report(options: Namespace) -> int:
    """Rebuild the page, figures and tables of a study, or of `reproduce`, from its records."""
    from bench_ot._bench.paper import experiments, publication
    from bench_ot._bench.report import study
    from bench_ot._bench.report.options import PageOptions
    from bench_ot._bench.study import analysis, store

    labels = dict(options.label or [])
    page_options = PageOptions(
        options.title, options.figure_titles, labels, options.figure_size, options.solvers
    )
    records, complaints = store.read_all(options.folder)
    for complaint in complaints:
        _output.say("warning", complaint)
    # Claims cannot be judged on several set-ups, so such a folder gets a study's page.
    if len(analysis.setups(records)) == 1 and (schedule := experiments.schedule_of(records)):
        claims = publication.write(options.folder, schedule, page_options, complaints)
        print(claims.splitlines()[-1])
    else:
        print(study.write(options.folder, records, complaints, page_options))
    print(f"wrote {options.folder / 'report.html'}")
    return 0


def reproduce(options: Namespace) -> int:
    """Run the experiments of the PDASGD-BC paper, and judge its claims."""
    from bench_ot._bench.families import dotmark
    from bench_ot._bench.paper import experiments, publication
    from bench_ot._bench.study import runner

    names = experiments.chosen(options.experiments)
    folder = dotmark.download() if options.download and not options.dotmark else None
    if options.dotmark:
        folder = dotmark.locate(str(options.dotmark))  # a folder that was named must be right
    schedule = experiments.schedule(names, options.quick, folder)
    runner.run_study(schedule.runs, options.out, options.workers, options.scheduler)
    print(publication.write(options.out, schedule))
    print(f"wrote {options.out / 'report.html'}")
    return 0
