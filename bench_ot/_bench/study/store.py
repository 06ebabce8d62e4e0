"""A study's folder: one JSON file a run, each written whole or not at all."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench_ot._bench.study import records
from bench_ot._bench.study.records import Record
from bench_ot._support.files import PathLike, lock, write_text


def path_of(folder: PathLike, run_id: str) -> Path:
    return Path(folder, "records", f"{run_id}.json")


def write(folder: PathLike, record: Record) -> None:
    write_text(path_of(folder, record["id"]), json.dumps(record, allow_nan=False))


def scan(folder: PathLike) -> tuple[list[Record], dict[Path, str]]:
    """The sound records, and what is wrong with each of the others."""
    sound, damaged = [], {}
    for path in sorted(Path(folder, "records").glob("*.json")):
        try:
            record = json.loads(path.read_bytes())
            records.validate(record)
            sound.append(record)
        except records.NewerFormat as error:
            raise ValueError(f"{path}: {error}") from None
        except (ValueError, RecursionError) as error:
            damaged[path] = f"{path} is damaged ({error})"
    return sound, damaged


def done(sound: list[Record]) -> set[str]:
    return {record["id"] for record in sound if not records.was_lost(record)}


def read_all(folder: PathLike) -> tuple[list[Record], list[str]]:
    sound, damaged = scan(folder)
    if not sound:
        raise ValueError(
            f"{folder} holds no sound records of a study; make them with `bench-ot run`"
        )
    return sound, [f"{complaint}, and is left out" for complaint in damaged.values()]


@contextmanager
def locked(folder: PathLike) -> Iterator[None]:
    Path(folder, "records").mkdir(parents=True, exist_ok=True)
    with Path(folder, ".lock").open("a") as file:
        # Records are written whole without a lock too, so the worst is then a run made twice.
        if lock(file, folder):
            for leftover in Path(folder, "records").glob(".*.partial"):
                leftover.unlink()
        yield
