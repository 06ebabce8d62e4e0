"""Many problems in one call, and divergences with their gradients. The gate counts their passes."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bench_ot as bo

OPTIONS = {"tol": 1e-5, "threads": 1}


def _solve_many(eta: float) -> Callable[[], Any]:
    problems = [bo.make_problem("clouds", size=30, eta=eta, seed=seed) for seed in range(200)]
    return partial(bo.solve_many, problems, progress=False, **OPTIONS)


def _distances(eta: float, share: float, **more: float) -> Callable[[], Any]:
    """Between images that have mass on this share of their pixels."""
    values, draws = np.random.default_rng(3).random((2, 20, 16, 16))
    images = values * (draws < share)
    if more and not hasattr(bo, "UnbalancedTransport"):
        raise NotImplementedError("this commit has no rho")
    grid = bo.Grid((16, 16))
    return partial(bo.distances, images, grid, eta=eta, progress=False, **more, **OPTIONS)


def _divergence(size: int, dimension: int) -> Callable[[], Any]:
    cost = bo.make_problem("clouds", size=size, dimension=dimension, seed=3).cost
    eta = 3e-3 * float(np.ptp(cost.range))
    return lambda: bo.divergence(None, None, cost, eta=eta, **OPTIONS).gradient("x")


WORK = {
    "solve_many, eta 0.02": partial(_solve_many, 0.02),
    "solve_many, eta 2e-4": partial(_solve_many, 2e-4),
    "solve_many, exact": partial(_solve_many, 0.0),
    "distances, on a shared kernel": partial(_distances, 0.01, 1.0),
    "distances, on their own pixels": partial(_distances, 1e-3, 0.2),
    "distances, unbalanced": partial(_distances, 1e-3, 0.2, rho=0.1),
    "distances, exact": partial(_distances, 0.0, 0.2),
    "divergence, 256 in 64-D": partial(_divergence, 256, 64),
    "divergence, 2,000 in 3-D": partial(_divergence, 2000, 3),
}


class Many:
    params, param_names = [list(WORK)], ["work"]
    rounds, repeat, warmup_time = 1, (2, 6, 0.3), 0.02

    def setup(self, name: str) -> None:
        if not hasattr(bo, "solve_many"):
            raise NotImplementedError("this commit has no batches")
        self.call = WORK[name]()

    def time_call(self, name: str) -> None:
        # A miss is a failure, and never a time.
        with warnings.catch_warnings(action="error", category=bo.ConvergenceWarning):
            self.call()
