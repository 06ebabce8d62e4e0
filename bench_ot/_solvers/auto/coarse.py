"""A coarse correction: Newton's step for the smooth errors, which plain steps are slow to damp."""

import numpy as np

from bench_ot._geometry.protocols import Coarsenable
from bench_ot._problems.balanced import Balanced
from bench_ot._problems.penalised import Penalised
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unequal_mass import UnequalMassSweep
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

GAIN = 0.7  # the map stretches some regions, where the coarse Hessian is too soft
WEAKEST_COUPLING = 0.5  # below it, plain steps damp smooth errors well enough
STALE = 0.1  # the l1 change of the marginal that calls for a new Hessian


def helps(task: Task) -> bool:
    own = task.formulation
    if not isinstance(own, Balanced | Penalised) or own.coupling(task.eta) < WEAKEST_COUPLING:
        return False
    return isinstance(task.geometry, Coarsenable) and task.geometry.gains_from_coarsening(task.eta)


class CoarseCorrection:
    def __init__(self, task: Task) -> None:
        assert isinstance(task.geometry, Coarsenable)
        self._space = task.geometry.coarse_space(task.eta, task.m, task.threads)
        self._task, self._gain, self._coupling = task, GAIN, task.formulation.coupling(task.eta)
        self._masses: Floats | None = None  # that it is factorised for

    def retreat(self) -> None:
        self._masses = None
        self._gain /= 2

    def _factorise(self, point: Sweep) -> None:
        is_soft = self._coupling < 1
        if self._masses is None or (is_soft and abs(self._masses - point.target).sum() > STALE):
            # One Hessian serves inputs whose marginals differ, so it errs on the stiff side.
            masses = point.target
            if is_soft:
                masses = np.maximum(masses, point.goals.max(axis=0))
            ground = (1 / self._coupling - 1) * masses if is_soft else None
            self._gain *= self._space.factorise(masses, ground)
            self._masses = point.target

    def step(self, point: Sweep) -> Floats:
        """The plain step plus the correction."""
        space, task = self._space, self._task
        self._factorise(point)
        if self._gain == 0:
            return point.step
        marginals = space.restrict(point.q)
        if isinstance(point, UnequalMassSweep) and task.formulation.has_barycenter:
            marginals -= space.restrict(point.goal)
        if task.formulation.has_barycenter:  # in a way that keeps the potentials' constraint
            target = task.weights @ marginals
        else:
            target = space.restrict(point.target[None])
        coarse = self._gain * (target - marginals)
        space.solve(coarse)
        correction = space.prolong(coarse)
        correction += point.step
        return correction
