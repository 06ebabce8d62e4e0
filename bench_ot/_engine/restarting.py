"""Runs a solver that cannot pause, by calling it afresh with more and more iterations."""

import contextlib
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bench_ot._engine.outcome import Replay
from bench_ot._engine.run import CHECKPOINT_SPACING, UNCERTIFIED, Run
from bench_ot._solvers import registry
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._solvers.core.needs import Declined
from bench_ot._solvers.core.task import Task
from bench_ot._support import deadline, host
from bench_ot._support.arrays import Floats
from bench_ot._support.deadline import BudgetSpent
from bench_ot._support.waiting import interruptible

FIRST_BUDGET = 8
# The slowest iterations take this many seconds for each entry of the cost. Some calls cannot be
# interrupted, so a run under a tight time limit starts with one iteration.
SLOWEST_ENTRY = 2e-7
CLEARLY_FEWER = 0.85  # other options win if they need at most this share of the iterations
STOPPED = "more iterations did not change its answer"


def _answer(iterate: Iterate) -> Floats:
    parts = (iterate.potentials, iterate.barycenter, iterate.plans)
    return np.array(next(part for part in parts if part is not None))


class RestartingRun(Run):
    patience = 1

    def _prepared(self, fresh: Any, task: Task, iterations: int) -> Callable[[], Iterate]:
        if isinstance(self.solver, Restarted):
            return self.solver.prepare(task, iterations)
        call = partial(fresh.run, task, np.random.default_rng(self.settings.seed), iterations)
        return partial(interruptible, call)

    def _call(self, iterations: int) -> Iterate:
        """Calls the solver once. Only the latest call counts in the run's passes and seconds."""
        self.reset_counts()
        threads = self.settings.threads if registry.needs_of(self.solver).blas_threads else 1
        with self.isolated.fresh() as fresh:
            started, self._iterations = time.perf_counter(), iterations
            call = self._prepared(fresh, self.new_task(), iterations)
            preparing = time.perf_counter() - started
            self.meter.refund(self.meter.passes)
            with host.blas_threads(threads), host.libraries_silenced():
                iterate = self.clock.timed(call)
        self.setup_seconds = max(self.setup_seconds, preparing + self.clock.paused_seconds)
        return iterate

    def _restart_with_growing_budgets(self) -> str:
        reduced, is_iterative = self.formulation.reduced, registry.needs_of(self.solver).iterations
        is_short_of_time = (
            FIRST_BUDGET * SLOWEST_ENTRY * reduced.m * reduced.n * reduced.k > deadline.remaining()
        )
        iterations = 1 if is_short_of_time else int(min(FIRST_BUDGET, max(self.goal.max_passes, 1)))
        too_few, previous = 0, None
        while True:
            started = time.monotonic()
            if self.judge(iterate := self._call(iterations)):
                break
            overhead, answer = time.monotonic() - started - self.clock.seconds, _answer(iterate)
            if not is_iterative or (
                previous is not None
                and previous.shape == answer.shape
                and np.allclose(previous, answer, rtol=1e-12, atol=0)
            ):
                return "stalled"
            seconds = min(self.goal.max_seconds, 0.9 * deadline.remaining() - overhead)
            affordable = iterations * seconds / max(self.clock.seconds, 1e-9)
            if iterations + 1 > self.goal.max_passes:
                return "max_passes"
            if affordable < 1.1 * iterations + 1:
                return "max_seconds"
            too_few, previous = iterations, answer
            iterations = int(min(2 * iterations, affordable, self.goal.max_passes))
        if self.settings.comparing and is_iterative:
            self._bisect(too_few, iterations)
        return "converged"

    def _take_attempt(self) -> tuple[Any, ...]:
        """Removes the latest call from the trace, and returns what `_restore` needs."""
        return self.solver, self.best, self.meter, self.clock, self._iterations, self.trace.pop()

    def _restore(self, attempt: tuple[Any, ...]) -> None:
        self.solver, self.best, self.meter, self.clock, self._iterations, last = attempt
        self.trace.append(last)

    def _is_enough(self, iterations: int) -> bool:
        with contextlib.suppress(ArithmeticError, BudgetSpent, Declined, ValueError):
            return self.judge(self._call(iterations))
        return False

    def _bisect(self, too_few: int, enough: int) -> None:
        """Finds the fewest iterations that suffice, to within the spacing of checkpoints."""
        winner = self._take_attempt()
        try:
            while enough > max(too_few + 1, too_few * CHECKPOINT_SPACING):
                iterations = (too_few + enough) // 2
                if self._is_enough(iterations):
                    winner, enough = self._take_attempt(), iterations
                else:
                    too_few = iterations
        finally:
            self._restore(winner)

    def _variants(self) -> Sequence[Any]:
        is_built_in = isinstance(self.solver, Restarted)
        return self.solver.variants(self.new_task()) if is_built_in else [self.solver]

    def _first_that_works(self, variants: Sequence[Any]) -> str:
        for self.solver in variants:
            self.trace.clear()
            self.best, self.answers_without_plans = None, 0
            if self.solver is variants[-1]:
                break
            try:
                if (status := self._restart_with_growing_budgets()) != "stalled":
                    return status
            except (ArithmeticError, Declined, ValueError):
                pass
        return self._restart_with_growing_budgets()

    def _try_alternative(self, alternative: Restarted) -> bool:
        """Adopts other options for the solver if they converge in clearly fewer iterations."""
        iterations, incumbent = int(CLEARLY_FEWER * self._iterations), self._take_attempt()
        trace, self.trace, self.solver, has_won = self.trace, [], alternative, False
        try:
            has_won = iterations > 0 and self._is_enough(iterations)
        finally:
            if not has_won:
                self.trace = trace
                self._restore(incumbent)
        if has_won:
            self._bisect(0, iterations)
        return has_won

    def _run_with_best_options(self) -> str:
        requested = self.solver
        try:
            status = self._first_that_works(self._variants())
        except BudgetSpent as spent:
            status = spent.status
        if self.settings.comparing and self.trace and isinstance(requested, Restarted):
            for alternative in requested.rivals(self.new_task(), self.solver):
                status = "converged" if self._try_alternative(alternative) else status
        return status

    def drive(self) -> tuple[str, str]:
        status = self._run_with_best_options()
        if status == "stalled" and not self.goal.target.bounds:
            return status, UNCERTIFIED
        best = self.best
        is_at_floor = best and best.residual is not None and best.residual < 1000 * best.floor
        return status, STOPPED if status == "stalled" and not is_at_floor else ""

    def recording(self) -> Replay:
        options = registry.options_of(self.solver) if isinstance(self.solver, Restarted) else {}
        return Replay([self._iterations], self.meter.passes, options, self.trace[-1].residual)

    def replay(self, recording: Replay) -> list[float]:
        self.solver = registry.configured(self.solver, recording.options)
        self._call(recording.marks[-1])
        return [self.clock.seconds]
