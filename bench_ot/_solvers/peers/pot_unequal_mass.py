"""POT's routines for unbalanced and partial problems."""

import math
from typing import Any

import numpy as np

from bench_ot._problems.formulation import Formulation
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenterFormulation
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import room_for_arrays
from bench_ot._solvers.core.task import Task
from bench_ot._solvers.peers.matrices import pots_cost_builder
from bench_ot._solvers.peers.pot_routine import Call, Method, Routine

INVARIANT: Method = "sinkhorn_translation_invariant"


class Unbalanced(Routine[UnbalancedFormulation]):
    def declines(self, method: Method) -> str | None:
        if method not in ("best", *self.methods()):
            return f"POT's {method} does not solve this unbalanced problem, or solves it wrongly"
        return self.memory_shortfall()

    def methods(self) -> list[Method]:
        """The invariant method is wrong for unequal rhos, and the stabilised one at a small eta."""
        rho = self._formulation.rho
        return [INVARIANT, "sinkhorn"] if rho.rows == rho.columns < math.inf else ["sinkhorn"]

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        cost, log_beta = pots_cost_builder(ot, task), task.log_beta
        if task.is_warm:
            state = task.sweep(task.v0)
            u = task.row_potentials(state) - task.log_mu - state.shift
            options["warmstart"] = u[0], task.v0[0] + state.shift - log_beta

        def call() -> Iterate:
            given = task.mu[0], task.beta, cost(), task.eta, tuple(self._formulation.rho)
            _, log = ot.sinkhorn_unbalanced(*given, reg_type="kl", log=True, **options)
            return Iterate(potentials=task.eta * (log["logv"] + log_beta))

        return call


class Barycenter(Routine[UnbalancedBarycenterFormulation]):
    def declines(self, method: Method) -> str | None:
        geometry, rho = self._formulation.geometry, self._formulation.rho
        if method not in ("best", *self.methods()):
            return f"POT's {method} does not solve this unbalanced problem, or solves it wrongly"
        if geometry.matrices > 1 or len(set(geometry.shape)) > 1:
            return "POT's barycenters need one square cost"
        if geometry.forbids:
            return "POT's barycenters need a finite cost"
        if not rho.rows == rho.columns < math.inf:
            return "POT's unbalanced barycenters need one finite rho"
        return self.memory_shortfall()

    def methods(self) -> list[Method]:
        return ["sinkhorn"]

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        # POT needs the square cost, so it gets the empty rows too.
        full, reduced = self._formulation, self._formulation.reduced
        cost, inputs = full.geometry.matrix(), np.zeros((full.geometry.shape[0], task.m))
        inputs[reduced.rows] = task.mu.T
        del options["warn"]

        def call() -> Iterate:
            given = inputs, cost, task.eta, full.rho.rows
            _, log = ot.barycenter_unbalanced(*given, weights=task.weights, log=True, **options)
            return Iterate(potentials=task.eta * log["logv"].T[:, reduced.columns])

        return call


class Partial(Routine[Formulation]):
    """POT's partial transport returns a plan, and no potentials."""

    def declines(self, method: Method) -> str | None:
        if method not in ("best", *self.methods()):
            return f"POT's {method} does not solve partial transport"
        if self._formulation.geometry.forbids:
            return "POT's partial transport needs a finite cost"
        return room_for_arrays(self._formulation, 12)

    def prepare(self, ot: Any, task: Task, options: dict[str, Any]) -> Call:
        assert task.beta is not None
        cost, mass = pots_cost_builder(ot, task), min(1.0, task.mu.sum(), task.beta.sum())
        del options["warn"]
        if options["method"] == "sinkhorn":  # the default; POT 0.9.6 has no other, nor the keyword
            del options["method"]

        def call() -> Iterate:
            given = task.mu[0], task.beta, cost(), task.eta
            return Iterate(
                plans=[ot.partial.entropic_partial_wasserstein(*given, m=mass, **options)]
            )

        return call
