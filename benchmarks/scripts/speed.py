"""Measures every figure of docs/speed.md, and writes them there: `make speed`.

Name sections on the command line to measure only those. DOTmark must be at hand, and GridOT for
the section "exact".
"""

import importlib
import importlib.metadata
import os
import platform
import sys
from contextlib import ExitStack

from bench_ot._data import dotmark
from bench_ot._kernels import simd
from bench_ot._support import host, machine
from benchmarks.scripts import (
    auto_speed,
    batch_speed,
    cloud_speed,
    exact_speed,
    file_speed,
    gradient_speed,
    kernel_speed,
    peer_speed,
    plugin_speed,
    sample_speed,
    unbalanced_speed,
)
from benchmarks.scripts.timing import publish


def describe_machine() -> str:
    packages = [
        "numpy",
        "scipy",
        "highspy",
        "POT",
        "ott-jax",
        "jax",
        "regot",
        "geomloss",
        "mdot-tnt",
        "torch",
    ]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"{machine.cpu_name()}, {machine.cores()} cores, vector path `{simd.current_path()}`. "
        f"Python {platform.python_version()}, {versions}. "
        f"DOTmark classes: {', '.join(dotmark.classes())}."
    )


SECTIONS = {
    "machine": describe_machine,
    "large": auto_speed.large,
    "clouds": cloud_speed.on_one_thread,
    "cloud-peers": cloud_speed.against_peers,
    "batches": batch_speed.against_peers,
    "batch-threads": batch_speed.on_two_threads,
    "gradients": gradient_speed.against_peers,
    "unbalanced": unbalanced_speed.against_balanced,
    "unbalanced-peers": unbalanced_speed.against_peers,
    "samples": sample_speed.on_large_samples,
    "kernels": kernel_speed.against_numpy_and_pot,
    "limits": kernel_speed.against_limits,
    "parts": auto_speed.parts,
    "pdasgd": auto_speed.pdasgd_steps,
    "plugins": plugin_speed.against_our_epoch,
    "overhead": auto_speed.overhead,
    "files": file_speed.growth,
    "exact": exact_speed.against_specialists,
    "peers": peer_speed.against_peers,
}


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown section {unknown.pop()!r}; the sections are {', '.join(SECTIONS)}")
    importlib.import_module("ot")  # so that SciPy's BLAS is limited too
    for name, measure in SECTIONS.items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        with ExitStack() as one_thread:
            if name not in ("large", "samples"):
                one_thread.enter_context(host.blas_threads(1))
            if name == "peers" and sys.platform == "linux":
                # JAX sizes its thread pool by the cores that it may run on.
                os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
            publish("speed.md", name, measure())


if __name__ == "__main__":
    main()
