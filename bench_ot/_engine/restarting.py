"""Drives a solver that cannot pause: calls it afresh with growing budgets."""

import time

import numpy as np

from bench_ot._engine.contest import CHECKPOINT_SPACING, Contest
from bench_ot._geometry.meter import Meter
from bench_ot._solvers.core.built_in import Restarted
from bench_ot._solvers.core.iterate import Iterate
from bench_ot._support import deadline, host

FIRST_BUDGET = 8
# Seconds an iteration for each cost entry. Some calls cannot be given up, so a tight limit starts
# with one iteration.
SLOWEST_ENTRY = 2e-7


class Restarting(Contest):
    solver: Restarted

    def attempt(self, iterations: int) -> tuple[Iterate, bool]:
        """One whole call of a solver that cannot pause. Only the latest call is charged."""
        self.meter, self.seconds = Meter(self.goal.max_passes), 0.0
        started = time.perf_counter()
        task = self.new_task()
        call = self.solver.prepare(task, iterations)
        self.setup_seconds = max(self.setup_seconds, time.perf_counter() - started)
        self.meter.passes = 0.0
        threads = self.settings.threads if self.solver.needs.blas_threads else 1
        with host.blas_threads(threads), host.libraries_silenced():  # the referee judges
            iterate = self.timed(call)
        return iterate, self.judge(iterate)

    def restart_with_growing_budgets(self) -> str:
        own = self.formulation.reduced
        is_rushed = FIRST_BUDGET * SLOWEST_ENTRY * own.m * own.n * own.k > deadline.remaining()
        iterations = 1 if is_rushed else int(min(FIRST_BUDGET, max(self.goal.max_passes, 1)))
        too_few, previous = 0, None
        while True:
            started = time.monotonic()
            iterate, is_met = self.attempt(iterations)
            overhead = time.monotonic() - started - self.seconds
            if is_met:
                break
            answer = iterate.barycenter if iterate.potentials is None else iterate.potentials
            assert answer is not None
            if not self.solver.needs.iterations or (
                previous is not None
                and previous.shape == answer.shape
                and np.allclose(previous, answer, rtol=1e-12, atol=0)
            ):
                return "stalled"
            seconds = min(self.goal.max_seconds, 0.9 * deadline.remaining() - overhead)
            affordable = iterations * seconds / max(self.seconds, 1e-9)
            if iterations + 1 > self.goal.max_passes:
                return "max_passes"
            if affordable < 1.1 * iterations + 1:
                return "max_seconds"
            too_few, previous = iterations, answer
            iterations = int(min(2 * iterations, affordable, self.goal.max_passes))
        if self.settings.comparing and self.solver.needs.iterations:
            self.narrow_down(too_few, iterations)
        return "converged"

    def narrow_down(self, too_few: int, enough: int) -> None:
        """Bisects the budget to a checkpoint's spacing, so that no spare iteration is charged."""
        winner = self.best, self.meter, self.seconds, self.trace.pop()
        try:
            while enough > max(too_few + 1, too_few * CHECKPOINT_SPACING):
                iterations = (too_few + enough) // 2
                if self.attempt(iterations)[1]:
                    winner = self.best, self.meter, self.seconds, self.trace.pop()
                    enough = iterations
                else:
                    too_few = iterations
        finally:
            self.best, self.meter, self.seconds, last = winner
            self.trace.append(last)

    def drive(self) -> str:
        *faster, safest = self.solver.variants(self.new_task())
        for self.solver in faster:
            try:
                if (status := self.restart_with_growing_budgets()) != "stalled":
                    return status
            except (ArithmeticError, ValueError):
                pass
            self.trace.clear()
            self.best = None
        self.solver = safest
        return self.restart_with_growing_budgets()
