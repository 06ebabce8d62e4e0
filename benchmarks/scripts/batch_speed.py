"""Many small problems, against POT's and OTT-JAX's batches and loops."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

import bench_ot as bo
from bench_ot._data import mnist
from bench_ot._support.arrays import Floats
from benchmarks.scripts.timing import (
    best_in_turns,
    best_seconds,
    figure,
    in_own_process,
    markdown,
    on_one_core,
    thread_gains,
)

TOL, ETA, COUNT, SIZE = 1e-5, 0.02, 1000, 30
SAMPLED_PAIRS = 150  # of the digits', for POT
Stack = tuple[Floats, Floats, Floats]
Row = list[str]


def stack(kind: str, count: int = COUNT, size: int = SIZE) -> Stack:
    """Masses and costs, each cost with a range of 1."""
    rng = np.random.default_rng(0)
    a, b = rng.dirichlet(np.full(size, 5.0), (2, count))
    costs = rng.random((count, size, size))
    if kind == "clouds":
        costs = np.array([cdist(x, y, "sqeuclidean") for x, y in rng.random((count, 2, size, 2))])
    costs -= costs.min(axis=(1, 2), keepdims=True)
    return a, b, costs / costs.max(axis=(1, 2), keepdims=True)


def digits(count: int = 200) -> Floats:
    return np.concatenate([mnist.digits(digit)[: count // 10] for digit in range(10)])


def _residual(plans: Any, a: Floats, b: Floats) -> float:
    plans = np.asarray(plans, float)
    errors = np.abs(plans.sum(axis=-1) - a).sum(-1) + np.abs(plans.sum(axis=-2) - b).sum(-1)
    return float(np.max(errors))


def _fewest_steps(is_enough: Callable[[int], bool], most: int = 20_000) -> int | None:
    """To within 3%."""
    low, high = 0, 8
    while not is_enough(high):
        low, high = high, 2 * high
        if low > most:
            return None
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def _pot_batch(given: Stack, dtype: str) -> Callable[[], Any] | None:
    import ot
    import torch

    a, b, costs = (torch.tensor(x.astype(dtype)) for x in given)

    def run(steps: int) -> Any:
        options = {"max_iter": steps, "tol": 0.0, "method": "sinkhorn", "grad": "detach"}
        return ot.solve_batch(costs, ETA, a, b, **options).plan

    steps = _fewest_steps(lambda steps: _residual(run(steps), *given[:2]) <= TOL)
    return steps and partial(run, steps)


def _ott_batch(given: Stack, dtype: str) -> Callable[[], Any] | None:
    import jax
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    arrays = [jax.numpy.asarray(x, dtype) for x in given]

    def run(steps: int) -> Callable[[], Any]:
        def one(a: Any, b: Any, cost: Any) -> Any:
            counts = dict.fromkeys(["min_iterations", "max_iterations", "inner_iterations"], steps)
            return solve(Geometry(cost, epsilon=ETA), a, b, lse_mode=False, **counts).matrix

        mapped = jax.jit(jax.vmap(one))
        return lambda: mapped(*arrays).block_until_ready()

    steps = _fewest_steps(lambda steps: _residual(run(steps)(), *given[:2]) <= TOL)
    return steps and run(steps)


def _ours(given: Stack, eta: float, threads: int = 1) -> dict[str, Callable[[], Any]]:
    import torch

    from bench_ot.torch import transport_loss

    def stated() -> list[Any]:
        return [bo.Transport(*each, eta=eta) for each in zip(*given, strict=True)]

    options, (a, b, costs) = {"tol": TOL, "threads": threads}, map(torch.tensor, given)

    def solve(problems: list[Any]) -> list[Any]:
        return [r.transport_cost for r in bo.solve_many(problems, progress=False, **options)]

    return {
        "`solve_many`": partial(solve, stated()),
        "the same, stating the problems too": lambda: solve(stated()),
        "`transport_loss`": partial(transport_loss, costs, a, b, eta=eta, **options),
    }


def _rows(what: str, ours: dict[str, Any], peers: dict[str, Any]) -> list[Row]:
    seconds = best_in_turns({**ours, **{name: call for name, call in peers.items() if call}})
    peer = min(seconds.keys() & peers.keys(), key=seconds.__getitem__)
    print(what, seconds, flush=True)
    return [
        [what * (not index), name, figure(1e3 * own), peer, figure(seconds[peer] / own)]
        for index, (name, own) in enumerate((name, seconds[name]) for name in ours)
    ]


def _batches(kind: str) -> Iterator[Row]:
    import jax
    import ot

    jax.config.update("jax_enable_x64", True)
    given, what = stack(kind), f"{COUNT:,} of {SIZE} x {SIZE}, {kind}"
    peers = {
        f"{name}, {dtype}": make(given, dtype)
        for name, make in [("POT's `solve_batch`", _pot_batch), ("OTT-JAX's `vmap`", _ott_batch)]
        for dtype in ("float32", "float64")
    }
    yield from _rows(f"{what}, eta {ETA}", _ours(given, ETA), peers)

    def loop() -> list[float]:
        return [ot.emd2(*each, check_marginals=False) for each in zip(*given, strict=True)]

    ours = _ours(given, 0.0)
    np.testing.assert_allclose(ours["`solve_many`"](), loop(), 1e-9)
    yield from _rows(f"{what}, exact", ours, {"a loop over `ot.emd2`": loop})


def _pot_on_nonzero(a: Floats, b: Floats, cost: Floats, eta: float) -> Callable[[], float]:
    """With its default method if that works, and no more iterations than it needs."""
    import ot

    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    a, b = a[rows] / a.sum(), b[columns] / b.sum()
    if not eta:
        return lambda: ot.emd2(a, b, cost[rows][:, columns], check_marginals=False)

    def plan(method: str, steps: int) -> tuple[Floats, Floats]:
        own = cost[rows][:, columns]
        return ot.sinkhorn(a, b, own, eta, method, numItermax=steps, stopThr=-1, warn=False), own

    for method in ("sinkhorn", "sinkhorn_log"):
        with warnings.catch_warnings(action="ignore"):
            steps = _fewest_steps(lambda n, m=method: _residual(plan(m, n)[0], a, b) <= TOL)
        if steps:
            return lambda m=method, n=steps: float(np.vdot(*plan(m, n)))
    raise RuntimeError("POT did not converge")


def _all_pairs(eta: float) -> Row:
    images, grid = digits(), bo.Grid((28, 28))
    pairs, cost = list(itertools.combinations(range(len(images)), 2)), grid.block(0, 784)
    chosen = np.random.default_rng(0).choice(pairs, SAMPLED_PAIRS, replace=False)
    calls = [_pot_on_nonzero(*images[pair].reshape(2, -1), cost, eta) for pair in chosen]
    ours = partial(bo.distances, images, grid, eta=eta, tol=TOL, threads=1, progress=False)
    np.testing.assert_allclose(ours()[tuple(chosen.T)], [call() for call in calls], 1e-3)
    seconds = best_in_turns({"ours": ours, "POT": lambda: [call() for call in calls]}, 3)
    ratio = seconds["POT"] * len(pairs) / SAMPLED_PAIRS / seconds["ours"]
    what = f"all pairs of {len(images)} digits, " + (f"eta {eta:g}" if eta else "exact")
    peer = "POT on the nonzero pixels"
    return [what, "`distances`", figure(1e3 * seconds["ours"]), peer, figure(ratio)]


def _singles(size: int) -> list[Row]:
    given = list(zip(*stack("clouds", 100, size), strict=True))

    def each(solver: str) -> Callable[[], Any]:
        options = {"tol": TOL, "threads": 1}
        return lambda: [bo.solve(bo.Transport(*x, eta=ETA), solver, **options) for x in given]

    calls = [_pot_on_nonzero(*x, ETA) for x in given]
    peers = {"our `sinkhorn`": each("sinkhorn"), "`ot.sinkhorn`": lambda: [x() for x in calls]}
    what, ours = f"100 of {size} x {size}, eta {ETA}", {"`solve`, stating included": each("auto")}
    return [row for name, peer in peers.items() for row in _rows(what, ours, {name: peer})]


def _on_one_thread() -> list[Row]:
    with on_one_core(), warnings.catch_warnings():
        warnings.simplefilter("error", bo.ConvergenceWarning)
        rows = [*_batches("clouds"), *_batches("random costs")]
        return [*rows, *map(_all_pairs, (1e-2, 1e-3, 0.0)), *_singles(8), *_singles(SIZE)]


def _on_two_threads() -> list[Row]:
    images, grid, given = digits(60), bo.Grid((28, 28)), stack("clouds", 4 * COUNT)
    matrix = partial(bo.distances, images, grid, tol=TOL, progress=False)
    batches = {threads: _ours(given, ETA, threads) for threads in (1, 2)}
    calls: dict[str, Callable[[int], Any]] = {
        f"`distances`, 60 digits, eta {eta:g}": lambda n, eta=eta: matrix(eta=eta, threads=n)
        for eta in (1e-2, 1e-3, 0)
    }
    for name in "`solve_many`", "`transport_loss`":
        calls[f"{name}, 4,000 of {SIZE} x {SIZE}"] = lambda n, name=name: batches[n][name]()
    return [
        [name, thread_gains(lambda n, call=call: best_seconds(partial(call, n), 2), 11)]
        for name, call in calls.items()
    ]


def against_peers() -> str:
    header = ["work", "call", "ours, ms", "peer", "times as fast"]
    return markdown(header, in_own_process(_on_one_thread)[0])


def on_two_threads() -> str:
    return markdown(["call", "gain on two threads"], _on_two_threads())
