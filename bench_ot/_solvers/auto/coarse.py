"""A coarse correction: Newton's step for the smooth errors, which plain steps are slow to damp."""

from bench_ot._geometry.protocols import Coarsenable
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

GAIN = 0.7  # the map stretches some regions, where the coarse Hessian is too soft


def helps(task: Task) -> bool:
    geometry = task.geometry
    applies = isinstance(geometry, Coarsenable) and geometry.gains_from_coarsening(task.eta)
    return applies and isinstance(task.formulation, Balanced)


class CoarseCorrection:
    def __init__(self, task: Task) -> None:
        assert isinstance(task.geometry, Coarsenable)
        self._space = task.geometry.coarse_space(task.eta, task.m, task.threads)
        self._constraint = task.balanced.constraint
        self._is_factorised = False
        self._gain = GAIN

    def retreat(self) -> None:
        self._is_factorised = False
        self._gain /= 2

    def step(self, point: Sweep) -> Floats:
        """The plain step plus the correction."""
        space = self._space
        if not self._is_factorised and not space.factorise(point.target):
            self._gain = 0.0
        self._is_factorised = True
        if self._gain == 0:
            return point.step
        marginals = space.restrict(point.q)
        if self._constraint is None:
            target = space.restrict(point.target[None])
        else:  # the same, in a way that keeps the potentials on their constraint
            target = self._constraint @ marginals
        coarse = self._gain * (target - marginals)
        space.solve(coarse)
        correction = space.prolong(coarse)
        correction += point.step
        return correction
