"""The outcome of a solve that a kernel made and checked whole."""

import functools
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bench_ot._engine import driver
from bench_ot._engine.accuracy import UNDERFLOW, Accuracy
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Checkpoint, Outcome, RunInfo, Summary
from bench_ot._engine.referee import Referee
from bench_ot._engine.run import Settings
from bench_ot._engine.score import Score
from bench_ot._problems.problem import Problem, formulation_of
from bench_ot._problems.transport import TransportFormulation
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._solvers import registry
from bench_ot._solvers.core import small
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support.arrays import Floats, Indices
from bench_ot._support.pairs import Pairs

Goals = dict[bool, Goal]  # by whether a problem is exact


def score_of(problem: Problem, kept: Floats, goal: Goal, threads: int) -> Score:
    """The referee's, from what the kernel kept."""
    formulation = formulation_of(problem)
    reduced, details = formulation.reduced, small.Details.of(kept, *formulation.geometry.shape)
    plans = None
    if formulation.is_exact:
        places = [np.empty(size, np.intp) for size in formulation.geometry.shape]
        places[0][reduced.rows], places[1][reduced.columns] = range(reduced.n), range(reduced.k)
        rows, columns, masses = details.vertex()
        plans = [Pairs(places[0][rows], places[1][columns], masses)]
    with np.errstate(all="ignore"):
        g = reduced.warm_start(details.potentials, is_lifted=False)
        if plans and reduced.n == 1:  # they are its costs, whose digits an offset would take
            g = reduced.geometry.matrix()
        elif reduced.offsets or not plans:  # a constant would use up digits
            g -= np.average(g[0], weights=reduced.beta)
        reference = driver.lazy_reference(problem, goal, threads)
        referee = Referee(formulation, formulation.working_eta(None), 1, reference)
        score = referee.score(Iterate(potentials=g, plans=plans))
        if score.swept and (shift := score.swept.point.shift):
            return referee.score(Iterate(potentials=g + score.eta * shift))
        return score


@functools.cache
def _solver(is_exact: bool) -> tuple[str, dict[str, Any]]:
    """The name and the options of the solver whose method the kernel runs."""
    name = TransportFormulation.exact_solver if is_exact else TransportFormulation.default_solver
    return name, registry.options_of(registry.resolve(name))


class Finished(NamedTuple):
    """What is left of a batch, without its problems."""

    verdicts: Floats
    details: Floats
    starts: Indices
    goals: Goals
    settings: Settings


class Whole(Outcome):
    """Each member is made when it is read: making them all takes as long as a small solve."""

    _finished: Finished
    _job: int

    def __init__(self, problem: Problem, finished: Finished, job: int) -> None:
        vars(self).update(problem=problem, _finished=finished, _job=job)

    @property
    def converged(self) -> bool:
        return True

    @property
    def accuracy(self) -> Accuracy | None:
        return self._finished.goals[not self.problem.eta].accuracy

    @property
    def _verdict(self) -> list[float]:
        return self._finished.verdicts[self._job].tolist()

    @property
    def needs_a_warning(self) -> bool:
        """Here only an underflow does."""
        own = formulation_of(self.problem)
        return isinstance(own, UnbalancedFormulation) and own.underflows(
            self._verdict[small.OBJECTIVE]
        )

    def _remark(self) -> str:
        own = self._verdict
        if self.needs_a_warning or not self.accuracy:
            return UNDERFLOW * self.needs_a_warning
        cost = own[small.TRANSPORT_COST], own[small.COST_ERROR]
        return self.accuracy.remark(cost, (own[small.OBJECTIVE], own[small.OBJECTIVE_ERROR]))

    @property
    def summary(self) -> Summary:
        residual, objective, cost = self._verdict[small.RESIDUAL : small.OBJECTIVE_ERROR]
        if isinstance(own := formulation_of(self.problem), UnbalancedFormulation):
            lifted = own.totals(objective)  # the kernel's plan has mass 1
            return Summary(residual, float(lifted.objective), math.exp(lifted.log_mass) * cost)
        return Summary(residual, objective, cost)

    @cached_property
    def info(self) -> RunInfo:
        verdicts, _, _, goals, settings = self._finished
        _, passes, seconds = verdicts[self._job, : small.RESIDUAL].tolist()
        residual, objective, _ = self.summary
        (name, options), goal = _solver(not self.problem.eta), goals[not self.problem.eta]
        run = "converged", self._remark(), passes, seconds, 0.0
        trace = (Checkpoint(passes, seconds, None, residual, objective),)
        return RunInfo(
            name, options.copy(), goal.target, settings.seed, settings.threads, *run, trace
        )

    def postponed(self) -> Score:
        _, details, starts, goals, settings = self._finished
        kept = details[starts[self._job] : starts[self._job + 1]]
        score = score_of(self.problem, kept, goals[not self.problem.eta], settings.threads)
        score.residual, score.objective, _ = self.summary  # to the last digit
        return score

    def __repr__(self) -> str:
        return f"Whole({self.problem!r})"
