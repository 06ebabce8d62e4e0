"""Barycenters with their gradients: against POT's unrolled iterations, and on two threads."""

import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

import bench_ot as bo
from bench_ot._support.arrays import Floats
from benchmarks.clock import Call
from benchmarks.speed.inputs import Digits, each, one
from benchmarks.speed.ours import two_at_once
from benchmarks.speed.rows import Row, Run

ETA, GRID, ROUGH = 2e-3, bo.Grid((64, 64)), 1e-3
WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4])
Answer = tuple[Floats, Floats, Floats]  # the barycenter, and the gradients in measures and weights


class Images:
    """The loss is half the squared distance from the barycenter to the first image."""

    def __init__(self, name: str) -> None:
        text = "shapes:size=64" if name == "outlines" else f"dotmark:size=64,group={name}"
        self.images = np.array(bo.make_problem(text).measures[:4])

    def solved(self, tol: float | None = None) -> bo.Result:
        problem = bo.Barycenter(self.images, GRID, eta=ETA, weights=WEIGHTS)
        return bo.solve(problem, tol=tol, threads=1)

    def gradients(self, result: Any) -> Answer:
        gradient = partial(result.gradient, of=result.barycenter - self.images[0])
        return result.barycenter, gradient("measures"), gradient("weights")

    def in_numpy(self, tol: float | None = None) -> Answer:
        return self.gradients(self.solved(tol))

    def loss(self, barycenter: Callable[..., Any]) -> tuple[Any, Any, list[Any]]:
        import torch

        leaves = [torch.tensor(x, requires_grad=True) for x in (self.images, WEIGHTS)]
        masses = barycenter(*leaves)
        return masses, (masses - leaves[0][0].detach()).square().sum() / 2, leaves

    def _by_autograd(self, barycenter: Callable[..., Any]) -> Answer:
        masses, loss, (images, weights) = self.loss(barycenter)
        loss.backward()
        return masses.detach().numpy(), images.grad.numpy(), weights.grad.numpy()

    @staticmethod
    def layer(images: Any, weights: Any, tol: float | None = None) -> Any:
        from bench_ot.torch import barycenter

        return barycenter(images, GRID, weights, eta=ETA, tol=tol, threads=1)

    def in_torch(self, tol: float | None = None) -> Answer:
        return self._by_autograd(partial(self.layer, tol=tol))

    def in_pot(self, iterations: int) -> Answer:
        import torch
        from ot.bregman import convolutional_barycenter2d

        def barycenter(images: Any, weights: Any) -> Any:
            # Its default `stabThr` would change the answer, and subnormals would slow it.
            options = {"numItermax": iterations, "stopThr": 0, "stabThr": 1e-300, "warn": False}
            images, weights = images / images.sum((1, 2), keepdim=True), weights / weights.sum()
            return convolutional_barycenter2d(images, ETA, weights, **options)

        torch.set_flush_denormal(True)
        try:
            return self._by_autograd(barycenter)
        finally:
            torch.set_flush_denormal(False)

    @cached_property
    def _exact(self) -> Answer:
        return self.in_numpy(1e-11)

    def error(self, found: Answer) -> float:
        """The largest of the three, relative to the mass or to a gradient's range."""
        (masses, images, weights), exact, has_mass = found, self._exact, self.images > 0
        errors = [
            np.abs(masses - exact[0]).sum(),
            np.abs(images - exact[1])[has_mass].max() / np.ptp(exact[1][has_mass]),
            np.abs(weights - exact[2]).max() / np.ptp(exact[2]),
        ]
        return float(np.max(errors))

    def timed(self, call: Callable[[], Answer]) -> Call:
        error = self.error(call())
        return lambda: call() and Run(error=error)

    def fewest_iterations(self, allowed: float) -> int:
        """To within 5%, by the secant method on the error's logarithm."""
        low, high = (40, self.error(self.in_pot(40))), (120, self.error(self.in_pot(120)))
        for _ in range(8):
            rate = np.log(low[1] / high[1]) / (high[0] - low[0])
            count = int(np.clip(high[0] + np.log(high[1] / allowed) / rate, 5, 3 * high[0]))
            if abs(count - high[0]) <= 0.05 * count:
                return count
            low, high = high, (count, self.error(self.in_pot(count)))
        raise RuntimeError(f"POT does not come within {allowed:g} of our answer")


def _ours(method: Callable[..., Answer], allowed: float | None, case: Images) -> Call:
    tols = [None] if allowed is None else np.geomspace(1e-2, 1e-6, 17)
    calls = (partial(method, case, tol) for tol in tols)
    return case.timed(next(x for x in calls if not allowed or case.error(x()) <= allowed))


def _pot(allowed: float | None, case: Images) -> Call:
    iterations = case.fewest_iterations(allowed or case.error(case.in_torch()))
    return case.timed(partial(case.in_pot, iterations))


def _backward_in_numpy(case: Images) -> Run:
    result, started = case.solved(), time.perf_counter()
    case.gradients(result)
    return Run(time.perf_counter() - started)


def _backward_in_torch(case: Images) -> Run:
    (_, loss, _), started = case.loss(case.layer), time.perf_counter()
    loss.backward()
    return Run(time.perf_counter() - started)


def _batch(case: Digits, threads: int = 1, *, backward: bool) -> Call:
    import torch

    from bench_ot.torch import barycenter

    images = torch.tensor(case.images.reshape(-1, 5, 28, 28), requires_grad=backward)
    solve = partial(barycenter, images, case.grid, eta=case.eta, threads=threads)
    return (lambda: torch.autograd.grad(solve().square().sum(), images)) if backward else solve


CASES = each(Images, ["outlines", "ClassicImages", "MicroscopyImages", "Shapes"])
AGAINST_POT = [
    Row(
        label,
        CASES,
        {
            "PyTorch": partial(_ours, Images.in_torch, allowed),
            "NumPy": partial(_ours, Images.in_numpy, allowed),
        },
        {"POT": partial(_pot, allowed)},
    )
    for label, allowed in [("at our default accuracy", None), ("right to 0.1%", ROUGH)]
]
BACKWARD = [
    Row(
        label,
        CASES,
        {"": partial(partial, backward)},
        {"the barycenter": partial(partial, forward)},
    )
    for label, backward, forward in [
        ("PyTorch", _backward_in_torch, lambda case: case.loss(case.layer)),
        ("NumPy", _backward_in_numpy, lambda case: case.solved().barycenter),
    ]
]
THREADS = [
    Row(
        f"eta {eta:g}" + ", with the gradient" * backward,
        one(Digits, 500, eta),
        {"": partial(_batch, threads=2, backward=backward)},
        {"one thread": single, "two calls at once": two_at_once(single)},
    )
    for eta in (1e-2, 2e-3)
    for backward in (False, True)
    for single in [partial(_batch, backward=backward)]
]
