"""`auto` on large clouds: from a small sample at a large eta, to all the points at the real one.

Each level has a few times the points of the one before. It lowers eta until its plan is nearly a
matching, since from there on it could tell the next level nothing more.
"""

import itertools
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import ROUGH_ERROR
from bench_ot._geometry.clouds.cells import Cells
from bench_ot._geometry.protocols import HasCells
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.eta_scaling import Continuation
from bench_ot._solvers.auto.model_newton import CoarseLevel, ModelSystem
from bench_ot._solvers.auto.model_passes import Guess, ModelPasses, longest_among_heavy
from bench_ot._solvers.core.iterate import Iterate, Iterates
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats, Indices


class _Step(NamedTuple):
    stage: int  # eta is the real one times ETA_FACTOR to this power
    task: Task
    guess: Guess
    is_rough_solution: bool


def _sample(
    task: Task, share: float, row_cells: list[Cells], column_cells: Cells
) -> tuple[Task, Indices] | None:
    """The problem on some points of each cell, with the cells' true masses, and its rows."""
    inputs = list(zip(itertools.cycle(row_cells), task.mu))
    chances = np.max([cells.chances(share, masses) for cells, masses in inputs], axis=0)
    rows = row_cells[0].sample(chances)
    mu = np.array([cells.reweighted(masses, chances, rows) for cells, masses in inputs])
    columns = column_cells.sample(chances := column_cells.chances(share, task.beta))
    beta = None if task.beta is None else column_cells.reweighted(task.beta, chances, columns)
    entries = len(rows) * len(columns) / (task.n * task.k)
    if entries > policy.SAMPLE_MOST_ENTRIES or not mu.any(axis=1).all():
        return None
    small = task.semi_dual.on_rows(rows, mu)
    small.reduced = small.reduced.on_columns(columns, beta)
    return task.for_subproblem(small, entries, None), rows


def _extended(task: Task, rows: Indices, last: _Step) -> Floats:
    """Potentials for all the columns at a sample's eta, from those of its rows."""
    task.meter.charge(len(rows) / task.n)
    cost = task.geometry.select(np.arange(task.m), rows, None).transposed()
    operator = task.operator.factory.with_rounding(policy.MODEL_FIRST_ROUNDING)(cost)
    eta, u = last.task.eta, last.task.row_potentials(last.guess.state)
    return task.semi_dual.best_columns(operator.allowing(ROUGH_ERROR).row_lse(u, eta), eta)


class _Level:
    def __init__(self, task: Task) -> None:
        self._task, self.passes = task, ModelPasses(task)
        self._first_stage = len(policy.model_etas(task))

    def _start(self) -> tuple[int, Floats]:
        """A stage, and potentials for it in the cost's units."""
        task = self._task
        if task.is_warm:
            return 0, task.eta * task.v0
        is_large = task.n * task.k >= policy.SAMPLED_FROM
        if not (is_large and (sample := _sample(task, policy.SAMPLE_SHARE, *self.passes.cells))):
            return self._first_stage, np.zeros(task.v0.shape)
        last = _Level(sample[0]).rough_solution()
        return last.stage, last.task.eta * _extended(task, sample[1], last)

    def _stages_back(self, stage: int, guess: Guess, count: int, held_back: int) -> int:
        """Far from the solution, a larger eta is quicker than many steps of a bounded length."""
        if held_back >= policy.MODEL_HELD_BACK:
            return min(2, self._first_stage - stage)
        excess = (
            longest_among_heavy(guess.state.step, guess.state) / policy.MODEL_FAR
            if count == 0
            else 0.0
        )
        stages = math.ceil(math.log(excess, policy.ETA_FACTOR)) if 1 < excess < math.inf else 0
        return min(stages, self._first_stage - stage)

    def steps(self) -> Iterator[_Step]:
        (stage, potentials), returns = self._start(), 0
        continuation = Continuation(potentials)
        while True:
            task, held_back = self._task.at(self._task.eta * policy.ETA_FACTOR**stage), 0
            guesses = self.passes.guesses(task, continuation.predicted / task.eta)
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
            concentration = self.passes.concentration(step.task, step.guess.state)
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


class SolvedSample(NamedTuple):
    v: Floats  # a start for all the columns
    labels: Indices  # each column's cell
    levels: list[CoarseLevel]  # the sample's, with each of `SLOW_DAMPINGS`


def solved_sample(task: Task) -> SolvedSample | None:
    assert isinstance(task.geometry, HasCells)
    row_cells, column_cells = task.geometry.cells()
    if (sample := _sample(task, policy.slow_share(task), row_cells, column_cells[0])) is None:
        return None
    level = _Level(sample[0])
    for last in itertools.islice((x for x in level.steps() if not x.stage), policy.SLOW_STEPS):
        if last.is_rough_solution and last.guess.residual < policy.SLOW_TOL:
            break
    model = level.passes.model
    system = ModelSystem(last.task, model, last.guess.state, 0.0)
    levels = [system.coarse_level(damping) for damping in policy.SLOW_DAMPINGS]
    labels = model.columns.nearest(column_cells[0].points)
    return SolvedSample(_extended(task, sample[1], last), labels, levels)


def while_quicker(task: Task, others: Iterates) -> Generator[Iterate, None, Task]:
    """Shows others' iterates until models promise to be quicker, and returns the task for those."""
    wait, patience = policy.wait_for_models(task)
    if not wait and policy.has_room_for_models(task):
        return task
    mark, waited, best = math.inf, 0, None
    for count, iterate in enumerate(others):
        yield iterate
        assert iterate.estimate is not None
        mark, waited = (iterate.estimate, 0) if iterate.estimate < mark / 2 else (mark, waited + 1)
        best = iterate.potentials if not waited and mark < policy.SAMPLE_NOISE else best
        if count >= wait and waited >= patience and policy.has_room_for_models(task):
            break
    return task if best is None else task.starting_at(best)
