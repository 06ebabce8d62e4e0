"""Certifies the suite's optima, and writes them beside the fingerprints.

Suite 1 is frozen, so this refuses a fingerprint or a value that differs from one already written.
"""

import json
import sys

import bench_ot as bo
from bench_ot._bench.families.suite import frozen
from bench_ot._bench.families.suite.instances import INSTANCES, Instance

TOL, WIDEST_GAP = 1e-11, 1e-9


def certified(instance: Instance) -> frozen.Reference:
    statement = frozen.checked(instance, 0)
    result = bo.solve(statement.problem(instance.eta), tol=TOL, max_seconds=600)
    if not (result.converged and result.gap <= WIDEST_GAP):
        sys.exit(f"{instance.name}: {result.status}, with a gap of {result.gap}")
    known = frozen.references().get(instance.name)
    if known and not known.admits(result.objective, result.gap):
        sys.exit(f"{instance.name}: {result.objective} contradicts {known}")
    gap = float(f"{1.1 * result.gap:.1e}")  # rounded up
    return known or frozen.Reference(statement.fingerprint(instance.eta), result.objective, gap)


if __name__ == "__main__":
    found = {name: certified(instance)._asdict() for name, instance in INSTANCES.items()}
    lines = (f" {json.dumps(name)}: {json.dumps(fields)}" for name, fields in found.items())
    frozen.REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
