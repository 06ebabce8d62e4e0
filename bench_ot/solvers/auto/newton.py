"""Newton steps on a Hessian built from the plans' large entries alone."""

import numpy as np

from bench_ot._kernels.newton import Hessian
from bench_ot._support.arrays import Floats
from bench_ot.solvers.task import Sweep, Task

THRESHOLD = 1e-4
DAMPING = 0.01
CG_TOLERANCE = 0.1
CG_LIMIT = 1000
MOST_ENTRIES = 8_000_000
LONGEST_STEP = 10.0


def direction(task: Task, point: Sweep, entries_per_row: float) -> Floats | None:
    """None if the plans have more large entries than that. `point` must be the latest sweep."""
    limit = int(min(entries_per_row * task.n, task.n * task.k, MOST_ENTRIES / task.m))
    plans = task.kernel.large_entries(point.v, task.mu, task.eta, THRESHOLD, limit)
    if plans is None:
        return None
    pointers, columns, values = plans[0]
    if task.m > 1:
        pointers = np.r_[0, np.cumsum(np.concatenate([np.diff(plan[0]) for plan in plans]))]
        columns = np.concatenate([plan[1] + a * task.k for a, plan in enumerate(plans)])
        values = np.concatenate([plan[2] for plan in plans])
    weights, shortfall = task.weights[:, None], point.target - point.q
    # The entries left out stay on the diagonal, which errs on the side of a short step. A column
    # far below its target gets the curvature that turns Newton's step into the plain one.
    secant = shortfall / np.maximum(np.log(point.target + 1e-300) - point.log_q, 1e-3)
    diagonal = np.maximum(point.q, secant) + DAMPING * point.residual * point.target + 1e-100
    hessian = Hessian(
        (pointers, columns, values),
        (weights * task.mu).ravel(),
        weights * diagonal,
        task.weights if task.beta is None else None,
    )
    step, products = hessian.solve(weights * shortfall, CG_TOLERANCE, CG_LIMIT, task.meter.poll)
    task.meter.charge(products * len(values) / (task.m * task.n * task.k))
    return task.centre(step)
