"""Restarted Nesterov momentum on the Sinkhorn step, where the dual is no safeguard.

The debiased barycenter is such a problem: a deconvolution whose sharp parts converge sublinearly.
Anderson mixing and the coarse correction assume a linear regime that it never reaches.
"""

from collections.abc import Iterator

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.core.task import Task


def steps(task: Task, state: Sweep) -> Iterator[Sweep]:
    last, age = state.v, 0
    while True:
        yield state
        ahead = state.v + state.step
        move = ahead - last
        if task.weights @ ((state.step * move) @ state.target) < 0:  # it opposes the step
            age = 0
        state, last = task.sweep(ahead + policy.momentum(age) * move), ahead
        age += 1
