"""Unbalanced pairs of one shape. The kernel's plans have mass 1, and are scaled here."""

from collections.abc import Collection as Names

import numpy as np

from bench_ot._batch.pairs import Collection
from bench_ot._batch.stack import FAINT, Effort, Stack
from bench_ot._engine import duals
from bench_ot._kernels.core import tilts
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._solvers.core import small
from bench_ot._support.arrays import Floats, Indices


class SoftStack(Stack):
    """Its values are `Lifted.own`, and its potentials their slopes in the masses as given."""

    def __init__(
        self,
        collection: Collection,
        left: Indices,
        right: Indices,
        effort: Effort,
        wanted: Names[str],
        starts: Floats | None,
        baselines: Floats | None = None,
    ) -> None:
        super().__init__(collection, left, right, effort, wanted, starts, baselines)
        assert collection.rho is not None
        values = self.verdicts[:, small.OBJECTIVE]
        self._rho, self._lifted = collection.rho, collection.lifted(left, right, values)
        for derivative in self._derivatives.values():
            derivative *= np.exp(self._lifted.log_mass)[:, None, None]

    def _on_masses(self) -> list[Floats]:
        """Each but for a constant."""
        f, g = (1 - self._rho.tilts(self._eta)[0]) * self._potentials[0], self._potentials[1].copy()
        for index, score in self._scores(np.flatnonzero(~self._is_whole)):
            assert isinstance(score.formulation, UnbalancedFormulation)
            f[index], g[index] = score.formulation.potentials(duals.whole(score, 0))
        return [f, g]

    def _slopes(self, both: list[Floats], axis: int) -> Floats:
        own, masses, rho = both[axis].copy(), self.masses[axis], self._rho[axis]
        other, pull = (
            np.nan_to_num(both[1 - axis], posinf=-np.inf, neginf=-np.inf),
            1 - self._rho.tilts(self._eta)[axis],
        )
        alone = np.inf if rho < np.inf else 0.0
        for group, best in self._transforms(masses <= FAINT, other, axis, alone):
            own[group] = pull * best
        own += tilts.means(masses, -own, 1 / rho)[0][:, None] + self._lifted.prices[axis][:, None]
        return self._rho.slopes(self._eta, own, axis)

    def potentials(self, axis: int) -> Floats:
        return self._slopes(self._on_masses(), axis)

    def symmetric_potentials(self) -> Floats:
        both = self._on_masses()
        return (self._slopes(both, 0) + self._slopes(both, 1)) / 2
