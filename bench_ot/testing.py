"""Checks any solver against the contract that the built-in ones meet."""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from bench_ot._api.functions import solve
from bench_ot._api.result import ConvergenceWarning, Result
from bench_ot._engine import caveats
from bench_ot._geometry.clouds.point_cloud import PointCloud
from bench_ot._geometry.grids.grid import Grid
from bench_ot._problems.barycenter import Barycenter
from bench_ot._problems.debiased import DebiasedBarycenter
from bench_ot._problems.free import FreeBarycenter
from bench_ot._problems.partial import PartialTransport
from bench_ot._problems.partial_barycenter import PartialBarycenter
from bench_ot._problems.problem import Problem
from bench_ot._problems.transport import Transport
from bench_ot._problems.unbalanced import UnbalancedTransport
from bench_ot._problems.unbalanced_barycenter import UnbalancedBarycenter
from bench_ot._solvers import registry
from bench_ot._solvers.core.built_in import BuiltIn
from bench_ot._solvers.isolation import carry_over, copies
from bench_ot._support.front import behind
from bench_ot._support.host import ignoring_float_errors

__all__ = ["check_solver"]

_GAP, _BUDGET = 0.02, 50_000


def small_problems(eta: float) -> Iterator[Problem]:
    """Yields small problems on every geometry, with unequal weights and points without mass."""
    rng = np.random.default_rng(5)

    def masses(*shape: int) -> Any:
        values = rng.uniform(0.3, 1, shape)
        values.flat[rng.integers(values.size)] = 0.0
        return values / values.sum()

    points, weights = rng.random((9, 2)), [0.5, 0.3, 0.2]
    square = PointCloud(points).block(0, 9)
    for cost, rows, columns in [
        (square, (9,), (9,)),
        (rng.random((7, 11)), (7,), (11,)),
        (Grid((3, 4)), (3, 4), (3, 4)),
        (Grid((2, 3, 2), "cityblock", 0.25), (2, 3, 2), (2, 3, 2)),
        (PointCloud(points, rng.random((6, 2))), (9,), (6,)),
    ]:
        yield Transport(masses(*rows), masses(*columns), cost, eta=eta)
        yield Barycenter([masses(*rows) for _ in weights], cost, eta=eta, weights=weights)
    costs = [rng.random((n, 6)) for n in (5, 8, 7)]
    yield Barycenter([masses(len(cost)) for cost in costs], costs, eta=eta, weights=weights)
    support = rng.random((5, 2))
    clouds = [PointCloud(rng.random((n, 2)), support) for n in (8, 5, 7)]
    yield Barycenter([masses(n) for n in (8, 5, 7)], clouds, eta=eta, weights=weights)
    if eta:
        yield DebiasedBarycenter(
            [masses(6) for _ in weights], Grid(6), eta=eta / 4, weights=weights
        )
        # On a line the stationary point is unique, up to the order of the support.
        lines = [rng.normal(0, 0.4, n) for n in (8, 5, 7)]
        line_masses = [masses(n) for n in (8, 5, 7)]
        yield FreeBarycenter(lines, size=2, eta=eta, masses=line_masses, weights=weights)


def _unequal_problems(eta: float) -> Iterator[Problem]:
    """Yields some of the small problems again, with unequal total masses."""
    for problem in itertools.islice(small_problems(eta), 2, 6):
        cost = problem.cost
        if isinstance(problem, Transport):
            yield PartialTransport(2 * problem.a, 3 * problem.b, cost, eta=eta, mass=1.5)
        if isinstance(problem, Transport) and eta:
            yield UnbalancedTransport(problem.a, 1.5 * problem.b, cost, eta=eta, rho=0.5)
        if isinstance(problem, Barycenter):
            measures = [(1 + a / 4) * masses for a, masses in enumerate(problem.measures)]
            yield PartialBarycenter(measures, cost, eta=eta, mass=0.8, weights=problem.weights)
            if eta:
                yield UnbalancedBarycenter(
                    measures, cost, eta=eta, rho=0.5, weights=problem.weights
                )


def _require(condition: object, result: Result, complaint: str) -> None:
    if not condition:
        raise AssertionError(f"{result.solver} on {result.problem!r}: {complaint}")


