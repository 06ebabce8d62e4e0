"""The two ways from one set of points to another: over a lattice, and pair by pair."""

from abc import ABC, abstractmethod

import numpy as np

from bench_ot._geometry.base import GibbsOperator, means_by_sums
from bench_ot._geometry.gauss_transform.frame import Frame
from bench_ot._geometry.gauss_transform.layout import Layout
from bench_ot._geometry.metrics import SQEUCLIDEAN
from bench_ot._kernels.clouds.spreading import Windows
from bench_ot._kernels.sweeps.convolution import Convolution
from bench_ot._support import deadline
from bench_ot._support.arrays import Floats


class Crossing(ABC):
    """For one potential, at one eta."""

    @abstractmethod
    def lse(self, v: Floats, *, back: bool = False) -> Floats:
        """The rows' log-sums, or with `back` the columns'."""

    @abstractmethod
    def means(self, v: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        """As `GibbsOperator.row_means`."""


class Direct(Crossing):
    def __init__(self, operator: GibbsOperator, eta: float) -> None:
        self._operator, self._eta = operator, eta

    def lse(self, v: Floats, *, back: bool = False) -> Floats:
        operator = self._operator.transposed if back else self._operator
        return operator.row_lse(v[None], self._eta)[0]

    def means(self, v: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        return self._operator.row_means(v, values, self._eta)


class GaussTransform(Crossing):
    """Spreads one cloud onto the lattice, convolves there, and gathers at the other.

    Every term is positive and every pair's kernel entry has the same small relative error, so the
    sums are as good whatever the potentials.
    """

    def __init__(self, x: Floats, y: Floats, frame: Frame, layout: Layout, threads: int) -> None:
        self._x, self._y = x, y
        thetas, steps = np.array(layout.thetas), np.array(layout.steps)
        lattice = layout.sides, layout.reaches, layout.rate, layout.thetas, layout.patch_side
        self._ends = []
        for side in range(2):
            deadline.poll()
            places, offsets = frame.placed(side)
            places *= ((1 - thetas) / steps)[:, None]
            self._ends.append(Windows(places, offsets + layout.log_scale / 2, *lattice, threads))
        self._convolve = Convolution(layout.sides, layout.middle_rates, SQEUCLIDEAN.code, threads)

    def lse(self, v: Floats, *, back: bool = False) -> Floats:
        field = self._ends[not back].spread(v, deadline.poll)
        return self._ends[back].gather(self._convolve(field[None], deadline.poll)[0], deadline.poll)

    def means(self, v: Floats, values: Floats | None) -> tuple[Floats, Floats]:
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
