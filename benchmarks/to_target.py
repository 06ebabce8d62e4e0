"""Work and time to a target, for every solver, against n and against epsilon."""

import math

import numpy as np

from .cases import (
    EPSILONS,
    HARDER,
    HARDER_EPSILON,
    MAX_SECONDS,
    PEERS,
    SIZES,
    USUAL_EPSILON,
    USUAL_SIZE,
    cases,
    harder,
    lookup,
)

OWN = [name for name, case in cases().items() if case.solver not in PEERS]


class _ToTarget:
    timeout = 4 * MAX_SECONDS
    rounds, repeat, warmup_time = 1, (2, 6, 0.15), 0.02

    def prepare(self, name: str, size: int, epsilon: float) -> None:
        self.case, self.epsilon = lookup(name), epsilon
        self.problem = self.case.problem(size)

    def time_to_target(self, name: str, value: float) -> None:
        self.case.solve(self.problem, self.epsilon)

    def track_passes(self, name: str, value: float) -> float:
        return self.case.passes(self.problem, self.epsilon) or math.nan  # lp counts none

    track_passes.unit = "passes"


class AgainstSize(_ToTarget):
    params, param_names = (OWN, SIZES), ("solver", "n")

    def setup(self, name: str, size: int) -> None:
        if size not in lookup(name).sizes:
            raise NotImplementedError("not one of this solver's sizes")
        self.prepare(name, size, USUAL_EPSILON)


class AgainstEpsilon(_ToTarget):
    params, param_names = (OWN, EPSILONS), ("solver", "epsilon")

    def setup(self, name: str, epsilon: float) -> None:
        self.prepare(name, USUAL_SIZE, epsilon)


class Harder(_ToTarget):
    params, param_names = (HARDER, [HARDER_EPSILON]), ("case", "epsilon")

    def setup(self, name: str, epsilon: float) -> None:
        (self.case, self.problem), self.epsilon = harder(name), epsilon


class Peers:
    """A peer's last call alone. One setting is enough, as only our adapter is ours to slow down."""

    params, param_names = [[name for name in cases() if name not in OWN]], ["solver"]
    timeout, unit = 4 * MAX_SECONDS, "seconds"

    def setup(self, name: str) -> None:
        self.case = lookup(name)

    def track_time_to_target(self, name: str) -> float:
        return self.case.solve(self.case.problem(USUAL_SIZE), USUAL_EPSILON).seconds


class Slopes:
    """Log-log slopes: of arithmetic (passes times n^2) in n, and of passes in 1 / epsilon.

    The second has 1 added, since asv compares by ratios and a slope near 0 would always alarm.
    """

    params, param_names = [OWN], ["solver"]
    timeout, unit = 12 * MAX_SECONDS, "exponent"

    def setup(self, name: str) -> None:
        self.case = lookup(name)

    def _slope(self, x: list[float], passes: list[float | None]) -> float:
        return math.nan if None in passes else float(np.polyfit(np.log(x), np.log(passes), 1)[0])

    def track_slope_in_size(self, name: str) -> float:
        sizes = self.case.sizes
        passes = [self.case.passes(self.case.problem(size), USUAL_EPSILON) for size in sizes]
        return 2 + self._slope(sizes, passes)

    def track_slope_in_epsilon_plus_one(self, name: str) -> float:
        passes = [self.case.passes(self.case.problem(USUAL_SIZE), epsilon) for epsilon in EPSILONS]
        return 1 - self._slope(EPSILONS, passes)
