"""Makes the runs of a comparison, all to one target, and times the short ones in turns."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from bench_ot._engine import caveats, driver, timings
from bench_ot._engine.goal import Goal
from bench_ot._engine.outcome import Outcome
from bench_ot._engine.run import Settings
from bench_ot._engine.target import Target
from bench_ot._problems.problem import Problem
from bench_ot._solvers import registry
from bench_ot._support import host


def change_of_metric(label: str, before: Target, after: Target) -> str:
    return (
        f"{label} may give a barycenter without plans, which has no residual. So its whole table "
        f"is run to {after}, not to {before}. Ask for an error to choose that yourself"
    )


def labelled(solvers: Sequence[Any]) -> dict[str, Any]:
    """Returns the solvers by label. A label that occurs twice gets a number."""
    found: dict[str, Any] = {}
    for solver in map(registry.resolve, solvers):
        label = base = registry.label_of(solver)
        while label in found:
            label = f"{base} ({sum(known.startswith(base) for known in found) + 1})"
        found[label] = solver
    return found


def first_run(
    problem: Problem, solver: Any, goal: Goal, settings: Settings, label: str = ""
) -> Outcome:
    """Makes a run, and makes it again if its set-up was charged to its time.

    The second run repeats any work on the problem but no compilation, which separates the two.
    """
    first = driver.run(problem, solver, goal, settings, label)
    if caveats.CHARGED not in first.info.caveats or first.info.status == "interrupted":
        return first
    second = driver.run(problem, solver, goal, settings, label)
    setup = first.info.setup_seconds + max(first.info.seconds - second.info.seconds, 0.0)
    return dataclasses.replace(second, info=dataclasses.replace(second.info, setup_seconds=setup))


class ComparisonRunner:
    """Runs each solver with each seed. Afterwards, `notes` holds warnings for the user."""

    def __init__(
        self,
        problem: Problem,
        solvers: Mapping[str, Any],
        seeds: Sequence[int],
        goal: Goal,
        threads: int,
    ) -> None:
        self._problem, self._solvers, self._threads = problem, solvers, threads
        self.runs = [(label, seed) for label in solvers for seed in seeds]
        self.notes: list[str] = []
        self._set_goal(goal)
        for label, solver in solvers.items():
            driver.check_entry(problem, solver, goal, self._settings)
            if driver.gives_no_plans(problem, solver):
                self._switch_to_error(label)
        if any(registry.needs_of(solver).libraries for solver in solvers.values()):
            self.notes += host.handicaps()

    def _set_goal(self, goal: Goal) -> None:
        reference = driver.lazy_reference(self._problem, goal, self._threads)
        self._goal = goal
        self._settings = Settings(threads=self._threads, comparing=True, reference=reference)

    def _switch_to_error(self, label: str) -> bool:
        if goal := self._goal.by_error():
            self.notes.append(change_of_metric(label, self._goal.target, goal.target))
            self._set_goal(goal)
        return goal is not None

    def _first_runs(self, bar: Any) -> list[Outcome]:
        outcomes = []
        refreshing = dataclasses.replace(self._settings, progress=lambda _: bar.update(0))
        for label, seed in self.runs:
            bar.set_description(label, refresh=False)
            solver, settings = self._solvers[label], dataclasses.replace(refreshing, seed=seed)
            outcomes.append(first_run(self._problem, solver, self._goal, settings, label))
            if outcomes[-1].info.status == "interrupted":
                break
            if outcomes[-1].lacks_plans and self._switch_to_error(label):
                bar.reset()
                return self._first_runs(bar)
            bar.update()
        return outcomes

    def _retime(self, outcomes: list[Outcome], repeats: int) -> None:
        replays = {
            index: partial(
                driver.replay,
                self._problem,
                self._solvers[label],
                self._goal,
                dataclasses.replace(self._settings, seed=seed),
                outcome.recording,
            )
            for index, ((label, seed), outcome) in enumerate(zip(self.runs, outcomes, strict=True))
            if outcome.recording and timings.is_worth_repeating(outcome.info)
        }
        try:
            found = timings.in_turns(replays, repeats)
        except KeyboardInterrupt:
            self.notes.append("interrupted: each run was timed only once")
            return
        for index in replays:
            info, times = outcomes[index].info, found.get(index)
            info = timings.retimed(info, times) if times else caveats.unrepeatable(info)
            outcomes[index] = dataclasses.replace(outcomes[index], info=info)

    def run_all(self, repeats: int, shows_progress: bool) -> list[Outcome]:
        from bench_ot._support.progress import progress_bar

        with progress_bar(len(self.runs), shows_progress) as bar:
            outcomes = self._first_runs(bar)
            if repeats > 1 and outcomes[-1].info.status != "interrupted":
                bar.set_description("timing")
                self._retime(outcomes, repeats)
        return outcomes
