"""The coordinate methods hold the rows' and then the columns' values in one padded vector."""

import numpy as np

from bench_ot._geometry.protocols import HasRows
from bench_ot._kernels.core.rows import pad
from bench_ot._kernels.steps.coordinate_steps import CoordinateSteps
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class CoordinateLayout:
    def __init__(self, task: Task) -> None:
        assert task.beta is not None and isinstance(task.geometry, HasRows)
        self._task = task
        self.wanted = self.join(task.mu, task.beta[None])
        columns = task.geometry.transposed().rows
        self.kernel = CoordinateSteps(task.rows, columns, self.wanted, task.eta)

    def join(self, rows: Floats, columns: Floats) -> Floats:
        return pad(np.hstack([pad(rows), pad(columns)]))[0]

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        start = self.kernel.split
        return x[None, : self._task.n], x[None, start : start + self._task.k]
