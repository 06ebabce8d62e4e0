"""Runs `bo.tune` on every tunable solver of ours, and publishes the table: `make tune`."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import bench_ot as bo
from bench_ot._solvers import registry
from benchmarks.scripts.manual import figure, markdown, publish


def tunables() -> Iterator[tuple[Any, dataclasses.Field[Any]]]:
    for solver in map(registry.resolve, registry.BUILT_IN):
        for field in dataclasses.fields(solver):
            if "candidates" in field.metadata:
                yield solver, field


def main() -> None:
    rows = []
    for solver, field in tunables():
        tuning = bo.tune(solver)
        best, scores = tuning.options[field.name], tuning.table[[field.name, "passes"]].to_numpy()
        tried = "; ".join(f"{value:g}: {figure(score)}" for value, score in scores)
        rows.append([f"`{solver.name}`", f"`{field.name}`", f"{best:g}", tried])
        if best != field.default:
            print(f"{solver.name}: change the default of {field.name} to {best:g}", flush=True)
    publish(
        "method.md", "tuning", markdown(["solver", "option", "best", "candidate: passes"], rows)
    )


if __name__ == "__main__":
    main()
