"""What the speed tables are made of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from benchmarks.clock import Call

TOL = 1e-5


@dataclass(frozen=True)
class Run:
    """What a call may return, to say more than how long it took."""

    seconds: float | None = None  # if it has timed itself
    passes: float | None = None
    optimum: float | None = None  # on which all who give one must agree
    error: float | None = None  # relative, where the contestants' accuracies differ
    is_cut_short: bool = False  # by a time limit, so its seconds are a lower bound


# Gets ready for a case, off the clock. It returns the call to time, or one for each of its
# settings, of which the fastest counts. With none, it has failed on that case.
Contestant = Callable[[Any], Call | Mapping[str, Call]]


class Unavailable(Exception):
    """A row's data or program is not at hand, so it keeps the figures that it has."""


@dataclass(frozen=True)
class Row:
    """Each of `ours` gets a line of the table, and each of `peers` a column."""

    label: str
    cases: Mapping[str, Callable[[], Any]]
    ours: Mapping[str, Contestant]
    peers: Mapping[str, Contestant] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    rows: Sequence[Row]
    cores: int = 1
    shows_passes: bool = False
    shows_memory: bool = False
    # Which case's ratio stands beside the mean: the least favourable to us.
    worst: Literal["least", "most"] = "least"
