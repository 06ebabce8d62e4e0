"""What a solver shows the driver."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bench_ot._plans.mean import GibbsMean
from bench_ot._support.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """A solver's answer so far, on the task's points. It holds any of:

    potentials: column potentials in cost units, (m, k); for transport also (k,).
    plans: one n x k array for each input, or one SciPy sparse matrix.
    barycenter: (k,).
    support: (k, d), beside the potentials, if the problem's support is free.

    `estimate` is the solver's own idea of the residual. It only tells the driver when to ask
    the referee.
    """

    potentials: Floats | None = None
    plans: Sequence[Any] | GibbsMean | None = None
    barycenter: Floats | None = None
    support: Floats | None = None
    estimate: float | None = None


Run = Iterator[Iterate]
