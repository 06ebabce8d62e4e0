"""Sums a block of the Gibbs kernel at one eta: on a lattice, or directly, pair by pair."""

import numpy as np

from bench_ot._geometry.base import GibbsOperator, means_by_sums
from bench_ot._geometry.gauss_transform.frame import Frame
from bench_ot._geometry.gauss_transform.parameters import LatticeParameters
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._kernels.clouds.spreading import Spreader
from bench_ot._kernels.sweeps.convolution import Convolution
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats


class DirectSum:
    """Offers the methods of `GaussTransform` through an operator."""

    def __init__(self, operator: GibbsOperator, eta: float) -> None:
        self._operator, self._eta = operator, eta

    def lse(self, v: Floats, *, transpose: bool = False) -> Floats:
        operator = self._operator.transposed if transpose else self._operator
        return operator.row_lse(v[None], self._eta)[0]

    def means(self, v: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        return self._operator.row_means(v, values, self._eta)


class GaussTransform:
    """Spreads one cloud onto the lattice, convolves there, and gathers at the other.

    All terms are positive, and every kernel entry has the same small bound on its relative error.
    That bound therefore holds for the sums, whatever the potentials are.
    """

    def __init__(
        self, x: Floats, y: Floats, frame: Frame, lattice: LatticeParameters, threads: int
    ) -> None:
        self._x, self._y = x, y
        thetas, steps = np.array(lattice.thetas), np.array(lattice.steps)
        window = lattice.sides, lattice.reaches, lattice.rate, lattice.thetas, lattice.patch_side
        self._windows = []
        for side in range(2):
            deadline.poll()
            coordinates, offsets = frame.coordinates(side)
            coordinates *= ((1 - thetas) / steps)[:, None]
            self._windows.append(
                Spreader(coordinates, offsets + lattice.log_scale / 2, *window, threads)
            )
        self._convolve = Convolution(
            lattice.sides, lattice.middle_rates, SQEUCLIDEAN.code.norm, threads
        )

    def lse(self, v: Floats, *, transpose: bool = False) -> Floats:
        """Returns the rows' log-sum-exps, or with `transpose` the columns'."""
        on_lattice = self._windows[not transpose].spread(v, deadline.poll)
        convolved = self._convolve(on_lattice[None], deadline.poll)[0]
        return self._windows[transpose].gather(convolved, deadline.poll)

    def means(self, v: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        """Computes `GibbsOperator.row_means`."""

        def sums(exponents: Floats) -> Floats:
            return np.array([self.lse(each) for each in exponents])

        if values is not None:
            return means_by_sums(sums, v, values)
        # The square expands into moments. All share one kernel, so its error does not grow.
        centre = (self._y.min(axis=0) + self._y.max(axis=0)) / 2
        x, y = self._x - centre, self._y - centre
        row_lse, moments = means_by_sums(sums, v, np.c_[y, np.einsum("jd,jd->j", y, y)])
        costs = np.einsum("id,id->i", x, x - 2 * moments[:, :-1]) + moments[:, -1]
        return row_lse, np.maximum(costs, 0.0)[:, None]
