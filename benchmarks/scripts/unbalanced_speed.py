"""Unbalanced and partial problems against the balanced ones, and against other libraries."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import bench_ot as bo
from bench_ot._data import dotmark
from bench_ot._geometry.meter import Meter
from bench_ot._solvers import registry
from bench_ot._solvers.core.task import Task
from benchmarks.scripts import cloud_speed
from benchmarks.scripts.peer_speed import TOL, attempt, ratio_cell
from benchmarks.scripts.timing import best_in_turns, best_seconds, figure, geometric_mean, markdown

RHOS = (0.01, 0.1, 1.0, 10.0, 100.0)  # times the cost's range
GROWTH, MASS = 1.3, 0.8  # of the last measure's total; and what partial transport moves
PAIRS = "dotmark-pair:metric=sqeuclidean"
CAP = 20.0  # seconds for POT; the others get a quarter


def _solved(state: Callable[[], Any]) -> Any:
    result = bo.solve(state(), tol=TOL, threads=1)
    if not result.converged:
        raise RuntimeError(f"auto did not solve {result.problem}")
    return result


def _repeated(state: Callable[[], Any], times: int) -> None:
    for _ in range(times):
        _solved(state)


def _stating(problem: Any, rho: float | None = None, mass: float | None = None) -> Any:
    """A call that states the problem afresh: balanced, or with a heavier last measure."""
    cost, eta = problem.cost, problem.eta
    if isinstance(problem, bo.Barycenter):
        *others, last = problem.measures
        if rho is None:
            return partial(bo.Barycenter, problem.measures, cost, eta=eta)
        return partial(bo.UnbalancedBarycenter, [*others, GROWTH * last], cost, eta=eta, rho=rho)
    if mass is not None:
        return partial(bo.PartialTransport, problem.a, problem.b, cost, eta=eta, mass=mass)
    if rho is None:
        return partial(bo.Transport, problem.a, problem.b, cost, eta=eta)
    return partial(bo.UnbalancedTransport, problem.a, GROWTH * problem.b, cost, eta=eta, rho=rho)


def _classes(family: str, **options: Any) -> dict[str, Any]:
    return {x: bo.make_problem(family, group=x, **options) for x in dotmark.classes()}


def _seeds(family: str) -> dict[str, Any]:
    return {str(seed): bo.make_problem(family, seed=seed) for seed in range(3)}


def _clouds(size: int, dimension: int) -> dict[str, Any]:
    kinds = cloud_speed.gaussians, cloud_speed.cubes, cloud_speed.islands, cloud_speed.heavy_tails
    pairs = {make.__name__: make(size, dimension) for make in kinds}
    return {
        name: bo.Transport(None, None, bo.PointCloud(x, y), eta=cloud_speed.eta_of(x, y, 1e-3))
        for name, (x, y) in pairs.items()
    }


def _balanced_row(what: str, problems: dict[str, Any]) -> Sequence[str]:
    seconds, ratios = [], dict[str, list[float]]()
    for problem in problems.values():
        span = float(np.ptp(problem.cost.range))
        states = {"": _stating(problem)} | {str(x): _stating(problem, x * span) for x in RHOS}
        if isinstance(problem, bo.Transport):
            states["partial"] = _stating(problem, mass=MASS)
        once = best_seconds(partial(_solved, states[""]), 2, 0.1)
        # A short solve is repeated, or it would pay for whatever the one before left in the cache.
        repeats, turns = 1 + int(5e-3 / once), int(np.clip(0.3 / once, 2, 15))
        calls = {name: partial(_repeated, state, repeats) for name, state in states.items()}
        times = {name: x / repeats for name, x in best_in_turns(calls, turns).items()}
        seconds.append(times.pop(""))
        for name, own in times.items():
            ratios.setdefault(name, []).append(own / seconds[-1])
    cells = [f"{geometric_mean(own):.2f} ({max(own):.2f})" for own in ratios.values()]
    row = [what, figure(1e3 * geometric_mean(seconds)), *cells, *[""] * ("partial" not in ratios)]
    print(*row, sep=" | ", flush=True)
    return row


def _balanced_problems() -> Iterator[tuple[str, dict[str, Any]]]:
    yield "two images, 64 x 64, 2e-3", _classes(PAIRS, size=64, eta=2e-3)
    yield "two images, 128 x 128, 2e-4", _classes(PAIRS, size=128, eta=2e-4)
    yield "two images, 32 x 32, dense, 2e-3", _classes(PAIRS, eta=2e-3, dense=True)
    yield "two images, 32 x 32, dense, 1e-4", _classes(PAIRS, eta=1e-4, dense=True)
    yield "random costs, 30 x 30, 0.02", _seeds("random-costs:size=30,eta=0.02")
    yield "random costs, 1,000 x 1,000, 2e-3", _seeds("random-costs:size=1000,eta=2e-3")
    yield "clouds of 200, 2-D", _clouds(200, 2)
    yield "clouds of 30,000, 2-D", _clouds(30_000, 2)
    yield "clouds of 2,000, 10-D", _clouds(2000, 10)
    yield "barycenter of six images, 64 x 64, 2e-3", _classes("dotmark", size=64, eta=2e-3)
    yield "barycenter of four shapes, dense, 2e-3", _seeds("shapes:dense=true")
    yield "barycenter of four samples of 30,000, 1e-3", _seeds("samples:size=30000")


def against_balanced() -> str:
    header = ["problem, eta", "balanced, ms", *(f"rho {rho:g}" for rho in RHOS), "partial"]
    return markdown(header, [_balanced_row(*each) for each in _balanced_problems()])


def _by_contest(problem: Any, peer: str) -> tuple[float, bool] | None:
    """The seconds, and whether they are only a lower bound. None if it cannot solve the problem."""
    limits = {
        "tol": TOL,
        "max_seconds": CAP / (1 if peer == "pot" else 4),
        "threads": 1,
        "repeats": 3,
    }
    [result] = bo.compare(problem, [peer], progress=False, **limits).results
    is_running = result.status in ("converged", "max_seconds")
    return (result.seconds, not result.converged) if is_running else None


def _pots_barycenter(problem: Any, peer: str) -> tuple[float, bool] | None:
    """Its iteration is our `ibp`, which gives the count."""
    pot, needed = (
        registry.resolve(f"{peer}:method=sinkhorn"),
        bo.solve(problem, "ibp", tol=TOL).passes,
    )
    pot.prepare(Task(problem, problem.eta, Meter(), 1), 1)()
    started = time.perf_counter()
    each = attempt(problem, pot, 40)[0] / 40
    affordable = max(int((CAP - (time.perf_counter() - started)) / each), 1)
    seconds, residual = attempt(problem, pot, min(round(needed) - 1, affordable))
    return (seconds, residual > TOL) if np.isfinite(residual) else None


def _peers_row(what: str, problems: dict[str, Any], peers: Sequence[str]) -> Sequence[str]:
    seconds, found = [], {peer: dict[str, Any]() for peer in peers}
    for name, balanced in problems.items():
        state = _stating(balanced, 1.0)
        seconds.append(best_seconds(partial(_solved, state), 5))
        for peer, ratios in found.items():
            is_dear = peer == "pot" and isinstance(balanced, bo.Barycenter)
            timing = (_pots_barycenter if is_dear else _by_contest)(state(), peer)
            ratios[name] = timing and (timing[0] / seconds[-1], timing[1])
    cells = []
    for ratios in found.values():
        fails = sum(ratio is None for ratio in ratios.values())
        solved = ratio_cell({name: ratio for name, ratio in ratios.items() if ratio})
        cells.append("; ".join(filter(None, [solved, f"fails on {fails}" * bool(fails)])))
    row = [what, figure(1e3 * geometric_mean(seconds)), *cells, *[""] * (5 - len(cells))]
    print(*row, sep=" | ", flush=True)
    return row


def against_peers() -> str:
    def some(family: str, **options: Any) -> dict[str, Any]:
        return dict(list(_classes(family, **options).items())[1::2])

    peers = ["pot", "sinkhorn", "sinkhorn-invariant", "ott", "geomloss"]
    rows = [
        _peers_row("two images, 32 x 32, dense, 2e-3", some(PAIRS, eta=2e-3, dense=True), peers),
        _peers_row("the same, 1e-4", some(PAIRS, eta=1e-4, dense=True), peers),
        _peers_row("six images, 64 x 64, 2e-3", some("dotmark", size=64, eta=2e-3), ["pot", "ibp"]),
    ]
    header = ["problem, eta", "ours, ms", "POT", "our plain scaling", "`sinkhorn-invariant`"]
    return markdown([*header, "OTT-JAX", "GeomLoss"], rows)