def _check_answer(result: Result, tol: float) -> None:
    outcome = f"{result.status} at residual {result.residual} {result.message}"
    _require(result.converged, result, f"it did not converge: {outcome}")
    exact = result.problem.eta == 0
    reference = solve(result.problem, tol=None if exact else 1e-9)
    assert reference.objective is not None
    if result.objective is not None:
        distance = abs(result.objective - reference.objective)
        _require(
            distance <= (_GAP if exact else tol), result, f"its objective is off by {distance}"
        )
    if not exact and result.barycenter is not None and reference.barycenter is not None:
        distance = np.abs(result.barycenter - reference.barycenter).sum()
        _require(distance <= 30 * tol, result, f"its barycenter is off by {distance}")


def _check_fairness(solver: Any, result: Result) -> None:
    _require(caveats.CHARGED not in behind(result).info.caveats, result, result.message)
    complaint = carry_over.complaint(solver, result.problem)
    _require(not complaint, result, str(complaint))


def _check_runs(solver: Any, problem: Problem, target: dict[str, Any], tol: float) -> None:
    """Makes a full run between two short ones, which differ if it leaves anything behind."""
    short = partial(solve, problem, solver, seed=7, max_passes=12, threads=1, **target)
    first, full = short(), solve(problem, solver, max_passes=_BUDGET, max_seconds=60, **target)
    _check_fairness(solver, full)
    _check_answer(full, tol)
    _require(first.status != "failed", first, f"it failed on a small budget: {first.message}")
    _require((first.passes or 0) <= 12 + 1e-6, first, "it overran its budget")
    second = short()
    for answer in ("potentials", "barycenter", "support", "residual", "passes"):
        same = np.array_equal(getattr(first, answer), getattr(second, answer))
        advice = "draw only from `rng`, and keep nothing from one run to the next"
        _require(same, first, f"the same seed gave another answer; {advice}")


def _never_copied(solver: Any) -> Any:
    """Makes all runs share one solver object, so that what it keeps on itself shows."""
    name = "start" if registry.can_pause(solver) else "run"
    method = getattr(copies.fresh(solver), name)
    members = {"name": registry.label_of(solver), "kinds": registry.needs_of(solver).kinds}
    return SimpleNamespace(**members, **{name: lambda *arguments: method(*arguments)})


@ignoring_float_errors
def check_solver(solver: Any, *, tol: float = 1e-5) -> None:
    """Checks that a solver meets the contract, on small problems of every kind and cost.

    On each, it must decline with a reason or converge to the right answer. It must also keep to a
    budget, give the same bits for the same seed, keep nothing from one run to the next, and do no
    work off the clock.

    Parameters
    ----------
    solver : str, class or object
        As for `bench_ot.solve`.
    tol : float, default 1e-5
        The residual to reach. A solver that accepts only eta = 0 is held to a gap of 0.02 instead.

    Raises
    ------
    AssertionError
        Naming the first problem on which it breaks the contract, or if it declines them all.

    Examples
    --------
    >>> from bench_ot.testing import check_solver
    >>> check_solver("sinkhorn-invariant")
    >>> class Idle:
    ...     def start(self, task, rng):
    ...         yield bo.Iterate(potentials=task.eta * task.v0)
    >>> check_solver(Idle())  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: Idle on Transport(...): it did not converge: stalled at residual ...
    """
    resolved = registry.resolve(solver)
    accepted = 0
    targets: dict[float, dict[str, Any]] = {0.1: {"tol": tol}, 0.0: {"gap": _GAP}}
    for eta, target in targets.items():
        for problem in itertools.chain(small_problems(eta), _unequal_problems(eta)):
            reason = registry.why_declined(resolved, problem)
            if reason is not None:
                if not (isinstance(reason, str) and reason):
                    raise AssertionError(f"declines must give a reason or None, not {reason!r}")
                continue
            accepted += 1
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                _check_runs(resolved, problem, target, tol)
                if accepted == 1 and not isinstance(resolved, BuiltIn):
                    _check_runs(_never_copied(resolved), problem, target, tol)
        if accepted:
            return
    raise AssertionError(f"{registry.name_of(resolved)} declines every problem")
