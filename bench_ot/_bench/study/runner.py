"""Makes the runs that a study's folder lacks, here or on a Dask cluster."""

import collections
import dataclasses
import pickle
import threading
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

from bench_ot._bench.families import catalogue, synthetic
from bench_ot._bench.study import provenance, records, rematch, store
from bench_ot._bench.study.records import Record
from bench_ot._bench.study.spec import RunSpec
from bench_ot._bench.study.supervisor import Job, execute
from bench_ot._solvers import registry
from bench_ot._support import cluster, machine
from bench_ot._support.names import describe
from bench_ot._support.progress import progress_bar

Finished = Generator[tuple[Job, dict[str, Any]], None, None]


def _locally(planned: Sequence[Job], workers: int) -> Finished:
    fitting = max(1, machine.cores() // max(job.run.threads for job in planned))
    if workers > fitting and not planned[0].replays:
        warnings.warn(f"{machine.cores()} cores leave room for {fitting} workers", stacklevel=2)
    workers, stop = min(workers, fitting, len(planned)), threading.Event()
    pool = ThreadPoolExecutor(workers)
    try:
        jobs = (dataclasses.replace(job, neighbours=workers - 1) for job in planned)
        futures = {pool.submit(execute, job, stop.is_set): job for job in jobs}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _travelling(job: Job) -> Job:
    """Whatever comes from our disk is sent along: the users' solvers, and data from files."""
    run, solvers = job.run, {job.run.solver, *(each.solver for each, _ in job.replays)}
    sources = (provenance.source_of(type(registry.resolve(solver))) for solver in solvers)
    modules = {source.name: source.read_bytes() for source in sources if source}
    family = catalogue.find(run.source["family"])[0] if "family" in run.source else None
    is_generated = getattr(family, "__module__", "") == synthetic.__name__
    problem = None if is_generated else pickle.dumps(run.build())
    return dataclasses.replace(job, problem=problem, modules=modules)


def _never_ran(run: RunSpec, status: str, error: Exception) -> dict[str, Any]:
    environment = provenance.environment(run.threads)
    return {
        "environment": environment,
        "problem": None,
        "failure": (status, describe(error)),
        "trace": [],
    }


def _on_worker(job: Job) -> dict[str, Any]:
    """Dask lets a task run on when its client has left, and only marks it as cancelled."""
    worker = cluster.library().get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return execute(job, lambda: task.state == "cancelled")


def _on_dask(planned: Sequence[Job], address: str) -> Finished:
    distributed = cluster.library()
    with cluster.connected(address) as client:
        waiting, jobs = collections.deque(planned), dict[Any, Job]()
        in_flight = distributed.as_completed(loop=client.loop)
        while waiting or jobs:
            # Workers come and go, as under SLURM, so their slots are counted afresh.
            slots: collections.Counter[str] = collections.Counter()
            for worker, threads in client.nthreads().items():
                slots[worker.rpartition(":")[0]] += threads
            while waiting and len(jobs) < 2 * slots.total() + 2:
                neighbours = max(slots.values(), default=1) - 1
                job = dataclasses.replace(waiting.popleft(), neighbours=neighbours)
                try:
                    job = _travelling(job)
                except Exception as error:
                    yield job, _never_ran(job.run, "failed", error)
                    continue
                future = client.submit(_on_worker, job, pure=False)
                jobs[future] = job
                in_flight.add(future)
            if not jobs:
                return
            job = jobs.pop(future := next(in_flight))
            try:
                parts = future.result()
            except distributed.KilledWorker as error:
                parts = _never_ran(job.run, "crashed", error) | {"lost": True}
            except Exception as error:
                raise OSError(
                    f"the cluster failed, and the same command resumes: {describe(error)}"
                ) from error
            yield job, parts


def _record(job: Job, parts: dict[str, Any]) -> Record:
    if "failure" in parts:
        result = records.failure(job.run, *parts.pop("failure")) | {"trace": parts.pop("trace")}
        if result["status"] == "max_seconds":
            result["seconds"] = job.run.max_seconds
        elif result["trace"]:
            result |= {key: result["trace"][-1][key] for key in ("passes", "seconds")}
        parts["result"] = result
    if parts["result"]["message"].startswith("MemoryError"):
        parts["result"]["status"] = "out_of_memory"
    return records.assemble(job.run, parts, job.neighbours)


def run_study(
    runs: Sequence[RunSpec], folder: Path, workers: int = 1, scheduler: str | None = None
) -> int:
    """Returns how many runs had to be made."""
    with store.locked(folder):
        sound, damaged = store.scan(folder)
        for path, complaint in damaged.items():
            warnings.warn(f"{complaint}; it is set aside and its run is redone", stacklevel=2)
            path.replace(path.with_suffix(".damaged"))
        done = store.done(sound)
        missing = [run for run in runs if run.id not in done]
        if unlisted := done - {run.id for run in runs}:
            warnings.warn(
                f"{folder} also holds {len(unlisted)} other runs, which are kept", stacklevel=2
            )
        here = {
            provenance.identity(provenance.environment(t)) for t in {run.threads for run in runs}
        }
        if not scheduler and any(provenance.identity(r["environment"]) not in here for r in sound):
            message = (
                f"{folder} holds records of other code or another machine; reports keep them apart"
            )
            warnings.warn(message, stacklevel=2)

        def finished(jobs: Sequence[Job], workers: int) -> Finished:
            if jobs:
                own = _on_dask(jobs, scheduler) if scheduler else _locally(jobs, workers)
                with closing(own), progress_bar(len(jobs)) as bar:
                    for each in own:
                        yield each
                        bar.update()

        with closing(finished([Job(run) for run in missing], workers)) as made:
            for job, parts in made:
                store.write(folder, _record(job, parts))
        waiting = {record["id"]: record for record in store.scan(folder)[0] if "script" in record}
        quiet = max(workers // 4, 1)  # neighbours would spoil what these are for
        with closing(finished(rematch.jobs(runs, waiting), quiet)) as timed:
            for job, parts in timed:
                for run, _ in job.replays:
                    store.write(folder, rematch.retimed(waiting[run.id], parts, job.neighbours))
        return len(missing)
