"""Which balanced barycenters suit their compiled kernel, and the gradients that it gives."""

import functools
import math
from typing import Any

import numpy as np

from bench_ot._engine.barycenter_gradients import (
    BarycenterGradients,
    WeightedPlan,
    centred,
    summed_plans,
)
from bench_ot._engine.readings import OfDerivatives
from bench_ot._geometry.base import Geometry
from bench_ot._geometry.grids.hat_functions import HatFunctions
from bench_ot._geometry.protocols import Coarsenable, HasRows, HasSparseRows, Separable
from bench_ot._kernels.small.barycenters import Barycenters
from bench_ot._kernels.small.coarse_grid import CoarseGrid
from bench_ot._kernels.small.gibbs_sums import GibbsSums, GridSums, MatrixSums
from bench_ot._support import deadline, memory
from bench_ot._support.arrays import Floats

# Beyond these, the driver is the quicker.
MOST_AXES, LONGEST_SIDE, MOST_POINTS, MOST_ENTRIES = 4, 512, 2**14, 2**20
MOST_VALUES = 2**17  # in a member's potentials
VALUE_BYTES, ENTRY_BYTES = 320, 40  # for each of those, and for each entry of a matrix
WIDEST_MATRIX = 2000.0  # times eta; the sums over a wider range of costs seldom fit in float64
PASSES, VISITS = 2000, 2**23  # the latter is over its values, so that Ctrl-C need not wait long
LEAST_WEIGHT = 1e-14  # stands in for 0, so that the kernel finds that input's potentials too


def _is_defined_everywhere(geometry: Geometry) -> bool:
    """A problem may have points at which its cost is not, if they have no mass."""
    try:
        for axis in (0, 1):
            geometry.check_support(None, axis)
    except ValueError:
        return False
    return True


def suits(geometry: Geometry, eta: float, inputs: int) -> bool:
    values = inputs * max(geometry.shape)
    if values > MOST_VALUES or not memory.fits(VALUE_BYTES * values):
        return False
    if isinstance(geometry, Separable):
        is_small = geometry.shape[0] <= MOST_POINTS and max(geometry.sides) <= LONGEST_SIDE
        return is_small and len(geometry.sides) <= MOST_AXES
    return (
        isinstance(geometry, HasRows)
        and not isinstance(geometry, HasSparseRows)
        and geometry.matrices == 1
        and math.prod(geometry.shape) * math.ceil(inputs / 8) <= MOST_ENTRIES
        and memory.fits(VALUE_BYTES * values + ENTRY_BYTES * math.prod(geometry.shape))
        and _is_defined_everywhere(geometry)
        and not geometry.forbids
        and geometry.span <= WIDEST_MATRIX * eta
    )


def sums(geometry: Geometry, eta: float, inputs: int) -> tuple[GibbsSums, CoarseGrid | None]:
    """The Gibbs kernel, and the coarse level if the cost has one."""
    if not isinstance(geometry, Separable):
        return MatrixSums((geometry.matrix() - geometry.range[0]) / eta), None
    return _grid_sums(geometry, eta, inputs)


@functools.lru_cache(maxsize=8)
def _grid_sums(geometry: Separable, eta: float, inputs: int) -> tuple[GibbsSums, CoarseGrid | None]:
    """They are small, and take as long to make as a few passes."""
    sums = GridSums(geometry.sides, geometry.rates(eta), geometry.metric.code.norm)
    if not (isinstance(geometry, Coarsenable) and geometry.gains_from_coarsening(eta)):
        return sums, None
    space = geometry.coarse_space(eta, inputs)
    return sums, space.compiled() if isinstance(space, HatFunctions) else None


def kernel_for(
    mu: Floats, weights: Floats, v: Floats, threads: int, max_passes: float = math.inf
) -> Barycenters:
    passes = min(max_passes, PASSES, VISITS // max(mu[0].size, v[0].size))
    return Barycenters(mu, np.maximum(weights, LEAST_WEIGHT), v, passes, threads)


class Adjoints:
    """For the members along the arrays' first axis, from their potentials g.

    The gradients are those of <p, barycenter>, and are 0 for a member that is not solved.
    """

    def __init__(
        self,
        geometry: Geometry,
        eta: float,
        mu: Floats,
        weights: Floats,
        g: Floats,
        p: Floats,
        tol: float,
        threads: int,
    ) -> None:
        self._geometry, self._eta, self._mu, self._weights = geometry, eta, mu, weights
        self._v = g / eta
        self._kernel = kernel_for(mu, weights, self._v, threads)
        bound, both = OfDerivatives(tol).step_bound(geometry, eta), sums(geometry, eta, g.shape[1])
        self.is_solved = self._kernel.differentiate(*both, bound, p, deadline.poll)

    def gradient(self, name: str) -> Floats:
        """That in the cost is the sum over the members."""
        kernel, eta, weights = self._kernel, self._eta, self._weights[..., None]
        if name == "cost":
            u = np.log(self._mu) - kernel.row_lse + self._geometry.range[0] / eta
            parts = (u, self._v, weights / eta * kernel.row_means, -weights / eta * kernel.z)
            rows = (x[self.is_solved].reshape(-1, x.shape[-1]) for x in parts)
            return summed_plans(self._geometry, list(map(WeightedPlan, *rows)), eta)
        if name == "measures":
            found = weights * centred(kernel.row_means, self._mu)
        else:
            found = centred(-np.einsum("bak,bk->ba", self._v, kernel.y), self._weights)
        found[~self.is_solved] = 0.0
        return found


class KernelFirst(BarycenterGradients):
    """Tries the kernel for the gradients of one result's barycenter."""

    _in_kernel: tuple[Floats, Adjoints | None] | None = None

    def _adjoints(self, p: Floats) -> Adjoints | None:
        outcome, formulation, eta = self._outcome, self._formulation, self._eta
        is_plain = formulation.rho is None and formulation.self_geometry is None
        geometry, g = formulation.geometry, outcome.potentials
        if not (is_plain and outcome.converged and g is not None and suits(geometry, eta, len(g))):
            return None
        given = self._masses[None], self._weights[None], g[None], p[None]
        found = Adjoints(geometry, eta, *given, self._reading.tol, 1)
        return found if found.is_solved.all() else None

    def of_barycenter(self, name: str, p: Floats) -> Any:
        with self._working():
            if (latest := self._in_kernel) is None or not np.array_equal(latest[0], p):
                latest = self._in_kernel = p, self._adjoints(p)
            if latest[1] is not None:
                found = latest[1].gradient(name)
                if name == "measures":
                    return self._as_measures(found[0])
                return found if name == "cost" else found[0]
        return super().of_barycenter(name, p)
