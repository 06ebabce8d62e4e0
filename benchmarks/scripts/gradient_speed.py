"""A divergence with its gradient in x, against OTT-JAX's and GeomLoss's."""

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import bench_ot as bo
from bench_ot._support.arrays import Floats
from benchmarks.scripts.cloud_speed import KEOPS, cubes, eta_of, gaussians
from benchmarks.scripts.timing import best_in_turns, figure, in_own_process, markdown, on_one_core

OTTS_TOL, WANTED_ERROR = 1e-3, 1e-3
Gradient = Callable[[], Any]


def _in_jax(loss: Callable[[Any, Any], Any], x: Floats, y: Floats) -> Gradient:
    import jax

    call, arrays = jax.jit(jax.value_and_grad(loss)), [jax.numpy.float32(each) for each in (x, y)]
    return lambda: call(*arrays)[1].block_until_ready()


def _in_torch(loss: Callable[[Any, Any], Any], x: Floats, y: Floats) -> Gradient:
    import torch

    source, target = (torch.tensor(each, dtype=torch.float32) for each in (x, y))
    return lambda: torch.autograd.grad(loss(source.requires_grad_(), target), source)[0].numpy()


def _ott(x: Floats, y: Floats, eta: float) -> dict[str, Gradient]:
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    def loss(x: Any, y: Any, in_logs: bool) -> Any:
        options = {"epsilon": eta, "solve_kwargs": {"lse_mode": in_logs}}
        return sinkhorn_divergence(PointCloud, x, y, **options)[0]

    modes = {"OTT-JAX": True, "OTT-JAX, `lse_mode=False`": False}
    return {name: _in_jax(partial(loss, in_logs=mode), x, y) for name, mode in modes.items()}


def _geomloss(x: Floats, y: Floats, eta: float) -> dict[str, Gradient]:
    import geomloss

    def doubled(backend: str) -> Callable[[Any, Any], Any]:
        loss = geomloss.SamplesLoss("sinkhorn", p=2, blur=(eta / 2) ** 0.5, backend=backend)
        return lambda x, y: 2 * loss(x, y)

    # The other two visit every pair, and take over ten times as long on 10,000 points.
    backends = ["multiscale", *["tensorized", "online"] * (len(x) <= 1000)]
    return {f"GeomLoss {name}": _in_torch(doubled(name), x, y) for name in backends}


def _row(make: Callable[[int, int], Any], size: int, dimension: int, share: float) -> list[str]:
    from bench_ot import jax, torch

    x, y = make(size, dimension)
    eta = eta_of(x, y, share)
    exact = bo.divergence(None, None, bo.PointCloud(x, y), eta=eta, tol=1e-8).gradient("x")

    def error(gradient: Gradient) -> float:
        return float(np.linalg.norm(gradient() - exact) / np.linalg.norm(exact))

    if dimension > 3:
        loss = partial(jax.sinkhorn_divergence, eta=eta, threads=1)
        ours, tol = _in_jax(partial(loss, tol=OTTS_TOL), x, y), OTTS_TOL
        default = _in_jax(loss, x, y)
        peers = {name: call for name, call in _ott(x, y, eta).items() if error(call) < 0.05}
    else:
        loss = partial(torch.sinkhorn_divergence, eta=eta, threads=1)
        default = _in_torch(loss, x, y)
        for tol in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6):
            ours = _in_torch(partial(loss, tol=tol), x, y)
            if error(ours) <= WANTED_ERROR:
                break
        peers = _geomloss(x, y, eta)
    errors = {name: error(call) for name, call in {"ours": ours, **peers}.items()}  # and compiles
    seconds = best_in_turns({"ours": ours, "default": default, **peers}, 9 if size <= 1000 else 3)
    peer = min(peers, key=seconds.__getitem__)
    row = [
        f"{make.__name__}, {size:,}, {dimension}-D, {share:g}",
        f"{figure(1e3 * seconds['ours'])} ({tol:g})",
        peer,
        figure(seconds[peer] / seconds["ours"]),
        ", ".join(f"{float(f'{100 * errors[name]:.2g}'):g}%" for name in ("ours", peer)),
        figure(seconds[peer] / seconds["default"]),
    ]
    print(*row, seconds, sep=" | ", flush=True)
    return row


def _rows() -> list[list[str]]:
    os.environ |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(KEOPS)}  # its builds run Python
    sys.path.append(str(KEOPS))
    with on_one_core():
        return [
            _row(make, size, dimension, share)
            for size, dimension in [(256, 64), (1000, 3), (10_000, 3)]
            for make in (cubes, gaussians)
            for share in (1e-2, 1e-3)
        ]


def against_peers() -> str:
    header = ["clouds", "ours, ms (tol)", "peer", "times as fast", "error: ours, the peer's"]
    return markdown([*header, "times as fast at 1e-6"], in_own_process(_rows)[0])
