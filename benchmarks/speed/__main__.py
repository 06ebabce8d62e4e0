"""Measures rows of the speed tables, stores their figures, and rewrites the pages."""

import argparse
import sys
from collections.abc import Sequence

from benchmarks.scripts.manual import publish
from benchmarks.speed import pages, processes
from benchmarks.speed.rows import Unavailable
from benchmarks.speed.tables import TABLES


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"by default all: {', '.join(TABLES)}")
    parser.add_argument("--rows", default="", help="a part of their labels")
    parser.add_argument("--missing", action="store_true", help="only rows that have no figures")
    options = parser.parse_args(arguments)
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"unknown table {unknown.pop()!r}; the tables are {', '.join(TABLES)}")
    chosen = [
        (name, row.label)
        for name in options.tables or TABLES
        for row in TABLES[name].rows
        if options.rows in row.label
    ]
    if not chosen:
        parser.error(f"no row's label has {options.rows!r} in it")
    try:
        for name, label in chosen:
            if options.missing and label in pages.load().get(name, {}):
                continue
            print(f"{name}: {label}", flush=True)
            try:
                measured = processes.measure(name, label)
            except Unavailable as reason:
                print(f"  not measured, and keeps what it had: {reason}", flush=True)
                continue
            figures = pages.load()
            figures.setdefault(name, {})[label] = measured
            pages.save(figures)
    finally:
        for place, text in pages.sections(pages.load()).items():
            publish(*place, text)


if __name__ == "__main__":
    main(sys.argv[1:])
