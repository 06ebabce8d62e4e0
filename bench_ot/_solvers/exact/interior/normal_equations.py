"""The constraints of a barycenter on some pairs, and their normal equations.

The barycenter is eliminated: each input's column sums must equal the next input's. Once the row
potentials are eliminated too, the matrix is block tridiagonal in the inputs, and its blocks are
weighted Laplacians on the columns. A nested dissection may cut it in space or between two inputs.
"""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench_ot._geometry.base import Geometry
from bench_ot._geometry.protocols import Embedded
from bench_ot._support import deadline, host
from bench_ot._support.arrays import Floats
from bench_ot._support.pairs import Pairs

if TYPE_CHECKING:
    from bench_ot._kernels.exact.multifrontal import Cholesky

AXES, LANDMARKS = 3, 16
LEAF = 32  # so many unknowns are not dissected
REGULARISATION = 1e-14  # the least share that is added to the diagonal, which is singular
BYTES_PER_ENTRY, BYTES_PER_PAIR = 16.0, 400.0  # the last projection holds a second factor


def column_coordinates(geometry: Geometry) -> Floats:
    """Returns axes and diagonals along which columns with similar costs lie close together."""
    if isinstance(geometry, Embedded) and geometry.targets.shape[1] <= AXES:
        axes = geometry.targets.T
    else:
        rows = np.random.default_rng(0).integers(geometry.row_count(0), size=LANDMARKS)
        costs = np.concatenate([geometry.block(i, i + 1) for i in rows])
        costs = costs - costs.mean(axis=0)
        axes = np.linalg.svd(costs - costs.mean(axis=1)[:, None], full_matrices=False)[2][:AXES]
    diagonals = [z for x, y in itertools.combinations(axes, 2) for z in (x + y, x - y)]
    return np.array([*axes, *diagonals]).T


class Projection(NamedTuple):
    masses: Floats
    rises: Floats  # f_i + g_j for each pair
    f: Floats
    g: Floats  # its sum over the inputs is 0


class RegularisedFactor:
    """Adds more to a singular matrix's diagonal whenever rounding leaves it indefinite."""

    def __init__(self, cholesky: "Cholesky") -> None:
        self._cholesky, self._regularisation = cholesky, REGULARISATION

    def factorise(self, coupling: Floats) -> None:
        with host.blas_threads(1):  # SciPy's own BLAS may have been loaded after the run began
            while not self._cholesky.factorise(coupling, self._regularisation):
                if self._regularisation > 1:
                    raise FloatingPointError("the normal equations are not finite")
                self._regularisation *= 30


class NormalEquations:
    """The pairs of all m inputs are sorted by row, with rows a n + i and columns a k + j."""

    def __init__(self, pairs: Pairs, m: int, n: int, coordinates: Floats) -> None:
        from bench_ot._kernels.exact.multifrontal import Cholesky  # it loads SciPy

        self._pairs, self._rows, self._shape = pairs, m * n, (m, len(coordinates))
        inputs, columns = np.divmod(pairs.columns, len(coordinates))
        is_used = np.bincount(columns, minlength=len(coordinates)) > 0
        self._used, width = np.flatnonzero(is_used), int(is_used.sum())
        counts = np.bincount(pairs.rows)
        self._couples = np.flatnonzero(counts[pairs.rows] > 1)
        own = (inputs * width + (is_used.cumsum() - 1)[columns])[self._couples]
        # A potential is damped as if by a row with one pair to its column, and one to nowhere.
        own = np.r_[own, np.c_[np.arange(m * width), np.full(m * width, -1)].ravel()]
        pointers = np.r_[0, counts[counts > 1], np.full(m * width, 2)].cumsum()
        ends = np.c_[np.where(own < (m - 1) * width, own, -1), np.maximum(own - width, -1)]
        places = np.c_[np.arange(m - 1).repeat(width), np.tile(coordinates[is_used], (m - 1, 1))]
        self._factor = Cholesky(pointers, ends.astype(np.intc), places, LEAF, deadline.poll)
        self.flops = self._factor.flops
        self.bytes = BYTES_PER_ENTRY * self._factor.entries + BYTES_PER_PAIR * len(columns)
        self._regularised = RegularisedFactor(self._factor)

    def row_sums(self, values: Floats) -> Floats:
        return self._pairs.holding(values).row_sums(self._rows)

    def column_sums(self, values: Floats) -> Floats:
        m, k = self._shape
        return self._pairs.holding(values).column_sums(m * k).reshape(m, k)

    def factorise(self, scalings: Floats, damping: Floats) -> None:
        """`damping` is added to the Laplacians' diagonals, and must be positive."""
        self._scalings, totals = scalings, self.row_sums(scalings)
        self._inverse_totals = np.divide(1.0, totals, out=totals, where=totals > 0)
        coupling = np.r_[scalings[self._couples], 2 * damping[:, self._used].repeat(2)]
        self._regularised.factorise(coupling)

    def project(self, masses: Floats, mu: Floats) -> Projection:
        """Adds scalings times (f_i + g_j) to the masses, so that they become feasible."""
        (rows, columns, _), scalings, used = self._pairs, self._scalings, self._used
        f = (mu - self.row_sums(masses)) * self._inverse_totals
        differences = np.diff(self.column_sums(masses + scalings * f[rows])[:, used], axis=0)
        multipliers = self._factor.solve(differences.ravel()).reshape(differences.shape)
        g = np.zeros(self._shape)
        g[:, used] = np.diff(multipliers, axis=0, prepend=0.0, append=0.0)
        rises = g.ravel()[columns]
        f -= self.row_sums(scalings * rises) * self._inverse_totals
        rises += f[rows]
        return Projection(masses + scalings * rises, rises, f.reshape(len(g), -1), g)
