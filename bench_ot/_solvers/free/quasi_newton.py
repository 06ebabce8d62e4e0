"""L-BFGS on a free support. Without a memory its step is the fixed point's, which never climbs."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from bench_ot._solvers.core.iterate import Run
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.free.transports import Placement, Transports
from bench_ot._support.arrays import Floats

MEMORY = 20
BACKTRACKS, SHRINK = 3, 0.3
LEAST_CURVATURE = 1e-6  # of the fixed point's
SLACK = 1e-14


def _direction(moves: Floats, history: Sequence[tuple[Floats, Floats]]) -> Floats:
    """The two-loop recursion. Each pair is a step, and what it took off the moves."""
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
    """By the objective, or by the slopes at both ends where it is within the transports' error."""
    rise = trial.objective - here.objective
    doubt = 100 * eta * (here.marginal_error**2 + trial.marginal_error**2)
    if abs(rise) > doubt + SLACK * (abs(here.objective) + eta):
        return rise < 0
    return bool(np.vdot(trial.support - here.support, trial.moves + here.moves) > 0)


def iterates(task: Task, solve: Callable[[Task], Run]) -> Run:
    """`solve` runs on each input's transport."""
    transports, history = Transports(task, solve), deque[tuple[Floats, Floats]](maxlen=MEMORY)
    here = transports.first()
    while True:
        yield here.iterate()
        direction = _direction(here.moves, history)
        for backtracks in range(BACKTRACKS):
            trial = transports.at(here.support + SHRINK**backtracks * direction, here, here.tol)
            if not history or _is_downhill(trial, here, task.eta):
                break
        else:
            history.clear()
            continue
        step, change = trial.support - here.support, here.moves - trial.moves
        if np.vdot(step, change) > LEAST_CURVATURE * np.vdot(step, step):
            history.append((step, change))
        here = trial
