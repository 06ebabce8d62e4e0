"""How a sweep sets the row potentials u once it has each row's log-sum-exp."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bench_ot._support.arrays import Floats, Indices

RowRule = Callable[[Floats], Floats]
"""Maps the rows' log-sum-exps to u. It may couple the rows, as it does in partial transport."""


@dataclass(frozen=True, slots=True)
class PowerRule:
    """Gives a row the mass exp(log_weight + exponent * row_lse).

    No row depends on another, so an operator can apply it in the same pass that sums the rows.
    The exponent is 0 for prescribed masses, 1 for a fixed u, and between for a KL penalty.
    """

    log_weights: Floats
    exponent: float
    masses: Floats | None = None  # exp(log_weights), which is given if the exponent is 0

    @classmethod
    def of_masses(cls, masses: Floats, log_masses: Floats) -> "PowerRule":
        return cls(log_masses, 0.0, masses)

    @classmethod
    def of_potentials(cls, u: Floats) -> "PowerRule":
        return cls(u, 1.0)

    def __call__(self, row_lse: Floats) -> Floats:
        if self.exponent == 1:
            return self.log_weights
        return self.log_weights + (self.exponent - 1) * np.maximum(row_lse, -1e300)

    def of_rows(self, rows: Indices) -> "PowerRule":
        masses = None if self.masses is None else self.masses.take(rows, axis=1)
        return PowerRule(self.log_weights.take(rows, axis=1), self.exponent, masses)

    def for_kernels(self) -> tuple[Floats, bool, float]:
        """Returns the rows' weights, whether they are masses and not logs, and the exponent."""
        if self.masses is None:
            return self.log_weights, False, self.exponent
        return self.masses, True, 1.0
