"""Plain NumPy transcriptions: the yardsticks for the kernels' speed, and for their correctness."""

from collections.abc import Callable

import numpy as np

from bench_ot._support.arrays import Floats, Indices

Product = Callable[[Floats], Floats]


def softmax(x: Floats) -> Floats:
    p = np.exp(x - x.max(axis=-1, keepdims=True))
    return p / p.sum(axis=-1, keepdims=True)


class PlainPdasgd:
    """Algorithm 1 as written, every block moving at every step. `beta` makes it transport."""

    def __init__(
        self, costs: Floats, mu: Floats, weights: Floats, eta: float, beta: Floats | None = None
    ) -> None:
        self.costs, self.mu, self.weights, self.eta, self.beta = costs, mu, weights, eta, beta
        self.y = self.z = self.snapshot = np.zeros((len(mu), costs.shape[2]))

    def project(self, g: Floats) -> Floats:
        if self.beta is not None:
            return g
        return g - np.outer(self.weights, self.weights @ g) / (self.weights @ self.weights)

    def gradient(self, g: Floats) -> Floats:
        rows = zip(self.mu, g, self.costs, strict=True)
        q = np.array([mu @ softmax((potential - cost) / self.eta) for mu, potential, cost in rows])
        return self.project(self.weights[:, None] * q) if self.beta is None else q - self.beta

    def epoch(self, number: int, draws: Indices, z_share: float = 0.5) -> list[Floats]:
        """Returns the inner points of the first few steps."""
        tau1, eta = 2 / (number + 4), self.eta
        full, total, inner_points = self.gradient(self.snapshot), np.zeros_like(self.y), []
        for a, i in zip(*np.divmod(draws, self.mu.shape[1]), strict=True):
            lam = tau1 * self.z + 0.5 * self.snapshot + (0.5 - tau1) * self.y
            change = np.zeros_like(lam)
            change[a] = softmax((lam[a] - self.costs[a, i]) / eta)
            change[a] -= softmax((self.snapshot[a] - self.costs[a, i]) / eta)
            estimate = full + self.project(change)
            self.z = self.z - z_share * eta / (9 * tau1) * estimate
            self.y = lam - eta / 9 * estimate
            total += self.y
            if len(inner_points) < 100:
                inner_points.append(lam)
        self.snapshot = total / len(draws)
        return inner_points


def ibp(
    to_rows: Product,
    to_columns: Product,
    mu: Floats,
    points: int,
    weights: Floats,
    iterations: int,
) -> Floats:
    """IBP on scalings, with no stabilisation and no stopping test."""
    scalings = np.ones((len(mu), points))
    for _ in range(iterations):
        columns = to_columns(mu / to_rows(scalings))
        barycenter = np.exp(np.tensordot(weights, np.log(columns), 1))
        scalings = barycenter / columns
    return barycenter
