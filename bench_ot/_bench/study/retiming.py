"""Times a study's short runs again. The runs of one problem take turns in one process.

Until then, a record's field `script` holds what is needed to replay its run, so this stage can be
resumed like the first.
"""

import collections
import json
from collections.abc import Mapping, Sequence
from typing import Any

from bench_ot._bench.study import provenance
from bench_ot._bench.study.records import Record
from bench_ot._bench.study.spec import RunSpec
from bench_ot._bench.study.supervisor import Job
from bench_ot._engine import caveats, timings
from bench_ot._engine.outcome import Replay, RunInfo


def jobs(runs: Sequence[RunSpec], finished: Mapping[str, Record]) -> list[Job]:
    """Returns one job for each problem instance that has runs still to be timed again."""
    groups = collections.defaultdict(list)
    for run in runs:
        if replay := finished.get(run.id, {}).get("script"):
            instance = json.dumps(run.source), run.size, run.eta, run.data_seed, run.threads
            groups[instance].append((run, Replay(**replay)))
    return [Job(replays[0][0], replays) for replays in groups.values()]


def retimed(record: Record, run_id: str, parts: dict[str, Any], neighbours: int) -> Record:
    """Returns the record with the times of its replays.

    It keeps its first timing if the replays failed, or ran on other code or another CPU.
    """
    record = {key: value for key, value in record.items() if key != "script"}
    replayed_on, made_on = (provenance.setup(each["environment"]) for each in (parts, record))
    if "result" not in parts or replayed_on != made_on:
        return record
    info = RunInfo.from_stored(record["result"])
    if not (replays := parts["result"].get(run_id)):
        return record | {"result": record["result"] | caveats.unrepeatable(info).stored()}
    info = timings.retimed(info, [timings.Timing(**timing) for timing in replays])
    return record | {"result": record["result"] | info.stored(), "neighbours": neighbours}
