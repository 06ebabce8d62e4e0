"""Which problems the kernels solve whole, and how their answers are read."""

from typing import NamedTuple

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.protocols import HasSparseRows
from bench_ot._kernels.small.packed import Entries, is_small
from bench_ot._problems.formulation import Formulation
from bench_ot._problems.transport import TransportFormulation
from bench_ot._problems.unbalanced import UnbalancedFormulation
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs

WHOLE = TransportFormulation, UnbalancedFormulation
SHORT_LINE = 10_000  # entries; beyond, sorting beats the simplex
SHORT_LIST = 40_000  # entries; beyond, sweeps of a sparse cost's own pairs beat dense ones
# A verdict's columns.
IS_MET, PASSES, SECONDS, RESIDUAL, OBJECTIVE, TRANSPORT_COST = range(6)
OBJECTIVE_ERROR, COST_ERROR, POTENTIAL_ERROR, MISFIT, STEP = range(6, 11)


def entries_of(formulation: Formulation, geometry: Geometry, n: int, k: int) -> Entries | None:
    """The geometry's, if this is a small problem when so many of its points have mass."""
    if type(formulation) not in WHOLE or not is_small(n, k):
        return None
    if formulation.is_exact and n * k > SHORT_LINE and geometry.line:
        return None
    if not formulation.is_exact and n * k > SHORT_LIST and isinstance(geometry, HasSparseRows):
        return None
    return geometry.entries


def softness_of(formulation: Formulation, eta: float) -> tuple[float, float]:
    if isinstance(formulation, UnbalancedFormulation):
        return formulation.rho.softness_for_kernels(eta)
    return 0.0, 0.0


class Details(NamedTuple):
    """What a batch has kept of a job, or of several of one shape along a first axis.

    A point without mass has a potential of -inf.
    """

    potentials: Floats
    g: Floats  # the potentials less eta ln b
    f: Floats  # the rows', less eta ln a
    plan: Floats

    @classmethod
    def of(cls, kept: Floats, n: int, k: int) -> "Details":
        ends = 2 * k + n
        return cls(kept[..., :k], kept[..., k : 2 * k], kept[..., 2 * k : ends], kept[..., ends:])

    def vertex(self) -> Pairs:
        """An exact plan. Those of several jobs are stacked, with rows that go on counting."""
        n, k = self.f.shape[-1], self.g.shape[-1]
        rows, columns, masses = self.plan.reshape(-1, 3, n + k).transpose(1, 0, 2)
        rows, used = rows + n * np.arange(len(rows))[:, None], masses > 0
        return Pairs(rows[used].astype(np.intp), columns[used].astype(np.intp), masses[used])
