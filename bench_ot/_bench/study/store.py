"""A study's folder, which holds one JSON file for each run. Files are written atomically."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench_ot._bench.study import records
from bench_ot._bench.study.records import Record
from bench_ot._support.files import PathLike, lock, write_text


def write(folder: PathLike, record: Record) -> None:
    path = Path(folder, "records", f"{record['id']}.json")
    write_text(path, json.dumps(record, allow_nan=False))


def scan(folder: PathLike) -> tuple[list[Record], dict[Path, str]]:
    """Returns the valid records, and what is wrong with each of the other files."""
    valid, damaged = [], {}
    for path in sorted(Path(folder, "records").glob("*.json")):
        try:
            valid.append(records.parse(path.read_bytes()))
        except records.NewerFormat as error:
            raise ValueError(f"{path}: {error}") from None
        except (ValueError, RecursionError) as error:
            damaged[path] = f"{path} is damaged ({error})"
    return valid, damaged


def finished_runs(folder: PathLike) -> dict[str, Record]:
    """Returns the records by run, without those of runs that were lost when a worker died."""
    return records.by_run(record for record in scan(folder)[0] if not record.get("lost"))


def read_all(folder: PathLike) -> tuple[list[Record], list[str]]:
    """Returns the valid records, and a warning for each damaged one."""
    valid, damaged = scan(folder)
    if not valid:
        raise ValueError(
            f"{folder} holds no valid records of a study; make them with `bench-ot run`"
        )
    return valid, [f"{complaint}, and is left out" for complaint in damaged.values()]


@contextmanager
def locked(folder: PathLike) -> Iterator[None]:
    Path(folder, "records").mkdir(parents=True, exist_ok=True)
    with Path(folder, ".lock").open("a") as file:
        # Writes are atomic, so on a filesystem without locks a run is at worst made twice.
        if lock(file, folder):
            for leftover in Path(folder, "records").glob(".*.partial"):
                leftover.unlink()
        yield
