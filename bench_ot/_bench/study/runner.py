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
from bench_ot._bench.study import provenance, records, retiming, store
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


def _with_local_files(job: Job) -> Job:
    """Adds what a remote worker cannot read from our disk: users' solvers, and data from files."""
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
    """Polls the task's state, since Dask does not stop a task whose client has left."""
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
                    job = _with_local_files(job)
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


def _execute_all(jobs: Sequence[Job], workers: int, scheduler: str | None) -> Finished:
    if not jobs:
        return
    finished = _on_dask(jobs, scheduler) if scheduler else _locally(jobs, workers)
    with closing(finished), progress_bar(len(jobs)) as bar:
        for each in finished:
            yield each
            bar.update()


def _stored_runs(runs: Sequence[RunSpec], folder: Path, is_local: bool) -> dict[str, Record]:
    """Returns the folder's records by run. Sets damaged ones aside, and warns of foreign ones."""
    valid, damaged = store.scan(folder)
    for path, complaint in damaged.items():
        warnings.warn(f"{complaint}; it is set aside and its run is redone", stacklevel=3)
        path.replace(path.with_suffix(".damaged"))
    stored = records.by_run(valid)
    if unlisted := stored.keys() - {run.id for run in runs}:
        message = f"{folder} also holds {len(unlisted)} other runs, which are kept"
        warnings.warn(message, stacklevel=3)
    here = {provenance.setup(provenance.environment(run.threads)) for run in runs}
    if is_local and any(provenance.setup(record["environment"]) not in here for record in valid):
        message = "holds records of other code or another machine; reports keep them apart"
        warnings.warn(f"{folder} {message}", stacklevel=3)
    return stored


def run_study(
    runs: Sequence[RunSpec], folder: Path, workers: int = 1, scheduler: str | None = None
) -> int:
    """Makes the missing runs and times the short ones again. Returns how many were missing."""
    with store.locked(folder):
        stored = _stored_runs(runs, folder, is_local=not scheduler)
        missing = [Job(run) for run in runs if run.id not in stored or "lost" in stored[run.id]]
        with closing(_execute_all(missing, workers, scheduler)) as finished:
            for job, parts in finished:
                record = _record(job, parts)
                if lost := stored.get(job.run.id):
                    record["id"] = lost["id"]  # so that it replaces that file
                store.write(folder, record)

        stored = store.finished_runs(folder)
        workers = max(workers // 4, 1)  # other runs on the machine would distort the times
        with closing(_execute_all(retiming.jobs(runs, stored), workers, scheduler)) as finished:
            for job, parts in finished:
                for run, _ in job.replays:
                    record = retiming.retimed(stored[run.id], run.id, parts, job.neighbours)
                    store.write(folder, record)
        return len(missing)
