from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Svrg:
    """Mini-batch SVRG (Johnson and Zhang, 2013) on the semi-dual."""

    name = "svrg"
    step: float = 0.5
    batch: int = 256

    def start(self, task, rng):
        batch = min(self.batch, 1 + task.components // 16)
        point = task.sweep(task.v0)
        while True:
            yield task.iterate(point)
            # A batch adds up its rows' steps, and must not go further than Sinkhorn would.
            heaviest = (task.weights[:, None] * point.q).max(axis=0)
            steps = self.step / np.maximum(batch * heaviest, 1)
            v, drift = point.v.copy(), batch * task.gradient(point)
            for draws in task.draw(rng, task.components // batch * batch).reshape(-1, batch):
                v -= steps * (drift + task.project(task.sum_rows(v, draws, point.v)))
            point = task.sweep(v)
