"""Solves the blocks that a matrix lacks: here, or on a Dask cluster."""

import collections
import math
import pickle
import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any

from bench_ot._batch.journal import Journal
from bench_ot._batch.matrix import Block, Tally, Work, solve_block
from bench_ot._support import cluster, deadline, machine
from bench_ot._support.names import describe
from bench_ot._support.progress import progress_bar

GRACE_SECONDS = 1.0  # for the blocks that the time limit cut short to come back

Blocks = Generator[Block, None, None]


def _here(work: Work, numbers: Sequence[int], threads: int) -> Blocks:
    for number in numbers:
        if deadline.remaining() > 0:
            yield solve_block(work, number, threads)


def _on_dask(work: Work, numbers: Sequence[int], threads: int, given: Any) -> Blocks:
    distributed, waiting, running = cluster.library(), collections.deque(numbers), set[Any]()
    with cluster.connected(given) as client:
        # As a task, and not as scattered data, it can be made again if its workers die.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = client.submit(pickle.loads, pickle.dumps(work), pure=False)
        try:
            while (waiting or running) and (left := deadline.remaining()) > -GRACE_SECONDS:
                # Workers come and go, so their slots are counted afresh.
                slots = sum(client.nthreads().values())
                while waiting and len(running) < 2 * slots + 2 and left > 0:
                    arguments = sent, waiting.popleft(), threads, left
                    running.add(client.submit(solve_block, *arguments, pure=False))
                if not running:
                    return
                try:
                    seconds = None if left == math.inf else max(left + GRACE_SECONDS, 0.01)
                    done, running = distributed.wait(running, seconds, "FIRST_COMPLETED")
                    blocks = client.gather(list(done))
                except TimeoutError:
                    return
                except Exception as error:
                    raise OSError(f"the cluster failed: {describe(error)}") from error
                yield from blocks
        finally:
            if client.status == "running":
                client.cancel([sent, *running])


def complete(
    work: Work, threads: int | None, client: Any, progress: bool, journal: Journal | None = None
) -> Tally:
    """Within the thread's deadline. A cluster's tasks take one thread each, unless told."""
    tally = Tally(work)
    for block in journal.blocks() if journal else []:
        tally.add(block)
    numbers = sorted(tally.missing)
    if client is None:
        blocks = _here(work, numbers, machine.resolve_threads(threads))
    else:
        blocks = _on_dask(
            work, numbers, machine.resolve_threads(1 if threads is None else threads), client
        )
    waiting = sum(len(work.span(number)) for number in numbers)
    with closing(blocks), progress_bar(waiting, progress, "pair") as bar:
        for block in blocks:
            if journal:
                journal.write(block)
            tally.add(block)
            bar.update(len(block.values))
    return tally
