"""`auto` on large clouds: from a small sample at a large eta, to all the points at the real one.

Each level has a few times the points of the one before. It lowers eta until its plan is nearly a
matching, since from there on it could tell the next level nothing more.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.eta_scaling import Continuation
from bench_ot._solvers.auto.model_passes import Guess, ModelPasses
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, Indices


class _Step(NamedTuple):
    stage: int  # eta is the real one times ETA_FACTOR to this power
    task: Task
    guess: Guess
    is_rough_solution: bool


def _distance(state: Sweep) -> float:
    """The longest Sinkhorn step among the columns that have, or should have, much mass."""
    has_mass = np.maximum(state.q, state.wanted_q) > policy.MODEL_HEAVY / state.q.shape[1]
    return float(np.abs(state.step).max(where=has_mass, initial=0.0))


class _Level:
    def __init__(self, task: Task) -> None:
        self._task, self._passes = task, ModelPasses(task)
        self._first_stage = len(policy.model_etas(task))

    def _sample(self) -> tuple[Task, Indices]:
        """The problem on some points of each cell, with the cells' true masses, and its rows."""
        task, pair, share = self._task, self._passes.pair, policy.SAMPLE_SHARE
        inputs = [(pair(a).rows, masses) for a, masses in enumerate(task.mu)]
        chances = np.max([cells.chances(share, masses) for cells, masses in inputs], axis=0)
        rows = pair(0).rows.sample(chances)
        mu = np.array([cells.reweighted(masses, chances, rows) for cells, masses in inputs])
        cells = pair(0).columns
        columns = cells.sample(chances := cells.chances(share, task.beta))
        beta = None if task.beta is None else cells.reweighted(task.beta, chances, columns)
        small = task.semi_dual.on_rows(rows, mu)
        small.reduced = small.reduced.on_columns(columns, beta)
        return task.for_subproblem(small, len(rows) * len(columns) / (task.n * task.k), None), rows

    def _start(self) -> tuple[int, Floats]:
        """A stage, and potentials for it in the cost's units."""
        task = self._task
        if task.is_warm:
            return 0, task.eta * task.v0
        part, rows = self._sample() if task.n * task.k >= policy.SAMPLED_FROM else (None, None)
        if part is None or rows is None or not policy.is_useful_sample(part, task):
            return self._first_stage, np.zeros(task.v0.shape)
        last = _Level(part).rough_solution()
        task.meter.charge(len(rows) / task.n)
        cost = task.geometry.select(np.arange(task.m), rows, None).transposed()
        operator = task.operator.factory.with_rounding(policy.MODEL_FIRST_ROUNDING)(cost)
        eta, u = last.task.eta, last.task.row_potentials(last.guess.state)
        return last.stage, eta * task.semi_dual.best_columns(operator.row_lse(u, eta), eta)

    def _stages_back(self, stage: int, guess: Guess, count: int, held_back: int) -> int:
        """Far from the solution, a larger eta is quicker than many steps of a bounded length."""
        if held_back >= policy.MODEL_HELD_BACK:
            return min(2, self._first_stage - stage)
        excess = _distance(guess.state) / policy.MODEL_FAR if count == 0 else 0.0
        stages = math.ceil(math.log(excess, policy.ETA_FACTOR)) if 1 < excess < math.inf else 0
        return min(stages, self._first_stage - stage)

    def steps(self) -> Iterator[_Step]:
        (stage, potentials), returns = self._start(), 0
        continuation = Continuation(potentials)
        while True:
            task, held_back = self._task.at(self._task.eta * policy.ETA_FACTOR**stage), 0
            guesses = self._passes.guesses(task, continuation.predicted / task.eta)
            for count, guess in enumerate(guesses):
                is_near = guess.residual < policy.MODEL_STAGE_TOL and not guess.is_held_back
                is_solved = not guess.is_checked and (is_near or count > policy.MODEL_STAGE_STEPS)
                yield _Step(stage, task, guess, is_solved)
                held_back += guess.is_held_back
                back = self._stages_back(stage, guess, count, held_back)
                if back > 0 and returns < policy.MODEL_RETURNS:
                    stage, returns = stage + back, returns + 1
                    continuation = Continuation(task.eta * guess.v)
                    break
                if is_solved and stage:
                    stage -= 1
                    continuation.record(task, guess.state)
                    break

    def rough_solution(self) -> _Step:
        for step in filter(lambda step: step.is_rough_solution, self.steps()):
            concentration = self._passes.concentration(step.task, step.guess.state)
            if step.stage == 0 or concentration > policy.SAMPLE_CONCENTRATION:
                break
        return step


def iterates(task: Task) -> Generator[Iterate, None, Task]:
    """Its iterates, until it is stuck. Returns the task to go on with."""
    best, lowest, mark, waited = task.v0, math.inf, math.inf, 0
    for stage, easier, guess, _ in _Level(task).steps():
        caution = math.inf if stage else 1.0 if guess.is_checked else policy.MODEL_CAUTION
        potentials = easier.eta * (guess.v + guess.state.shift)
        yield Iterate(potentials=potentials, estimate=caution * max(guess.residual, 1e-300))
        if guess.is_checked and not stage:
            best, lowest = (guess.v, guess.residual) if guess.residual < lowest else (best, lowest)
            mark, waited = (lowest, 0) if lowest < mark / 2 else (mark, waited + 1)
        if waited >= policy.MODEL_PATIENCE:
            break
    return task.starting_at(task.eta * best) if lowest < math.inf else task


def while_quicker(task: Task, others: Iterates) -> Iterates:
    """Shows the iterates of other methods, until models promise to finish sooner."""
    wait, patience = policy.wait_for_models(task)
    mark, waited = math.inf, 0
    for count, iterate in enumerate(others if wait or not policy.has_room_for_models(task) else ()):
        yield iterate
        assert iterate.estimate is not None
        mark, waited = (iterate.estimate, 0) if iterate.estimate < mark / 2 else (mark, waited + 1)
        if count >= wait and waited >= patience and policy.has_room_for_models(task):
            return
