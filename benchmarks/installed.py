"""What the installed commit offers. `NotImplementedError` is how asv is told to skip the rest."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import bench_ot as bo


@contextmanager
def _skipped_if_unknown(text: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "unknown " in str(error):
            raise NotImplementedError(f"this commit has no {text}") from error
        raise


def made(family: str, **options: Any) -> Any:
    with _skipped_if_unknown(family):
        return bo.make_problem(family, **options)


def cloud(x: Any, y: Any, metric: Any) -> Any:
    with _skipped_if_unknown("such metric"):
        return bo.PointCloud(x, y, metric)


def function(name: str) -> Any:
    if not hasattr(bo, name):
        raise NotImplementedError(f"this commit has no {name}")
    return getattr(bo, name)


def require(solver: str, problem: Any) -> None:
    name, _, options = solver.partition(":")
    if name not in bo.list_solvers(problem):
        raise NotImplementedError(f"this commit has no {name} for {problem}")
    if options:  # only a run checks them
        with _skipped_if_unknown(solver), warnings.catch_warnings(action="ignore"):
            bo.solve(made("gaussians:size=3"), solver, tol=10.0)


def converged(result: Any) -> Any:
    """Raises on a miss, which must show as a failure and never as a fast time."""
    if not result.converged:
        raise RuntimeError(f"{result.solver} missed its target: {result.status} {result.message}")
    return result
