"""How the command line's time and memory grow with its files."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

from bench_ot._data.synthetic import shape_images
from benchmarks.scripts.timing import figure, markdown

# A child's peak memory starts from its parent's, so a small process stands in between.
LAUNCHER = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def measure(suffix: str, side: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}{suffix}") for number in range(4)]
        for path, image in zip(paths, shape_images(side, seed=1), strict=True):
            if suffix == ".png":
                Image.fromarray(np.uint8(255 * image)).save(path)
            else:
                np.savetxt(path, image / 3, delimiter=",", fmt="%.6f")
        command = [
            sys.executable,
            "-m",
            "bench_ot",
            "barycenter",
            *paths,
            "--out",
            Path(folder, "o.png"),
        ]
        started = time.perf_counter()
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        peak = subprocess.check_output([sys.executable, "-c", LAUNCHER, *command], env=environment)
        seconds = time.perf_counter() - started
    megabytes = int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6
    return f"{figure(seconds)} s, {megabytes:.0f} MB"


def growth() -> str:
    rows = [[suffix, measure(suffix, 256), measure(suffix, 810)] for suffix in (".png", ".csv")]
    return markdown(["files", "256 x 256", "810 x 810"], rows)
