from dataclasses import dataclass

import bench_ot as bo


@dataclass(frozen=True)
class HeavyBall:
    """Sinkhorn's or IBP's step, with momentum that is dropped whenever the dual falls."""

    name = "heavy-ball"
    momentum: float = 0.5

    def declines(self, problem):
        return "it needs a positive eta" if problem.eta == 0 else None

    def start(self, task, rng):
        point, move = task.sweep(task.v0), 0.0
        while True:
            yield bo.Iterate(potentials=task.eta * point.v, estimate=point.residual)
            move = point.step + self.momentum * move
            following = task.sweep(point.v + move)
            if following.dual < point.dual:
                move = 0.0
            point = following
