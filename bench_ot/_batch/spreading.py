"""Solves the blocks that a matrix lacks: here, or on a Dask cluster."""

import collections
import pickle
import queue
import warnings
from collections.abc import Generator
from contextlib import closing, suppress
from typing import Any

from bench_ot._batch.journal import Journal
from bench_ot._batch.matrix import Block, Tally, Work, solve_block
from bench_ot._support import cluster, deadline, machine, memory
from bench_ot._support.names import describe
from bench_ot._support.progress import progress_bar

GRACE_SECONDS = 1.0  # for the blocks that the time limit cut short to come back
LOOK_SECONDS = 0.25  # between two looks at the clock and the cluster's size

Blocks = Generator[Block, None, None]


def _here(work: Work, tally: Tally, threads: int) -> Blocks:
    for number in sorted(tally.missing):
        if deadline.remaining() <= 0:
            return
        yield solve_block(work, number, threads, tally.self_terms)


def _block_of(future: Any) -> Block:
    try:
        block: Block = future.result()
    except Exception as error:
        raise OSError(f"the cluster failed: {describe(error)}") from error
    return block


def _on_dask(work: Work, tally: Tally, threads: int, given: Any) -> Blocks:
    waiting, first = collections.deque(sorted(tally.missing)), range(work.self_blocks)
    running, ended = set[Any](), queue.SimpleQueue[Any]()
    with cluster.connected(given) as client:
        import cloudpickle  # it comes with Dask, and can send a metric that is a lambda

        # As a task, and not as scattered data, it can be made again if its workers die.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = client.submit(pickle.loads, cloudpickle.dumps(work), pure=False)
        try:
            while (left := deadline.remaining()) > -GRACE_SECONDS:
                # Workers come and go, so their slots are counted afresh.
                slots = sum(client.nthreads().values())
                while waiting and len(running) < 2 * slots + 2 and left > 0:
                    if waiting[0] not in first and not tally.missing.isdisjoint(first):
                        break
                    arguments = sent, waiting.popleft(), threads, tally.self_terms.copy()
                    running.add(
                        future := client.submit(
                            solve_block, *arguments, left, memory.in_force(), pure=False
                        )
                    )
                    future.add_done_callback(ended.put)
                if not running:
                    return
                with suppress(queue.Empty):
                    running.remove(future := ended.get(timeout=LOOK_SECONDS))
                    yield _block_of(future)
        finally:
            if client.status == "running":
                client.cancel([sent, *running])


def complete(
    work: Work, threads: int | None, client: Any, progress: bool, journal: Journal | None = None
) -> Tally:
    """Works until the thread's deadline. A cluster's tasks take one thread each by default."""
    tally = Tally(work)
    for block in journal.blocks() if journal else []:
        tally.add(block)
    if client is None:
        blocks = _here(work, tally, machine.resolve_threads(threads))
    else:
        blocks = _on_dask(
            work, tally, machine.resolve_threads(1 if threads is None else threads), client
        )
    waiting = sum(len(work.span(number)) for number in tally.missing)
    with closing(blocks), progress_bar(waiting, progress, "pair") as bar:
        for block in blocks:
            if journal:
                journal.write(block)
            tally.add(block)
            bar.update(len(block.values))
    return tally
