"""The problems that solvers are tuned on. No published comparison uses their seed."""

from bench_ot._bench.families import catalogue
from bench_ot._problems.problem import Problem

SEED = 1001
ENTROPIC = [
    "squares:size=12,eta=1e-2",
    "squares:size=12,eta=3e-3,metric=sqeuclidean",
    "clouds:size=150,eta=2e-3",
    "random-costs:size=100,eta=5e-3",
    "random-gaussians:size=80,eta=5e-3",
    "shapes:size=14,eta=5e-3",
    "volumes:size=6,eta=2e-2",
    "random-costs:size=60,eta=1e-2,inputs=3",
]
EXACT = [
    "random-gaussians:size=30,eta=0",
    "shapes:size=6,eta=0",
    "random-costs:size=20,eta=0,inputs=3",
    "squares:size=6,eta=0",
    "clouds:size=40,eta=0",
    "random-costs:size=30,eta=0",
]


def entropic() -> list[Problem]:
    return [catalogue.make(family, {"seed": SEED}) for family in ENTROPIC]


def exact() -> list[Problem]:
    return [catalogue.make(family, {"seed": SEED}) for family in EXACT]
