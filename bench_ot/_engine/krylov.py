"""Solves a linear system at every point, however little its inner product weighs that point."""

import math
from abc import ABC, abstractmethod

import numpy as np

from bench_ot._kernels.newton.adjoint_algebra import blend
from bench_ot._solvers.core import gmres
from bench_ot._support.arrays import Floats

PATIENCE = 50  # steps that may fail to halve the residual, or as many as came before them
UNSEEN = 1e-4  # at this ratio of the weighted residual to the largest, only light points are off
GMRES_PRODUCTS = 200


class SelfAdjoint(ABC):
    """A matrix that is symmetric in the inner product with these `weights`, whose sum is 1."""

    weights: Floats

    @abstractmethod
    def product(self, x: Floats) -> Floats: ...

    @abstractmethod
    def preconditioned(self, x: Floats) -> Floats:
        """The product with a rough, positive definite inverse, symmetric in the same way."""

    def dot(self, x: Floats, y: Floats) -> float:
        return float(np.vdot(self.weights * x, y))


def largest(x: Floats) -> float:
    return float(max(x.max(), -x.min()))


def conjugate_residuals(
    matrix: SelfAdjoint,
    right_side: Floats,
    tol: float,
    *,
    pointwise: bool,
    patience: int = PATIENCE,
    most: float = math.inf,
) -> tuple[Floats, float]:
    """Stiefel's method, which also suits an indefinite matrix. It ends early if it stagnates.

    Returns the solution and its residual: the largest entry, or else the weighted norm.
    """
    x, residual = np.zeros(right_side.shape), right_side.copy()
    guess, direction, image = matrix.preconditioned(right_side).copy(), x.copy(), x.copy()
    energy, mark, marked_at, count = math.inf, math.inf, 0, 0
    while True:
        mean = math.sqrt(matrix.dot(residual, residual))
        error = largest(residual) if pointwise else mean
        if mean < mark / 2:
            mark, marked_at = mean, count
        is_stuck = count >= most or count - marked_at > max(patience, marked_at)
        if error <= tol or mean < UNSEEN * tol or is_stuck:
            return x, error
        product, count = matrix.product(guess), count + 1
        before, energy = energy, matrix.dot(guess, product)
        blend(energy / before, direction, 1.0, guess)
        blend(energy / before, image, 1.0, product)
        change = matrix.preconditioned(image)
        curvature = matrix.dot(image, change)
        if not (energy and curvature > 0):
            return x, error
        length = energy / curvature
        for vector, factor, step in (x, 1, direction), (residual, -1, image), (guess, -1, change):
            blend(1.0, vector, factor * length, step)


def _gmres(matrix: SelfAdjoint, right_side: Floats, tol: float) -> Floats:
    def product(x: Floats) -> Floats:
        return matrix.product(matrix.preconditioned(x))

    x, _ = gmres.one_cycle(product, right_side, GMRES_PRODUCTS, rtol=0, atol=tol)
    return matrix.preconditioned(x)


def at_every_point(matrix: SelfAdjoint, right_side: Floats, tol: float) -> tuple[Floats, float]:
    """The solution, and the largest entry of its residual.

    Conjugate residuals need few vectors, but are blind to light points. GMRES weighs all alike.
    """
    x, _ = conjugate_residuals(matrix, right_side, tol, pointwise=True)
    residual = right_side - matrix.product(x)
    if not largest(residual) < largest(right_side):  # they have diverged at light points
        x, residual = np.zeros(x.shape), right_side
    size = math.inf
    while largest(residual) > 2 * tol and (left := float(np.linalg.norm(residual))) < 0.9 * size:
        x += _gmres(matrix, residual, 4 * tol)
        size, residual = left, right_side - matrix.product(x)
    return x, largest(residual)
