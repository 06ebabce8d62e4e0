"""Restarted Nesterov momentum on the plain step, where the dual is no safeguard.

The debiased barycenter is such a problem: a deconvolution whose sharp parts converge sublinearly.
Anderson mixing and the coarse correction assume a linear regime that it never reaches.
"""

from collections.abc import Iterator

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task

WORST_SETBACK = 10.0


def steps(task: Task, point: Sweep) -> Iterator[Sweep]:
    last, age, best = point.v, 0, point.residual
    while True:
        yield point
        ahead = point.v + point.step
        move = ahead - last
        is_uphill = task.weights @ ((point.step * move) @ point.target) < 0
        if is_uphill or point.residual > WORST_SETBACK * best:
            age, best = 0, point.residual
        point, last = task.sweep(ahead + age / (age + 3) * move), ahead
        age, best = age + 1, min(best, point.residual)
