"""The coarse correction: a Newton step for the smooth errors, which Sinkhorn steps damp slowly."""

import numpy as np

from bench_ot._geometry.protocols import BandedSpace, Coarsenable, CoarseSpace
from bench_ot._problems.sweep import Sweep
from bench_ot._problems.unequal_mass import UnequalMassSweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.coupled_hessians import CoupledHessians
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class CoarseCorrection:
    def __init__(self, task: Task, space: CoarseSpace) -> None:
        self._space = space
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

    def _solve(self, values: Floats) -> None:
        self._space.solve(values)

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
        self._solve(coarse)
        correction = space.prolong(coarse)
        correction += state.step
        return correction


class CoupledCorrection(CoarseCorrection):
    """For a partial barycenter. A pass tells it where the rows below their caps send mass."""

    _space: BandedSpace

    def _factorise(self, state: Sweep) -> None:
        task, space = self._task, self._space
        pooled = task.semi_dual.linearised(state).pooled
        assert pooled is not None
        _, log_sent = task.marginals(np.where(pooled, task.row_potentials(state), -np.inf), state.v)
        given = space.hessian(state.target), space.restrict(np.exp(log_sent)), task.weights
        try:
            self._hessians = CoupledHessians(*given)
        except np.linalg.LinAlgError:
            self._gain = 0.0
        self._is_factorised = True

    def _solve(self, values: Floats) -> None:
        self._hessians.solve(values)


def coarse_correction(task: Task, state: Sweep) -> CoarseCorrection:
    assert isinstance(task.geometry, Coarsenable)
    space = task.geometry.coarse_space(task.eta, task.m, task.threads)
    if isinstance(space, BandedSpace) and policy.couples_inputs(task, state.target):
        coarser = space.coarser(policy.COUPLED_BUDGET / (task.m - 1) ** 3)
        if coarser:
            return CoupledCorrection(task, coarser)
    return CoarseCorrection(task, space)
