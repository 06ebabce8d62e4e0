"""Steps on large clouds. Each pass leaves a model of the kernel, whose solution is the next trial.

The model is trusted within a radius, which the real dual adjusts.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench_ot._geometry.choose import modelling_operator
from bench_ot._geometry.clouds.cells import Cells
from bench_ot._geometry.operators.kernel_model import KernelModel
from bench_ot._geometry.operators.modelling import Forecast
from bench_ot._problems.sweep import Sweep
from bench_ot._solvers.auto import policy
from bench_ot._solvers.auto.anderson import Anderson
from bench_ot._solvers.auto.model_newton import dual_slack, solved_on
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


class Guess(NamedTuple):
    """Potentials, and what their residual is expected to be."""

    v: Floats
    residual: float
    state: Sweep  # the sweep at v, or else the model's solution, which is near v
    is_checked: bool  # whether a pass was made at v
    is_held_back: bool = False  # whether the radius cut the step to it short


def longest_among_heavy(moves: Floats, state: Sweep) -> float:
    """Among the columns that have, or should have, much mass. The others may move freely."""
    is_heavy = np.maximum(state.q, state.wanted_q) > policy.MODEL_HEAVY / state.q.shape[1]
    return float(np.abs(moves).max(where=is_heavy, initial=0.0))


class ModelPasses:
    """Serves one problem, at any eta."""

    def __init__(self, task: Task) -> None:
        columns = np.full(task.k, 1.0) if task.beta is None else task.beta
        forecast = Forecast(task.mu, np.broadcast_to(columns / columns.sum(), task.v0.shape))
        self._operator = modelling_operator(task.operator, forecast)
        self._mixer = Anderson(task)

    @property
    def model(self) -> KernelModel:
        """That of the last pass."""
        return self._operator.model

    @property
    def cells(self) -> tuple[list[Cells], Cells]:
        """Those of each cloud of rows, and those of the columns."""
        pairs = self._operator.cells.pairs
        return [pair.rows for pair in pairs], pairs[0].columns

    def concentration(self, task: Task, state: Sweep) -> float:
        """The chance that two units of one row's mass go to the same column, on the last model."""
        model, rows = self._operator.model, task.semi_dual.linearised(state).rows
        scalings, factors = model.softmax_factors(state.v, state.row_lse)
        squares = np.square(scalings) * model.squares(model.sorted_rows(rows * np.square(factors)))
        return float(task.weights @ squares.sum(axis=1))

    def _proposal(self, task: Task, state: Sweep, rate: float, radius: float) -> Guess:
        """`rate` is the factor by which the last pass lowered the residual."""
        operator, noise = self._operator, self._operator.rounding_error
        tol = policy.model_tol(state.residual, rate, task.operator.factory.rounding)
        solved = solved_on(operator.model, task, state, tol, radius, noise)
        v, expected = solved.v + solved.step, solved.residual + rate * state.residual
        moves = np.abs(v - state.v)
        longest = longest_among_heavy(moves, state)
        # Near the solution the model errs in the same way each time, which mixing makes up for.
        if (
            task.weights @ moves @ state.target < policy.MODEL_MIXED_BELOW
            and rate < policy.MODEL_WORST_RATE
        ):
            mixed = self._mixer.propose(v - state.step, state.step, state.target)
            v = task.centre(v + (mixed - v).clip(-policy.MODEL_MIXED_MOVE, policy.MODEL_MIXED_MOVE))
        else:
            self._mixer.forget()
        operator.rounding = min(policy.MODEL_ROUNDING_SHARE * expected, policy.MODEL_FIRST_ROUNDING)
        operator.reach = longest
        operator.forecast = Forecast(
            task.semi_dual.linearised(solved).rows, solved.q, solved.row_lse
        )
        return Guess(v, expected + noise, solved, False, longest > 0.9 * radius)

    def _accepted(self, full: Task, state: Sweep, v: Floats, error: float) -> tuple[Sweep, bool]:
        """Backtracks while the dual falls by more than its error, and says whether it had to."""
        least = state.dual - dual_slack(state) - error
        for backtracks in range(policy.MODEL_PASS_BACKTRACKS):
            trial = full.sweep(v)
            if trial.dual + trial.gain >= least:
                return trial, backtracks > 0
            v = state.v + (v - state.v) / policy.MODEL_SHRINK
            self._operator.forecast = self._operator.forecast._replace(row_lse=state.row_lse)
        return full.sweep(state.v + state.step), True

    def guesses(self, task: Task, v: Floats) -> Iterator[Guess]:
        """Yields each pass's potentials, and then the model's solution before it is checked."""
        operator, full = self._operator, task.with_operator(self._operator)
        operator.rounding, operator.reach = policy.MODEL_FIRST_ROUNDING, policy.MODEL_FIRST_REACH
        operator.forecast = operator.forecast._replace(row_lse=None)
        self._mixer.forget()
        state, rate, radius = full.sweep(v), policy.MODEL_FIRST_RATE, policy.MODEL_FIRST_RADIUS
        while True:
            yield Guess(state.v, state.residual + operator.rounding_error, state, True)
            error = operator.rounding_error + operator.skipping_error
            yield (guess := self._proposal(task, state, rate, radius))
            trial, has_backtracked = self._accepted(full, state, guess.v, error)
            radius = min(2 * radius, policy.MODEL_MOST_RADIUS)
            if has_backtracked:
                radius = max(
                    longest_among_heavy(trial.v - state.v, state), policy.MODEL_LEAST_RADIUS
                )
                self._mixer.forget()
            state, rate = (
                trial,
                min(trial.residual / (state.residual or 1.0), policy.MODEL_WORST_RATE),
            )
