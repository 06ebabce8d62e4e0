"""Partial transport as a balanced one, with a row and a column for what stays (Caffarelli and
McCann, 2010).
"""

from collections.abc import Callable

import numpy as np

from bench_ot._geometry.matrices.bordered import Bordered
from bench_ot._plans.rerouted import Infeasible
from bench_ot._problems.partial import marginal_price
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.exact import any_cost
from bench_ot._solvers.exact.course import Course, Pose, Standing
from bench_ot._support.arrays import Floats

Reading = Callable[[Standing], Standing]


def posed(task: Task, caps: Floats) -> tuple[Pose, Reading]:
    """The balanced problem, and how its answers are read."""
    # Mass in the corner lets as much more be moved, which gains at most the least cost.
    low, spread = task.geometry.loose_range[0], task.geometry.typical_spread
    corner = max(-2 * low, 0.0) + (spread or abs(low) or 1.0)
    geometry, a, b = Bordered.around(task.geometry, task.mu[0], caps, corner)
    total = a.sum()

    def read(standing: Standing) -> Standing:
        g, plan = standing.g[: task.k], geometry.within(standing.plan)
        return Standing(g - g.max(), plan.holding(total * plan.values))

    return Pose(geometry, a / total, b / total, task.meter, task.threads), read


def solve(task: Task, caps: Floats) -> Course:
    (pose, read), start = posed(task, caps), None
    if task.is_warm:
        g = task.eta * task.v0[0]
        level = marginal_price(task.mu[0], task.geometry.c_transform(g[None])[0])
        start = np.append(g, -level)[: len(pose.b)]
    course = any_cost.solve(pose, start)
    try:
        while True:
            yield read(next(course))
    except StopIteration as end:
        return read(end.value)
    except Infeasible as error:
        raise Infeasible(error.stranded * (task.mu.sum() + caps.sum() - 1)) from None
