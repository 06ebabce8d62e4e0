"""Times a study's short runs again, those of one problem in turns and in one process.

A record holds a `script` until then, so this resumes like the runs themselves.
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


def jobs(runs: Sequence[RunSpec], waiting: Mapping[str, Record]) -> list[Job]:
    groups = collections.defaultdict(list)
    for run in runs:
        if record := waiting.get(run.id):
            instance = json.dumps(run.source), run.size, run.eta, run.data_seed, run.threads
            groups[instance].append((run, Replay(**record["script"])))
    return [Job(replays[0][0], replays) for replays in groups.values()]


def retimed(record: Record, parts: dict[str, Any], neighbours: int) -> Record:
    """It keeps its one timing if the replays failed, or ran on other code or another CPU."""
    record = {key: value for key, value in record.items() if key != "script"}
    here, there = (provenance.identity(each["environment"]) for each in (parts, record))
    if "result" not in parts or here != there:
        return record
    facts = RunInfo.from_stored(record["result"])
    if not (found := parts["result"].get(record["id"])):
        return record | {"result": record["result"] | caveats.unrepeatable(facts).stored()}
    facts = timings.retimed(facts, [timings.Timing(**timing) for timing in found])
    return record | {"result": record["result"] | facts.stored(), "neighbours": neighbours}
