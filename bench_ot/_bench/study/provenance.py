"""Records which code ran, and on what machine."""

import contextlib
import functools
import hashlib
import inspect
import platform
import subprocess
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from bench_ot._kernels.core import simd
from bench_ot._solvers import registry
from bench_ot._support import machine
from bench_ot._version import VERSION

PACKAGE = Path(__file__).parents[2]
# These fields make up a set-up. Records are pooled only if they agree on all of them.
SETUP_FIELDS = ("version", "code", "cpu", "vector_path", "threads")
MEASURED_CODE = (
    "_kernels",
    "_support",
    "_geometry",
    "_plans",
    "_problems",
    "_solvers",
    "_engine",
    "_io",
    "_bench/families",
)


def digest_files(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:12]


def source_of(definition: Any) -> Path | None:
    """Returns the file that defines a user's class or function, or None for a built-in one."""
    try:
        path = Path(inspect.getfile(definition))
    except TypeError:
        return None
    return path if path.is_file() and PACKAGE not in path.parents else None


def digest_of(definition: Any) -> str:
    path = source_of(definition)
    return digest_files([path]) if path else ""


def digest_of_solver(solver: Any) -> str:
    files = registry.needs_of(solver).files
    return digest_files(files) if files else digest_of(type(solver))


def library_versions(solver: Any) -> dict[str, str]:
    """Returns the versions of the installed libraries that a solver calls."""
    versions = {}
    for name in registry.needs_of(solver).libraries:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _commit() -> str | None:
    if not (PACKAGE.parent / ".git").exists():
        return None
    try:
        command = ["git", "-C", str(PACKAGE), "describe", "--always", "--dirty", "--abbrev=12"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


@functools.cache
def environment(threads: int) -> dict[str, Any]:
    files = [path for name in MEASURED_CODE for path in (PACKAGE / name).rglob("*")]
    return {
        "version": VERSION,
        "commit": _commit(),
        "code": digest_files(sorted(path for path in files if path.suffix in (".py", ".so"))),
        "cpu": machine.cpu_name(),
        "vector_path": simd.current_path(),
        "threads": machine.resolve_threads(threads),
        "python": platform.python_version(),
        "numpy": np.__version__,
    }


def setup(environment: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(environment[key] for key in SETUP_FIELDS)


def describe_libraries(environment: dict[str, Any]) -> str:
    libraries = environment.get("libraries", {})
    return ", ".join(f"{name} {version}" for name, version in libraries.items())


def describe(environment: dict[str, Any]) -> str:
    commit = f", commit {environment['commit']}" if environment.get("commit") else ""
    return (
        f"bench_ot {environment['version']} (code {environment['code']}{commit}) "
        f"on {environment['cpu']}, vector path {environment['vector_path']}, "
        f"{environment['threads']} thread(s)"
    )
