"""Keeps the calls of a metric function to the points that some pairs of measures use."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench_ot._batch.measures import Measures
from bench_ot._geometry.clouds.function import FunctionGeometry
from bench_ot._kernels.small.packed import Entries, is_small
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats, Indices

Compressed = tuple[Indices, Indices, Floats]  # as `Measures.arrays`


class Jobs(NamedTuple):
    """Some pairs of measures, as the small kernel takes them."""

    entries: Entries
    sources: Compressed
    targets: Compressed
    left: Indices
    right: Indices


def on_used_points(
    geometry: FunctionGeometry, sides: list[Measures]
) -> tuple[FunctionGeometry, list[Measures]]:
    """Drops the points that no measure has. A square cost keeps the same ones on both sides."""
    used = [np.unique(side.points) for side in (sides[0], sides[-1])]
    if len(set(geometry.shape)) == 1:
        used = [np.union1d(*used)] * 2
    x, y = geometry.sources[used[0]], geometry.targets[used[1]]
    return FunctionGeometry(x, y, geometry.metric), [
        dataclasses.replace(side, points=np.searchsorted(kept, side.points))
        for side, kept in zip(sides, used, strict=False)
    ]


def _alone(measures: Measures, chosen: Indices) -> tuple[Indices, Compressed]:
    """Returns the points that some measures have, and those measures on just these points."""
    points, masses = zip(*(measures[index] for index in chosen.tolist()), strict=True)
    used, places = np.unique(np.concatenate(points), return_inverse=True)
    return used, (np.cumsum([0, *map(len, points)]), places, np.concatenate(masses))


def suits_kernel(sources: Measures, targets: Measures, left: Indices, right: Indices) -> bool:
    """Whether some of the pairs are small, and the matrices of them all fit in memory."""
    n, k = np.diff(sources.bounds)[left], np.diff(targets.bounds)[right]
    least = (n * k).argmin()
    return is_small(n[least], k[least]) and memory.fits(8.0 * float(n @ k))


def jobs(
    geometry: FunctionGeometry, sources: Measures, targets: Measures, left: Indices, right: Indices
) -> Iterator[tuple[slice, Jobs]]:
    """Computes one matrix for each run of pairs that have the same source."""
    ends = [0, *(np.flatnonzero(np.diff(left)) + 1).tolist(), len(left)]
    for run in map(slice, ends, ends[1:]):
        deadline.poll()
        (rows, source), (columns, others) = (
            _alone(sources, left[run][:1]),
            _alone(targets, right[run]),
        )
        matrix = geometry.metric.costs(geometry.sources[rows], geometry.targets[columns])
        each = np.arange(run.stop - run.start)
        yield run, Jobs(Entries.of_matrix(matrix), source, others, 0 * each, each)
