"""Cuturi and Doucet (2014): solve the transports, and move each point to the mean of its mass."""

from dataclasses import dataclass

import numpy as np

from bench_ot._solvers.auto.auto import Auto
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.needs import Needs
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.free import quasi_newton


@dataclass(frozen=True)
class FixedPoint(BuiltIn):
    """Its transports are `auto`'s, so that the two differ only in how the points move."""

    name = "fixed-point"
    needs = Needs(["free"])

    def start(self, task: Task, rng: np.random.Generator) -> Iterates:
        return quasi_newton.iterates(task, Auto().without_sampling, memory=0)
