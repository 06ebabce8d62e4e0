"""A free support at eta = 0: exact transports, and moves of the points to their centroids, in turn.

Each accepted step lowers the objective and there are finitely many bases, so it comes to an end.
"""

from bench_ot._solvers.core.iterate import Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.free.exact_transports import ExactTransports

MOMENTUM = 0.8  # it carries the points past the shallow minima at which plain steps stop


def iterates(task: Task, momentum: float) -> Iterates:
    """Without momentum, its steps are those of Cuturi and Doucet (2014)."""
    assert task.support is not None
    transports = ExactTransports(task)
    here = transports.at(task.support, None)
    drift = 0 * here.centroids
    yield here.iterate()
    while True:
        trial = transports.at(here.centroids + momentum * drift, here)
        is_plain, is_lower = not (momentum and drift.any()), trial.objective < here.objective
        if not (is_plain or is_lower):
            drift = 0 * drift
            continue
        yield trial.iterate()
        # The plans decide, since a far point may leave the objective no digits for the others.
        if not is_lower and trial.has_the_pairs_of(here):
            return
        # Fresh starts could choose among plans that tie, up to rounding, for ever.
        transports.may_start_afresh &= is_lower
        here, drift = trial, trial.centroids - here.centroids
