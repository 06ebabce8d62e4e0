"""The one sweep that gives every tunable solver its default: `make tune`.

Each has one option and five candidates, and all meet the same training problems. No published
comparison uses these seeds.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import bench_ot as bo
from bench_ot._solvers import registry
from benchmarks.scripts.timing import figure, geometric_mean, markdown, publish

SEED, TOL, GAP, BUDGET = 1001, 1e-4, 5e-3, 4000
TRAINING = [
    "squares:size=12,eta=1e-2",
    "squares:size=12,eta=3e-3,metric=sqeuclidean",
    "clouds:size=150,eta=2e-3",
    "random-costs:size=100,eta=5e-3",
    "random-gaussians:size=80,eta=5e-3",
    "shapes:size=14,eta=5e-3",
    "volumes:size=6,eta=2e-2",
    "random-costs:size=60,eta=1e-2,inputs=3",
    "random-gaussians:size=30,eta=0",
    "shapes:size=6,eta=0",
    "random-costs:size=20,eta=0,inputs=3",
]


def tunables() -> Iterator[tuple[Any, dataclasses.Field[Any]]]:
    for solver in map(registry.resolve, registry.BUILT_IN):
        for field in dataclasses.fields(solver):
            if "candidates" in field.metadata:
                yield solver, field


def work(problem: Any, solver: Any) -> float:
    """Passes to the target. A miss is charged the budget times how far it fell short."""
    target = {"tol": TOL} if problem.eta else {"gap": GAP}
    [result] = bo.compare(problem, [solver], max_passes=BUDGET, threads=1, **target).results
    if result.converged:
        return result.passes
    left = result.residual if problem.eta else result.gap
    return BUDGET * (1 if left is None else left) / (TOL if problem.eta else GAP)


def main() -> None:
    problems = [bo.make_problem(family, seed=SEED) for family in TRAINING]
    rows = []
    for solver, field in tunables():
        is_exact = solver.needs.zero_eta
        own = [
            p for p in problems if (p.eta == 0) == is_exact and solver.name in bo.list_solvers(p)
        ]
        scores = {}
        for value in field.metadata["candidates"]:
            candidate = dataclasses.replace(solver, **{field.name: value})
            scores[value] = geometric_mean(work(problem, candidate) for problem in own)
        best = min(scores, key=scores.__getitem__)
        tried = "; ".join(f"{value:g}: {figure(score)}" for value, score in scores.items())
        rows.append([f"`{solver.name}`", f"`{field.name}`", f"{best:g}", tried])
        if best != field.default:
            print(f"{solver.name}: change the default of {field.name} to {best:g}", flush=True)
    publish(
        "method.md", "tuning", markdown(["solver", "option", "best", "candidate: passes"], rows)
    )


if __name__ == "__main__":
    main()
