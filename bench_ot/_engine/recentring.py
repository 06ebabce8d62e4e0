"""Iterative refinement: potentials that are far larger than eta are moved into the cost's offsets.

Their rounding blurs the heavy points' masses, and with them a light one that pays a huge cost.
"""

import copy

import numpy as np

from bench_ot._engine.referee import Referee
from bench_ot._engine.score import Score
from bench_ot._geometry import offsets
from bench_ot._geometry.dense import DenseGeometry
from bench_ot._problems.balanced import Balanced
from bench_ot._solvers.auto.jacobian import matrix_of
from bench_ot._solvers.core.iterate import Iterate

MOST_ENTRIES = 2**22


def recentred(score: Score) -> Score | None:
    """The same plans, at potentials of 0. None if offsets would change them, or take much memory."""
    own, g = score.formulation.reduced, score.iterate.potentials
    if not isinstance(score.formulation, Balanced) or own.m * own.n * own.k > MOST_ENTRIES:
        return None
    assert g is not None
    matrices = [matrix_of(own.geometry, a % own.geometry.matrices) for a in range(own.m)]
    f = np.array([offsets.minima(c - x, 1) for c, x in zip(matrices, g, strict=True)])
    rests = [offsets.subtract(c, x, y[:, None]) for c, x, y in zip(matrices, g, f, strict=True)]
    before = own.offsets or offsets.Offsets(0 * f, 0 * g)
    formulation, reduced = copy.copy(score.formulation), copy.copy(own)
    reduced.geometry, formulation.reduced = DenseGeometry.of(rests), reduced
    reduced.offsets = offsets.Offsets(before.rows + f, before.columns + g, before.error)
    return Referee(formulation, score.eta, 1, lambda: None).score(Iterate(potentials=0 * g))
