"""L-BFGS on a free support. With no memory it is the fixed-point iteration, which descends."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from bench_ot._solvers.auto import policy
from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.free import alternation
from bench_ot._solvers.free.transports import Placement, Transports
from bench_ot._support.arrays import Floats

LEAST_CURVATURE = 1e-6  # as a share of the curvature that the fixed-point step assumes
SLACK = 1e-14


def _direction(moves: Floats, history: Sequence[tuple[Floats, Floats]]) -> Floats:
    """The two-loop recursion. Each pair is a step, and the fall in the moves that it caused."""
    direction, shares = moves.copy(), []
    for step, change in reversed(history):
        shares.append(np.vdot(step, direction) / np.vdot(step, change))
        direction -= shares[-1] * change
    if history:
        direction *= np.vdot(*history[-1]) / np.vdot(history[-1][1], history[-1][1])
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction += (share - np.vdot(change, direction) / np.vdot(step, change)) * step
    return direction


def _is_downhill(trial: Placement, here: Placement, eta: float) -> bool:
    """Judged by the objective, or by both gradients if the transports' error hides its change."""
    rise = trial.objective - here.objective
    uncertainty = 100 * eta * (here.marginal_error**2 + trial.marginal_error**2)
    if abs(rise) > uncertainty + SLACK * (abs(here.objective) + eta):
        return rise < 0
    return bool(np.vdot(trial.support - here.support, trial.moves + here.moves) > 0)


def iterates(task: Task, solve: Callable[[Task], Iterates], memory: int) -> Iterates:
    """`solve` runs on each input's transport, if eta is positive."""
    if task.formulation.is_exact:  # the objective has kinks, which mislead L-BFGS
        return alternation.iterates(task, alternation.MOMENTUM if memory else 0.0)
    return _smooth_iterates(task, solve, memory)


def _smooth_iterates(task: Task, solve: Callable[[Task], Iterates], memory: int) -> Iterates:
    transports, history = Transports(task, solve), deque[tuple[Floats, Floats]](maxlen=memory)
    here = transports.first()
    while True:
        yield here.iterate()
        direction = _direction(here.moves, history)
        for backtracks in range(policy.SUPPORT_BACKTRACKS):
            support = here.support + policy.SUPPORT_SHRINK**backtracks * direction
            trial = transports.at(support, here, here.tol)
            if not history or _is_downhill(trial, here, task.eta):
                break
        else:
            history.clear()
            continue
        step, change = trial.support - here.support, here.moves - trial.moves
        if np.vdot(step, change) > LEAST_CURVATURE * np.vdot(step, step):
            history.append((step, change))
        here = trial
