"""The files through which a program gets its problem and gives its answers."""

from pathlib import Path

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.metrics import NamedNorm
from bench_ot._geometry.protocols import Embedded
from bench_ot._problems.penalised import Penalised
from bench_ot._solvers.core.task import Task
from bench_ot._support.arrays import Floats

VERSION = 1
MOST_ENTRIES = 2**26  # a larger cost matrix is not written if the points are


def _embedded(geometry: Geometry) -> list[Embedded]:
    """Each input's cost, if points and a norm's name state it. Any other goes as a matrix."""
    parts = (geometry.of_input(a) for a in range(geometry.matrices))
    first = next(parts)
    inputs = (
        [first, *parts]
        if isinstance(first, Embedded) and isinstance(first.metric, NamedNorm)
        else []
    )
    return [part for part in inputs if isinstance(part, Embedded)]


def write_problem(folder: Path, task: Task, seed: int) -> None:
    geometry, parts = task.geometry, _embedded(task.geometry)
    fields = {"version": VERSION, "kind": task.formulation.kind, "m": task.m, "n": task.n}
    fields |= {"k": task.k, "costs": geometry.matrices, "eta": task.eta}
    fields |= {"seed": seed, "threads": task.threads}
    if isinstance(task.formulation, Penalised):
        fields |= dict(zip(("rho_a", "rho_b"), task.formulation.rho, strict=True))
    arrays = {
        "mu": task.mu,
        "weights": task.weights,
        "beta": task.beta,
        "start": task.eta * task.v0,
    }
    if parts:
        fields |= {"metric": parts[0].metric.name, "dimension": parts[0].targets.shape[1]}
        arrays |= {"x": np.array([part.sources for part in parts]), "y": parts[0].targets}
    text = "".join(f"{key} {value}\n" for key, value in fields.items())
    (folder / "problem.txt").write_text(text)
    for name, array in arrays.items():
        if array is not None:
            array.tofile(folder / name)
    if not parts or geometry.matrices * task.n * task.k <= MOST_ENTRIES:
        with (folder / "cost").open("wb") as file:
            for index in range(geometry.matrices):
                for _, block in geometry.blocks(index):
                    block.tofile(file)


def answer_shapes(task: Task) -> dict[str, tuple[int, ...]]:
    m, n, k = task.m, task.n, task.k
    return {"potentials": (m, k), "plans": (m, n, k), "barycenter": (k,)}


def take_answer(folder: Path, name: str, shape: tuple[int, ...]) -> Floats:
    """The file is removed, so that an old answer cannot pass for a new one."""
    path, count = folder / name, int(np.prod(shape))
    if not path.is_file():
        raise ValueError(f"the program announced {name}, and wrote no such file")
    if (size := path.stat().st_size) != 8 * count:
        raise ValueError(f"the program's {name} has {size} bytes, not {count} float64 values")
    values = np.fromfile(path).reshape(shape)
    path.unlink()
    return values
