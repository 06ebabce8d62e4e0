"""The coarse correction: a Newton step for the smooth errors, which Sinkhorn steps damp slowly."""

import numpy as np

from bench_ot._geometry.protocols import Coarsenable
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unequal_mass import UnequalMassSweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class CoarseCorrection:
    def __init__(self, task: Task) -> None:
        assert isinstance(task.geometry, Coarsenable)
        self._space = task.geometry.coarse_space(task.eta, task.m, task.threads)
        self._task, self._gain = task, policy.COARSE_GAIN
        self._coupling = task.formulation.coupling(task.eta)
        self._is_factorised = False

    def retreat(self) -> None:
        self._is_factorised = False
        self._gain *= policy.COARSE_RETREAT

    def _factorise(self, state: Sweep) -> None:
        masses, ground = state.target, None
        if self._coupling < 1:
            # One Hessian serves inputs whose marginals differ, so it errs on the stiff side.
            masses = np.maximum(masses, state.wanted_q.max(axis=0))
            ground = (1 / self._coupling - 1) * masses
        self._gain *= self._space.factorise(masses, ground)
        self._is_factorised = True

    def step(self, state: Sweep) -> Floats:
        """The Sinkhorn step plus the correction."""
        space, task = self._space, self._task
        if not self._is_factorised:
            self._factorise(state)
        if self._gain == 0:
            return state.step
        marginals = space.restrict(state.q)
        if isinstance(state, UnequalMassSweep) and task.formulation.has_barycenter:
            marginals -= space.restrict(state.next_q)
        if task.formulation.has_barycenter:  # in a way that keeps the potentials' constraint
            wanted = task.weights @ marginals
        else:
            wanted = space.restrict(state.target[None])
        coarse = self._gain * (wanted - marginals)
        space.solve(coarse)
        correction = space.prolong(coarse)
        correction += state.step
        return correction
