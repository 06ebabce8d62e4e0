"""For asv: work and time to a target, for every solver, against n and against epsilon."""

import math

import numpy as np

from .cases import CASES, EPSILONS, HARDER, MAX_SECONDS, SIZES, Run, harder


class _ToTarget:
    timeout = 4 * MAX_SECONDS
    # Rounds lie minutes apart, so one slow spell of the machine does not move their median.
    rounds, repeat, warmup_time = 3, (1, 2, 0.1), 0.02
    run: Run

    def time_to_target(self, *parameters: object) -> None:
        self.run.solve()

    def track_passes(self, *parameters: object) -> float:
        return self.run.passes() or math.nan  # lp counts none

    track_passes.unit = "passes"


class AgainstSize(_ToTarget):
    params, param_names = (list(CASES), SIZES), ("solver", "n")

    def setup(self, name: str, size: int) -> None:
        if size not in CASES[name].sizes:
            raise NotImplementedError("not one of this solver's sizes")
        self.run = CASES[name].run(size)


class AgainstEpsilon(_ToTarget):
    params, param_names = (list(CASES), EPSILONS), ("solver", "epsilon")

    def setup(self, name: str, epsilon: float) -> None:
        self.run = CASES[name].run(epsilon=epsilon)


class Harder(_ToTarget):
    params, param_names = [HARDER], ["case"]

    def setup(self, name: str) -> None:
        self.run = harder(name)


def _slope(x: list[float], runs: list[Run]) -> float:
    passes = [run.passes() for run in runs]
    return math.nan if None in passes else float(np.polyfit(np.log(x), np.log(passes), 1)[0])


class Slopes:
    """Log-log slopes: of arithmetic (passes times n^2) in n, and of passes in 1 / epsilon.

    The second has 1 added, since asv compares by ratios and a slope near 0 would always alarm.
    """

    params, param_names = [list(CASES)], ["solver"]
    timeout, unit = 12 * MAX_SECONDS, "exponent"

    def setup(self, name: str) -> None:
        CASES[name].run()  # only a set-up can skip

    def track_slope_in_size(self, name: str) -> float:
        case = CASES[name]
        return 2 + _slope(case.sizes, [case.run(size) for size in case.sizes])

    def track_slope_in_epsilon_plus_one(self, name: str) -> float:
        return 1 - _slope(EPSILONS, [CASES[name].run(epsilon=each) for each in EPSILONS])
