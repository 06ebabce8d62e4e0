"""What solvers that call into other libraries share."""

import os
from typing import Any

from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats


def import_pot() -> Any:
    # POT would otherwise spend seconds importing array libraries that we never hand it.
    switches = [f"POT_BACKEND_DISABLE_{name}" for name in ("JAX", "PYTORCH", "TENSORFLOW", "CUPY")]
    added = [switch for switch in switches if switch not in os.environ]
    os.environ.update(dict.fromkeys(added, "1"))
    try:
        import ot
    finally:
        for switch in added:
            del os.environ[switch]
    return ot


def matrix(task: Task, index: int = 0) -> Floats:
    return task.geometry.block(0, task.n, index)
