"""Made-up records, and a way to make real ones without starting an interpreter for each."""

import copy
import json
from pathlib import Path

from bench_ot._bench.study import child, records, runner, supervisor
from bench_ot._support.files import plain

TEMPLATE = records.parse((Path(__file__).parents[1] / "fixtures/record-v1.json").read_bytes())


def record(solver, n, seconds, seed=0, status="converged", problem="bumps"):
    made = copy.deepcopy(TEMPLATE)
    made["id"] = f"{solver}{n}{seed}{problem}"
    made["run"] |= {"problem": problem, "size": n, "seed": seed}
    made["problem"]["n"] = n
    made["result"] |= {"solver": solver, "status": status}
    made["result"] |= {"seconds": seconds, "passes": 100 * seconds}
    return made


def known_records(problem="bumps", slow="slow"):
    """One solver takes n seconds, and the other 0.3 n^2."""
    return [
        record(solver, n, factor * n**power * (1 + seed / 100), seed, problem=problem)
        for solver, factor, power in [("quick", 1, 1), (slow, 0.3, 2)]
        for n in (10, 20, 40)
        for seed in range(2)
    ]


def instance(made, data_seed, data):
    """Moves a record to another data seed. Records with equal `data` have one fingerprint."""
    made["id"] += f"-{data_seed}"
    made["run"]["data_seed"] = data_seed
    made["problem"]["fingerprint"] = f"{data}{made['problem']['n']}"
    return made


def run_in_this_process(monkeypatch):
    """For tests that are not about a run's process or its limits."""

    def execute(job, is_cancelled):
        events = {}

        def send(kind, content):
            events[kind] = json.loads(json.dumps(plain(content)))

        child.perform(job.run, job.problem, job.replays, None, send)
        assert "error" not in events, events["error"]
        return supervisor.reported_parts(job.run, events)

    monkeypatch.setattr(runner, "execute", execute)
